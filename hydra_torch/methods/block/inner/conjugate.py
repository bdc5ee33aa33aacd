"""Conjugate gradients, for a penalty with no kink. A round is one fused pass over the rows."""

import math

import torch

from ....kernels.contract import Quadratic
from ....problem.terms import Elastic
from ....util.arrays import to_numpy
from ...base import Budget
from ..sizes import Size
from ..working_set import WorkingSet
from .base import Work
from .newton import Goal, Move
from .over_rows import Block, Hessian, OverRows

#: The rounds that do as much as a sequential pass.
_ROUNDS_PER_PASS = 1.5
#: Seconds in a round, on every rank: for a column of the working set, and for the calls.
_COLUMN, _CALLS = 8e-9, 8e-5


class ConjugateGradients(OverRows):
    name = "conjugate gradients"

    def _own_cost(self, chosen: WorkingSet, passes: float) -> float:
        size = chosen.size
        if self.problem.orientation == "dual" or not self.problem.smooth_term:
            return math.inf
        each = self._product(size) + _COLUMN * size.width + _CALLS + self.setting.exchange(size.width)
        return self._laying_out(size) + _ROUNDS_PER_PASS * passes * each

    def message(self, size: Size) -> float:
        return 8 * size.width

    def _solve_block(
        self, block: Block, model: Quadratic, chosen: WorkingSet, goal: Goal, budget: Budget
    ) -> Move:
        assert isinstance(model.term, Elastic)
        hessian, l2, placement = Hessian.of(block, model), model.term.l2, block.placement
        inverse = torch.where(hessian.diagonal + l2 > 0, 1 / (hessian.diagonal + l2), 0.0)
        x, g, leads = model.origin.clone(), model.linear + l2 * model.origin, placement.rank == 0
        direction, value, first, last = torch.zeros_like(x), 0.0, 0.0, math.inf
        for rounds in range(1, budget.rounds + 1):
            scaled = g * inverse
            violation = float(g @ scaled)
            direction.mul_(violation / last).sub_(scaled)
            product = hessian.times(direction, leads)
            if leads:
                product.addcmul_(l2, direction)
            own = [float(direction @ product), budget.expired(), violation * leads]
            message = placement.add_up(torch.cat([product, x.new_tensor(own)]))
            bend, expired, last = message[-3:].tolist()
            first = last if rounds == 1 else first
            if not (bend > 0 and last > 0):
                break
            x.add_(direction, alpha=last / bend)
            g.add_(message[:-3], alpha=last / bend)
            value -= last * last / bend / 2
            if expired or (last <= 2 * goal.reduction * first and rounds > 1):
                break
        told = placement.from_leader(to_numpy(torch.cat([x, hessian.shift(x - model.origin).view(1)])))
        work = Work(rounds, rounds, rounds / _ROUNDS_PER_PASS)
        return Move(self.problem.backend.tensor(told[:-1]), value, float(told[-1]), work)
