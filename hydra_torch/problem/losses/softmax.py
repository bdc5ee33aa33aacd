"""The multinomial loss. z has a line for each class, and y holds the rows' class numbers."""

import torch
from torch import Tensor

from ..terms import TINY
from .base import BuiltinLoss, Traits


class Softmax(BuiltinLoss):
    _traits = Traits("softmax", never_zero=True, has_dual=False, joint=True)
    curvature = 0.5
    classifies = True

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        own = y.long()[None]
        margins = z - z.gather(0, own)
        top = margins.amax(0)
        # Leaving the row's own class out of the sum keeps the digits of a tiny loss.
        others = margins.sub_(top).exp_().scatter_(0, own, 0.0).sum(0)
        return others.add_((-top).expm1_()).log1p_().add_(top)

    def probabilities(self, z: Tensor) -> Tensor:
        p = (z - z.amax(0)).exp_()
        return p.div_(p.sum(0))

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return self.less_labels(self.probabilities(z), y)

    @staticmethod
    def less_labels(p: Tensor, y: Tensor) -> Tensor:
        """Turn probabilities into derivatives, in place."""
        own = y.long()[None]
        return p.scatter_(0, own, -p.scatter_(0, own, 0.0).sum(0, keepdim=True))

    def conjugate(self, u: Tensor, y: Tensor) -> Tensor:
        own = y.long()[None]
        missed, others = u.gather(0, own)[0].clamp_(2**-53 - 1, 0), u.clamp_min(0).scatter_(0, own, 0.0)
        return others.clamp_min(TINY).log_().mul_(others).sum(0) + (1 + missed) * torch.log1p(missed)
