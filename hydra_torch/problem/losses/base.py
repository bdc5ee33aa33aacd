"""Losses of one row: ℓ(z, y), where z is the prediction."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from ..terms import Term


@dataclass(frozen=True)
class Traits:
    """What a loss needs of a solver, and offers it. Nothing outside this folder asks which loss it has."""

    name: str
    #: If not, it is solved in the dual alone, and so needs an L2 penalty and no other.
    smooth: bool = True
    #: Whether it is (z - y)²/2, so that a quadratic model of it is exact.
    quadratic: bool = False
    #: Whether it only approaches 0, so that separable classes leave it with no minimum.
    never_zero: bool = False
    #: Whether it is a `BuiltinLoss`, whose conjugate needs no checking.
    built_in: bool = True
    has_conjugate: bool = True


class Loss(ABC):
    """A smooth convex loss that is bounded below. Subclass it to write your own.

    The methods get float64 tensors, and work elementwise in torch ops.
    """

    #: An upper bound on the second derivative: γ.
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
        return ((self.derivative(z + h, y) - self.derivative(z - h, y)) / (2 * h)).clamp(0, self.curvature)

    def conjugate(self, u: Tensor, y: Tensor) -> Tensor:
        """max over z of u·z - ℓ(z, y). Optional: without it a run reports no gap.

        u always lies between 0 and some value of the derivative.
        """
        raise NotImplementedError


class BuiltinLoss(Loss):
    """A loss that is at least 0, and whose dual problem is known."""

    _traits: Traits

    @abstractmethod
    def dual(self, y: Tensor, w: Tensor) -> tuple[Term, Tensor]:
        """w·conjugate(-α/w) as a separable term in α, and the coefficient of its linear part."""


def traits_of(loss: Loss) -> Traits:
    if isinstance(loss, BuiltinLoss):
        return loss._traits
    return Traits(
        type(loss).__name__, built_in=False, has_conjugate=type(loss).conjugate is not Loss.conjugate
    )


def fenchel_gaps(loss: Loss, z: Tensor, y: Tensor, u: Tensor, values: Tensor | None = None) -> Tensor:
    """ℓ(z) + conjugate(u) - u·z for each row, which is 0 where u is the derivative. `values` is ℓ(z)."""
    if traits_of(loss).quadratic:  # the same, with no cancellation when y is large
        return loss.value(z - y, u)
    return (loss.value(z, y) if values is None else values) + loss.conjugate(u, y) - u * z
