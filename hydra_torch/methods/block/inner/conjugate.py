"""Conjugate gradients, for a penalty with no kink. A round is one fused pass over the rows."""

import math

import torch
from torch import Tensor

from ....kernels.contract import Quadratic
from ....problem.terms import Elastic
from ....util.arrays import as_vector_on, to_numpy
from ...base import Budget
from ..sizes import Size
from ..working_set import WorkingSet
from .base import Work
from .newton import Goal, Move
from .over_rows import Block, OverRows
from .recycling import Recycled

#: The rounds that do as much as a sequential pass.
_ROUNDS_PER_PASS = 1.5
#: Seconds in a round, on every rank: for a column of the working set, and for the calls.
_COLUMN, _CALLS = 8e-9, 8e-5
#: Seconds for a column of each direction that is remembered, and the most of those.
_RECYCLING, _MOST_RECYCLED = 1.5e-9, 100
#: The share of the loss's diagonal in the preconditioner. All of it would spread out the many eigenvalues
#: that lie at the L2 weight (Hsia, Chiang and Lin, 2018).
_MIX = 0.01


class ConjugateGradients(OverRows):
    name = "conjugate gradients"
    skips_flat_rows = True
    _recycled: Recycled | None = None

    def _own_cost(self, chosen: WorkingSet, passes: float) -> float:
        size = chosen.size
        if self.problem.orientation == "dual" or not self.problem.smooth_term:
            return math.inf
        each = self._product(size) + _COLUMN * size.width + _CALLS + self.setting.exchange(size.width)
        return self._laying_out(size) + _ROUNDS_PER_PASS * passes * each

    def message(self, size: Size) -> float:
        return 8 * size.width

    def _preconditioner(self, size: Size, model: Quadratic) -> Recycled:
        """With no kink, every working set has all columns. The memory costs a tenth of one core's product."""
        memory = int(
            min(_MOST_RECYCLED, self._product(size) * self.setting.cores / (10 * _RECYCLING * size.width))
        )
        if self._recycled is None or self._recycled.width != len(model.origin):
            self._recycled = Recycled(model.origin, memory if memory >= 8 else 0)
        return self._recycled

    def _interpolates(self, size: Size, diagonal: Tensor, l2: Tensor) -> bool:
        """Collective. Whether the columns outnumber the rows, and the L2 weights are small.

        Scaled by those alone, the steps stay in the span of the rows, away from all the tiny eigenvalues.
        """
        if size.width <= size.height:
            return False
        return not self.problem.placement.anywhere(
            not bool(((l2 > 0).all()) & (diagonal.mean() > 10 * l2.mean()))
        )

    def _solve_block(
        self, block: Block, model: Quadratic, chosen: WorkingSet, goal: Goal, budget: Budget
    ) -> Move:
        assert isinstance(model.term, Elastic)
        hessian, l2, placement = self._hessian(block, model), model.term.l2, block.placement
        diagonal, precondition = _MIX * hessian.diagonal + l2, self._preconditioner(chosen.size, model)
        if self._interpolates(chosen.size, diagonal, l2):
            diagonal = l2.expand_as(diagonal)
        precondition.begin(torch.where(diagonal > 0, 1 / diagonal, 0.0))
        x, g, leads = model.origin.clone(), model.linear + l2 * model.origin, placement.rank == 0
        direction, value, first, last = torch.zeros_like(x), 0.0, 0.0, math.inf
        for rounds in range(1, budget.rounds + 1):
            scaled = precondition(g)
            violation = g @ scaled
            direction.mul_(violation / last).sub_(scaled)
            product = hessian.times(direction, leads)
            if leads:
                product.addcmul_(l2, direction)
            own = as_vector_on(x.device, direction @ product, budget.expired(), violation if leads else 0.0)
            message = placement.add_up(torch.cat([product, own]))
            bend, expired, last = message[-3:].tolist()
            first = last if rounds == 1 else first
            if not (bend > 0 and last > 0):
                break
            precondition.add(direction, message[:-3], bend)
            x.add_(direction, alpha=last / bend)
            g.add_(message[:-3], alpha=last / bend)
            value -= last * last / bend / 2
            if expired or (last <= 2 * goal.reduction * first and rounds > 1):
                break
        told = placement.from_leader(to_numpy(torch.cat([x, hessian.shift(x - model.origin).view(1)])))
        work = Work(rounds, rounds, rounds / _ROUNDS_PER_PASS)
        return Move(self.problem.backend.tensor(told[:-1]), value, float(told[-1]), work)
