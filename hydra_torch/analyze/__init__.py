"""Whether a matrix suits Hydra.

This is a package, so that `python -m hydra_torch.analyze` runs without replacing the function `analyze`.
"""

import sys
from typing import Any


def __getattr__(name: str) -> Any:
    if name not in ("Analysis", "analyze"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(sys.modules["hydra_torch"], name)
