"""The loss contract, and the built-in losses."""

from .base import BuiltinLoss, Loss, Traits, fenchel_gaps, traits_of
from .builtin import LOSSES, SQUARE, as_loss

__all__ = ["LOSSES", "SQUARE", "BuiltinLoss", "Loss", "Traits", "as_loss", "fenchel_gaps", "traits_of"]
