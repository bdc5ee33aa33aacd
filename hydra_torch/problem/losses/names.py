"""The built-in losses by name."""

from collections.abc import Callable
from numbers import Real
from typing import Any

from ...errors import InputError, require_choice
from .base import BuiltinLoss, Loss, traits_of
from .builtin import Hinge, Huber, Logistic, Square, SquaredHinge
from .log_link import Gamma, Poisson, Tweedie
from .softmax import Softmax

SQUARE = Square()
LOSSES: dict[str, BuiltinLoss] = {
    traits_of(loss).name: loss
    for loss in (SQUARE, Logistic(), SquaredHinge(), Hinge(), Softmax(), Poisson(), Gamma())
}
#: The losses that take a number, and what it is called.
FAMILIES: dict[str, tuple[Callable[[float], BuiltinLoss], str]] = {
    "tweedie": (Tweedie, "power"),
    "huber": (Huber, "delta"),
}


def named_loss(name: Any, parameter: float | None = None) -> BuiltinLoss:
    """The loss whose traits have this name and parameter."""
    require_choice("loss", name, [*LOSSES, *FAMILIES])
    if name in LOSSES:
        return LOSSES[name]
    kind, number = FAMILIES[name]
    if parameter is None:
        raise InputError(f"the {name} loss needs its {number}: pass loss=ht.{name.title()}({number})")
    return kind(parameter)


def as_loss(loss: Any) -> Loss:
    if not isinstance(loss, Loss):
        return named_loss(loss)
    bound: Any = loss.curvature
    if bound is not None and not ((isinstance(bound, Real) or hasattr(bound, "ndim")) and bound > 0):
        raise InputError(f"a loss's curvature must be a positive number, or None for no bound, not {bound!r}")
    return loss
