"""The multinomial loss. z has a line for each class, and y holds the rows' class numbers."""

import torch
from torch import Tensor

from ...util.lazy import lazy
from ..terms import TINY
from .base import BuiltinLoss, Traits


class Chances:
    """All that follows from one exponential of z. None of it may be written to."""

    def __init__(self, z: Tensor, y: Tensor) -> None:
        self._own, margins = y.long()[None], z - z.amax(0)
        self._margin = margins.gather(0, self._own)[0]
        # Leaving the row's own class out of the sum keeps the digits of a tiny loss.
        self._odds = margins.exp_().scatter_(0, self._own, 0.0)
        self._others = self._odds.sum(0)

    @lazy
    def values(self) -> Tensor:
        return (self._others + self._margin.expm1()).log1p_().sub_(self._margin)

    @lazy
    def _total(self) -> Tensor:
        return self._others + self._margin.exp()

    @lazy
    def probabilities(self) -> Tensor:
        return self._odds.scatter_(0, self._own, self._margin.exp()[None]) / self._total

    @lazy
    def derivatives(self) -> Tensor:
        return self._odds.scatter_(0, self._own, -self._others[None]) / self._total


class Softmax(BuiltinLoss):
    _traits = Traits("softmax", never_zero=True, has_dual=False, joint=True)
    curvature = 0.5
    classifies = True

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return Chances(z, y).values

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return Chances(z, y).derivatives

    def conjugate(self, u: Tensor, y: Tensor) -> Tensor:
        own = y.long()[None]
        missed, others = u.gather(0, own)[0].clamp_(2**-53 - 1, 0), u.clamp_min(0).scatter_(0, own, 0.0)
        return others.clamp_min(TINY).log_().mul_(others).sum(0) + (1 + missed) * torch.log1p(missed)
