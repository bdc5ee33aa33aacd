"""The loss of several outputs on a rank's rows: its derivatives, its curvature, and the best intercepts."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ...placement.base import Placement
from ...util.arrays import to_numpy, to_tensor
from ...util.lazy import lazy
from ..losses import Loss, Softmax
from ..terms import TINY

#: A class whose rows all have weight 0 is fitted as if it had this share of the weight.
_ABSENT = 1e-30
#: The intercepts are fitted until each class's expected weight is this close to its own, relatively.
_BALANCED = 1e-11
#: The least curvature that a row is given, which keeps p·(1 - p) above its rounding error.
_LEAST_FLOOR = 1e-12


@dataclass(frozen=True)
class Curvature:
    """Each row's weighted Hessian in its predictions: diag(own) - weights·p·pᵀ."""

    own: Tensor
    weights: Tensor
    #: The probabilities, or None where the outputs do not meet.
    p: Tensor | None
    placement: Placement

    def times(self, s: Tensor) -> Tensor:
        if self.p is None:
            return self.own * s
        return (self.own * s).addcmul_(self.p, (self.p * s).sum(0).mul_(self.weights), value=-1)

    @lazy
    def diagonal(self) -> Tensor:
        """With one line, if all outputs have the same."""
        return (
            self.own if self.p is None else torch.addcmul(self.own, self.p * self.weights, self.p, value=-1)
        )

    def summed(self, u: Tensor) -> Tensor:
        """Collective. Each line's sum over all ranks' rows."""
        return self.placement.add_up(self.placement.counted(u).sum(1))

    @lazy
    def totals(self) -> Tensor:
        return self.summed(self.diagonal)

    @lazy
    def _factor(self) -> Tensor:
        assert self.p is not None
        block = -self.placement.add_up((self.p * self.placement.counted(self.weights)) @ self.p.T)
        block.diagonal().copy_(self.totals * (1 + 1e-10))
        return torch.linalg.cholesky_ex(block)[0]  # type: ignore[no-any-return]

    def shift(self, sums: Tensor) -> Tensor:
        """Collective. The Newton step of the intercepts, where the derivatives have these sums."""
        if self.p is None:
            return -sums / self.totals
        return -torch.cholesky_solve(sums[:, None], self._factor)[:, 0]


class JointRows(ABC):
    """Values are this rank's part of a sum over rows."""

    def __init__(self, loss: Loss, y: Tensor, weights: Tensor, placement: Placement, outputs: int) -> None:
        self.loss, self.placement, self.outputs, self.y = loss, placement, outputs, y
        self.weights = weights.expand(y.shape[-1]).contiguous()
        self.counted = placement.counted(self.weights)
        self.total = placement.sum_over_rows(self.counted.sum())[0]

    @abstractmethod
    def values(self, z: Tensor) -> Tensor:
        """Each row's loss."""

    def value(self, z: Tensor) -> float:
        return float(self.values(z) @ self.counted)

    @abstractmethod
    def fitted(self, product: Tensor, intercept: Tensor) -> tuple[Tensor, Tensor]:
        """Collective. The best intercepts, and derivatives there whose weighted sums are 0."""

    @abstractmethod
    def gap(self, z: Tensor, u: Tensor, value: float) -> float:
        """The Fenchel gap at the derivatives u. `value` is the loss at z."""

    @abstractmethod
    def curvature(self, z: Tensor, floor: float) -> Curvature:
        """Unless it is constant, `floor` is added to its diagonal."""


class SquareRows(JointRows):
    def values(self, z: Tensor) -> Tensor:
        return self.loss.value(z, self.y).sum(0)

    def fitted(self, product: Tensor, intercept: Tensor) -> tuple[Tensor, Tensor]:
        u = (product + intercept[:, None]).sub_(self.y)
        means = self.placement.add_up(u @ self.counted) / self.total
        return intercept - means, u.sub_(means[:, None])

    def gap(self, z: Tensor, u: Tensor, value: float) -> float:
        return float(self.loss.value(z - self.y, u).sum(0) @ self.counted)

    def curvature(self, z: Tensor, floor: float) -> Curvature:
        return Curvature(self.weights[None], self.weights, None, self.placement)


class SoftmaxRows(JointRows):
    loss: Softmax

    @lazy
    def counts(self) -> Tensor:
        """Each class's weight."""
        return self.placement.add_up(self.weights.new_zeros(self.outputs).index_add_(0, self.y, self.counted))

    def values(self, z: Tensor) -> Tensor:
        return self.loss.value(z, self.y)

    def gap(self, z: Tensor, u: Tensor, value: float) -> float:
        pairing = (z - z.gather(0, self.y[None])).mul_(u).sum(0)
        return value + float((self.loss.conjugate(u, self.y) - pairing) @ self.counted)

    def curvature(self, z: Tensor, floor: float) -> Curvature:
        return self._curvature(self.loss.probabilities(z), floor)

    def _curvature(self, p: Tensor, floor: float) -> Curvature:
        return Curvature((p + max(floor, _LEAST_FLOOR)).mul_(self.weights), self.weights, p, self.placement)

    def fitted(self, product: Tensor, intercept: Tensor) -> tuple[Tensor, Tensor]:
        """The intercepts have a free common shift, so those of the classes that have weight sum to 0."""
        present, wanted = self.counts > 0, self.counts.clamp_min(_ABSENT * self.total)
        curvature, last = None, math.inf
        for remaining in range(50, -1, -1):
            p = self.loss.probabilities(product + intercept[:, None])
            expected = self.placement.add_up(p @ self.counted)
            ratios = wanted.log() - expected.clamp_min(TINY).log()
            worst, stray = self.placement.largest((ratios * present).abs().max(), -(ratios * ~present).min())
            if not remaining or (stray <= 1 and (worst <= _BALANCED or last / 2 < worst < 1e-8)):
                break
            step = ratios  # which always descends, but slowly near the end
            if worst < 1 and stray <= 1:
                if curvature is None or worst > last / 100:
                    curvature = self._curvature(p, 0.0)
                step = self._shortened(curvature.shift((expected - self.counts) * present) * present, p)
            intercept, last = intercept + step, worst
        intercept = intercept - (intercept * present).sum() / present.sum()
        told = self.placement.from_leader(to_numpy(intercept))
        return to_tensor(told, intercept.device), self._balanced(self.loss.less_labels(p, self.y))

    def _shortened(self, step: Tensor, p: Tensor) -> Tensor:
        """Newton's step, halved until it descends. A step this short always does."""
        size = self.placement.largest(step.abs().max())[0]
        step, size = step * min(1.0, 30 / max(size, TINY)), min(size, 30.0)
        while size > 0.25:
            rise = (step.exp() @ p).log_() @ self.counted - step[self.y] @ self.counted
            if self.placement.sum_over_rows(rise)[0] < 0:
                break
            step, size = step / 2, size / 2
        return step

    def _balanced(self, u: Tensor) -> Tensor:
        """Mix so much of one distribution into every row's that each class gets exactly its own weight."""
        sums = self.placement.add_up(u @ self.counted)
        excess = sums / (self.counts + sums.abs()).clamp_min(1e-16 * self.total)
        share = self.placement.largest(excess.max().clamp_min(0))[0]
        mixed = (share * self.counts - (1 - share) * sums) / self.total
        u.mul_(1 - share).add_(mixed[:, None])
        return u.scatter_add_(0, self.y[None], u.new_full((1, len(self.y)), -share))
