"""Losses of one row: ℓ(z, y), where z is the prediction."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from ...util.arrays import Array
from ..terms import Term


@dataclass(frozen=True)
class Traits:
    """What a loss needs of a solver, and offers it. Nothing outside this folder asks which loss it has."""

    name: str
    #: If not, it is solved in the dual alone, and so needs an L2 penalty and no other.
    smooth: bool = True
    #: Whether it is (z - y)²/2, so that a quadratic model of it is exact.
    quadratic: bool = False
    #: Whether it only approaches 0 in some rows, so that it may have no minimum.
    never_zero: bool = False
    #: Whether it is a `BuiltinLoss`, whose conjugate needs no checking.
    built_in: bool = True
    has_conjugate: bool = True
    #: Whether `dual` gives its dual problem.
    has_dual: bool = True
    #: Whether the prediction is exp(z).
    log_link: bool = False
    #: Whether it takes one z for each class, all at once.
    joint: bool = False
    #: With the name, what builds it again.
    parameter: float | None = None
    #: What y must be, for a message.
    domain: str = ""


class Loss(ABC):
    """A smooth convex loss that is bounded below. Subclass it to write your own.

    The methods get float64 tensors, and work elementwise in torch ops.
    """

    #: An upper bound on the second derivative: γ. Only `Hydra` needs one, and it takes 1 if none is given.
    #: None or infinity says that there is none.
    curvature: float = 1.0
    #: If true, y must have two labels. The methods see the larger as +1 and the other as -1.
    classifies: bool = False

    @abstractmethod
    def value(self, z: Tensor, y: Tensor) -> Tensor: ...

    @abstractmethod
    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        """∂ℓ/∂z."""

    def second_derivative(self, z: Tensor, y: Tensor) -> Tensor:
        """∂²ℓ/∂z². It only guides the steps, so the default, a finite difference, will do."""
        h = 1e-6 * (1 + z.abs())
        return ((self.derivative(z + h, y) - self.derivative(z - h, y)) / (2 * h)).clamp(0, bound_of(self))

    def conjugate(self, u: Tensor, y: Tensor) -> Tensor:
        """max over z of u·z - ℓ(z, y). Optional: without it a run reports no gap.

        u always lies between 0 and some value of the derivative.
        """
        raise NotImplementedError


class BuiltinLoss(Loss):
    """A loss that is at least 0, and whose conjugate is known."""

    _traits: Traits

    def dual(self, y: Tensor, w: Tensor) -> tuple[Term, Tensor]:
        """w·conjugate(-α/w) as a separable term in α, and the coefficient of its linear part."""
        raise NotImplementedError

    def _gaps(self, z: Tensor, y: Tensor, u: Tensor) -> Tensor | None:
        """`fenchel_gaps` or a close upper bound, for a loss whose plain formula would cancel."""
        return None

    def _outside(self, y: Array) -> Array | None:
        """Which targets it cannot take, if there can be any."""
        return None

    def _escapes(self, y: Array) -> Array:
        """If `never_zero`: +1 or -1 for a row whose loss falls for ever as z goes that way, and else 0."""
        raise NotImplementedError


def traits_of(loss: Loss) -> Traits:
    if isinstance(loss, BuiltinLoss):
        return loss._traits
    has_conjugate = type(loss).conjugate is not Loss.conjugate
    return Traits(type(loss).__name__, built_in=False, has_conjugate=has_conjugate, has_dual=False)


def bound_of(loss: Loss) -> float:
    """The curvature bound that a loss states, or infinity."""
    owners = (loss, *(kind for kind in type(loss).__mro__ if kind is not Loss))
    stated = isinstance(loss, BuiltinLoss) or any(
        "curvature" in getattr(own, "__dict__", ()) for own in owners
    )
    return float(loss.curvature or math.inf) if stated else math.inf


def fenchel_gaps(loss: Loss, z: Tensor, y: Tensor, u: Tensor, values: Tensor | None = None) -> Tensor:
    """ℓ(z) + conjugate(u) - u·z for each row, which is 0 where u is the derivative. `values` is ℓ(z)."""
    if traits_of(loss).quadratic:  # the same, with no cancellation when y is large
        return loss.value(z - y, u)
    if isinstance(loss, BuiltinLoss) and (gaps := loss._gaps(z, y, u)) is not None:
        return gaps
    return (loss.value(z, y) if values is None else values) + loss.conjugate(u, y) - u * z
