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
from ..losses.softmax import Chances
from ..terms import TINY

#: A class whose rows all have weight 0 is fitted as if it had this share of the weight.
_ABSENT = 1e-30
#: The intercepts are fitted until each class's derivatives cancel to this share. The gap is linear in it.
_BALANCED = 1e-13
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
    #: Whether there are intercepts.
    centred: bool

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

    def shift_for(self, s: Tensor) -> Tensor:
        """Collective. The best change of the intercepts, for a step that changes the products by s."""
        return self.shift(self.summed(self.times(s))) if self.centred else s.new_zeros(len(s))

    def bent(self, s: Tensor) -> Tensor:
        """Collective. What such a step, with its shift, adds to the weighted derivatives."""
        return self.times(s + self.shift_for(s)[:, None] if self.centred else s)


class JointRows(ABC):
    """Values are this rank's part of a sum over rows."""

    _scores: tuple[Tensor, Tensor, Tensor] | None = None

    def __init__(
        self, loss: Loss, y: Tensor, weights: Tensor, placement: Placement, outputs: int, centred: bool
    ) -> None:
        self.loss, self.placement, self.outputs, self.y, self.centred = loss, placement, outputs, y, centred
        self.weights = weights.expand(y.shape[-1]).contiguous()
        self.counted = placement.counted(self.weights)
        self.total = placement.sum_over_rows(self.counted.sum())[0]

    @abstractmethod
    def values(self, z: Tensor) -> Tensor:
        """Each row's loss."""

    def scores(self, product: Tensor, intercept: Tensor) -> Tensor:
        """z. The same arguments give the same tensor, by which what was worked out for it is found again."""
        if not self.centred:
            return product
        if self._scores is None or self._scores[0] is not product or self._scores[1] is not intercept:
            self._scores = product, intercept, product + intercept[:, None]
        return self._scores[2]

    def value(self, z: Tensor) -> float:
        return float(self.values(z) @ self.counted)

    def derivatives(self, product: Tensor, intercept: Tensor) -> tuple[Tensor, Tensor]:
        """Collective. The intercepts, which are fitted first if there are any, and the derivatives."""
        return self.fitted(product, intercept) if self.centred else (intercept, self._unfitted(product))

    @abstractmethod
    def _unfitted(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def fitted(self, product: Tensor, intercept: Tensor) -> tuple[Tensor, Tensor]:
        """Collective. The best intercepts, and derivatives there whose weighted sums are 0."""

    @abstractmethod
    def gap(self, z: Tensor, u: Tensor, scale: float) -> float:
        """The Fenchel gap at a multiple of what `derivatives` gave."""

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

    def _unfitted(self, z: Tensor) -> Tensor:
        return z - self.y

    def gap(self, z: Tensor, u: Tensor, scale: float) -> float:
        return float(self.loss.value(z - self.y, scale * u).sum(0) @ self.counted)

    def curvature(self, z: Tensor, floor: float) -> Curvature:
        return Curvature(self.weights[None], self.weights, None, self.placement, self.centred)


class SoftmaxRows(JointRows):
    loss: Softmax
    _last: tuple[Tensor, Chances] | None = None

    @lazy
    def counts(self) -> Tensor:
        """Each class's weight."""
        return self.placement.add_up(self.weights.new_zeros(self.outputs).index_add_(0, self.y, self.counted))

    def _at(self, z: Tensor) -> Chances:
        """A step asks about the same z in its line search, its certificate and its next model."""
        if self._last is None or self._last[0] is not z:
            self._last = z, Chances(z, self.y)
        return self._last[1]

    def values(self, z: Tensor) -> Tensor:
        return self._at(z).values

    def _unfitted(self, z: Tensor) -> Tensor:
        return self._at(z).derivatives

    def gap(self, z: Tensor, u: Tensor, scale: float) -> float:
        values = self.values(z)
        if self.centred:
            pairing = (z - z.gather(0, self.y[None])).mul_(u).sum(0)
            return float((values + self.loss.conjugate(scale * u, self.y) - scale * pairing) @ self.counted)
        # All other classes' probabilities shrink by the same factor, which sums their part in closed form.
        missed = (-scale * u.gather(0, self.y[None])[0]).clamp_max_(1 - 2**-53)
        gaps = missed * math.log(max(scale, TINY)) + (1 - missed) * (values + torch.log1p(-missed))
        return float(gaps @ self.counted) if scale < 1 else 0.0

    def curvature(self, z: Tensor, floor: float) -> Curvature:
        return self._curvature(self._at(z).probabilities, floor)

    def _curvature(self, p: Tensor, floor: float) -> Curvature:
        own = (p + max(floor, _LEAST_FLOOR)).mul_(self.weights)
        return Curvature(own, self.weights, p, self.placement, self.centred)

    def fitted(self, product: Tensor, intercept: Tensor) -> tuple[Tensor, Tensor]:
        present, wanted = self.counts > 0, self.counts.clamp_min(_ABSENT * self.total)
        curvature, last = None, math.inf
        if self.placement.anywhere(abs(intercept[present].sum()) > 1e-9 * intercept.abs().max()):
            intercept = self._levelled(intercept)
        for remaining in range(50, -1, -1):
            chances = self._at(self.scores(product, intercept))
            p = chances.probabilities
            u = chances.derivatives
            own = torch.stack([p @ self.counted, u @ self.counted, u.abs() @ self.counted])
            expected, sums, sizes = self.placement.add_up(own)
            ratios = wanted.log() - expected.clamp_min(TINY).log()
            worst, stray, off = self.placement.largest(
                (ratios * present).abs().max(),
                -(ratios * ~present).min(),
                (sums * present / sizes.clamp_min(TINY)).abs().max(),
            )
            if not remaining or (stray <= 1 and (off <= _BALANCED or last / 2 < off < 1e-8)):
                break
            step = ratios  # which always descends, but slowly near the end
            if worst < 1 and stray <= 1:
                if curvature is None or off > last / 100:
                    curvature = self._curvature(p, 0.0)
                step = self._shortened(curvature.shift(sums * present) * present, p)
            intercept, last = self._levelled(intercept + step), off
        return intercept, self._balanced(u, sums)

    def _levelled(self, intercept: Tensor) -> Tensor:
        """The intercepts have a free common shift, so those of the classes that have weight sum to 0."""
        present = self.counts > 0
        told = self.placement.from_leader(to_numpy(intercept - (intercept * present).sum() / present.sum()))
        return to_tensor(told, intercept.device)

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

    def _balanced(self, u: Tensor, sums: Tensor) -> Tensor:
        """Mix so much of one distribution into every row's that each class gets exactly its own weight."""
        excess = sums / (self.counts + sums.abs()).clamp_min(1e-16 * self.total)
        share = self.placement.largest(excess.max().clamp_min(0))[0]
        mixed = (share * self.counts - (1 - share) * sums) / self.total
        u = torch.add(mixed[:, None], u, alpha=1 - share)
        return u.scatter_add_(0, self.y[None], u.new_full((1, len(self.y)), -share))
