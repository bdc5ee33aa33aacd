"""Whether a matrix suits Hydra.

This is a package, so that `python -m hydra_torch.analyze` runs without replacing the function `analyze`.
"""

from ..planning.analysis import Analysis
from ..planning.measuring import analyze

__all__ = ["Analysis", "analyze"]
