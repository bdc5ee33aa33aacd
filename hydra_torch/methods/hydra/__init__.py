"""The paper's method. `algorithm` has Algorithm 1."""

from .algorithm import Hydra

__all__ = ["Hydra"]
