"""The built-in losses of one output whose curvature is bounded."""

import math
from numbers import Real

import torch
from torch import Tensor

from ...errors import InputError
from ...util.arrays import Array
from ..terms import Elastic, Entropy, Term, entropy
from .base import BuiltinLoss, Traits


def _elastic_dual(w: Tensor, curved: bool, lower: Tensor, upper: Tensor) -> Elastic:
    """A row of weight 0 has its α held at 0."""
    zero, used = w.new_zeros(()), w > 0
    l2 = torch.where(used, 1 / w, 0.0) if curved else zero
    return Elastic(zero, l2, torch.where(used, lower, 0.0), torch.where(used, upper, 0.0))


class Square(BuiltinLoss):
    _traits = Traits("square", quadratic=True)

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return (z - y).square_().mul_(0.5)

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return z - y

    def second_derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return torch.ones_like(z)

    def conjugate(self, u: Tensor, y: Tensor) -> Tensor:
        return u * (u / 2 + y)

    def dual(self, y: Tensor, w: Tensor) -> tuple[Term, Tensor]:
        infinity = torch.full_like(y, math.inf)
        return _elastic_dual(w, True, -infinity, infinity), -y


class Logistic(BuiltinLoss):
    _traits = Traits("logistic", never_zero=True)
    curvature = 0.25
    classifies = True

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return torch.nn.functional.softplus((y * z).neg_(), threshold=40)

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return (y * z).neg_().sigmoid_().mul_(y).neg_()

    def second_derivative(self, z: Tensor, y: Tensor) -> Tensor:
        p = z.abs().neg_().sigmoid_()
        return p * (1 - p)

    def conjugate(self, u: Tensor, y: Tensor) -> Tensor:
        return entropy(-y * u)

    def dual(self, y: Tensor, w: Tensor) -> tuple[Term, Tensor]:
        return Entropy(y * w), torch.zeros_like(y)

    def _escapes(self, y: Array) -> Array:
        return y


class SquaredHinge(Square):
    _traits = Traits("squared_hinge")
    classifies = True

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return (1 - y * z).relu_().square_().mul_(0.5)

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return (y * z - 1).clamp_max_(0).mul_(y)

    def second_derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return (y * z < 1).double()

    def dual(self, y: Tensor, w: Tensor) -> tuple[Term, Tensor]:
        reach = y * math.inf
        return _elastic_dual(w, True, reach.clamp_max(0), reach.clamp_min(0)), -y


class Hinge(BuiltinLoss):
    """Not smooth, so it is solved in the dual alone."""

    _traits = Traits("hinge", smooth=False)
    classifies = True

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return (1 - y * z).relu_()

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return torch.where(y * z < 1, -y, 0.0)

    def conjugate(self, u: Tensor, y: Tensor) -> Tensor:
        return u * y

    def dual(self, y: Tensor, w: Tensor) -> tuple[Term, Tensor]:
        return _elastic_dual(w, False, (y * w).clamp_max(0), (y * w).clamp_min(0)), -y


class Huber(BuiltinLoss):
    """r²/2 up to |r| = delta, and delta·(|r| - delta/2) beyond, for r = z - y."""

    delta: float

    def __init__(self, delta: float) -> None:
        if isinstance(delta, bool) or not isinstance(delta, Real) or not 0 < delta < math.inf:
            raise InputError(f"the Huber loss's delta must be a number above 0, not {delta!r}")
        self.delta = float(delta)
        self._traits = Traits("huber", parameter=self.delta)

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        r = z - y
        slope = r.clamp(-self.delta, self.delta)
        return r.sub_(slope, alpha=0.5).mul_(slope)

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return (z - y).clamp_(-self.delta, self.delta)

    def second_derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return ((z - y).abs_() <= self.delta).double()

    def conjugate(self, u: Tensor, y: Tensor) -> Tensor:
        return u * (u / 2 + y)

    def _gaps(self, z: Tensor, y: Tensor, u: Tensor) -> Tensor:
        slope = self.derivative(z, y)
        return (slope - u) * (z - y - (slope + u) / 2)

    def dual(self, y: Tensor, w: Tensor) -> tuple[Term, Tensor]:
        return _elastic_dual(w, True, -self.delta * w, self.delta * w), -y

    def __repr__(self) -> str:
        return f"Huber({self.delta!r})"
