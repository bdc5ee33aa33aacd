"""The loss contract, and the built-in losses."""

from .base import BuiltinLoss, Loss, Traits, bound_of, fenchel_gaps, traits_of
from .builtin import Huber
from .log_link import Tweedie
from .names import FAMILIES, LOSSES, SQUARE, as_loss, named_loss
from .softmax import Softmax

__all__ = [
    "FAMILIES",
    "LOSSES",
    "SQUARE",
    "BuiltinLoss",
    "Huber",
    "Loss",
    "Softmax",
    "Traits",
    "Tweedie",
    "as_loss",
    "bound_of",
    "fenchel_gaps",
    "named_loss",
    "traits_of",
]
