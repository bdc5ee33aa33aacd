"""The default method: working sets, each minimised by an inner solver."""

from .method import BlockHydra

__all__ = ["BlockHydra"]
