"""Proximal quasi-Newton steps. A round is one fused pass over the rows, and a message as long as the set."""

import math
from dataclasses import replace

import torch

from ....kernels.contract import Quadratic, step_weights
from ....problem.terms import Elastic
from ...base import Budget
from ..sizes import Size
from ..working_set import WorkingSet
from .base import Work
from .newton import Goal, Move
from .over_rows import Block, OverRows, Progress
from .proximal import on_host
from .secants import Secants

#: The rounds that do as much as a sequential pass.
_ROUNDS_PER_PASS = 3.5
#: Seconds in a round, on every rank: for a column of the working set, and for the calls.
_COLUMN, _CALLS = 3e-7, 5e-4


class QuasiNewton(OverRows):
    name = "quasi-Newton"

    def _own_cost(self, chosen: WorkingSet, passes: float) -> float:
        size = chosen.size
        if self.problem.orientation == "dual":
            return math.inf
        small = (_COLUMN * size.width + _CALLS) * (1 if self.problem.term.compiled() else 10)
        each = self._product(size) + small + self.setting.exchange(2 * size.width)
        return self._laying_out(size) + _ROUNDS_PER_PASS * passes * each

    def message(self, size: Size) -> float:
        return 16 * size.width

    def _solve_block(
        self, block: Block, model: Quadratic, chosen: WorkingSet, goal: Goal, budget: Budget
    ) -> Move:
        hessian, leads, device = self._hessian(block, model), block.placement.rank == 0, model.origin.device
        # The small model is minimised on the host, so that a round reads the device once.
        model = on_host(model)
        term, home = model.term, model.origin.device
        v = step_weights(hessian.diagonal.to(home), term)
        small = replace(hessian, mean=None if hessian.mean is None else hessian.mean.to(home))
        secants, now, first = Secants(v), Progress(model.origin, model.linear), 0.0
        for rounds in range(1, budget.rounds + 1):
            x = now.x
            target = secants.minimiser(replace(model, origin=x, linear=now.g))
            step = target - x
            sent = step.to(device)
            product = hessian.times(sent, leads)
            # Whether this is the last step is settled before its exchange, so that it needs no other.
            violation = now.violation(term, v)
            first = violation if rounds == 1 else first
            reached = violation <= max(goal.enough, goal.reduction * first) and violation < first
            told = torch.stack(
                [now.g @ step + term.change(target, x), small.shift(step), x.new_tensor(reached)]
            )
            rest = torch.cat([x.new_tensor([budget.expired()]), torch.cat([target, told]) * leads]).to(device)
            message = block.placement.add_up(torch.cat([product, (sent @ product).view(1), rest])).to(home)
            product, sums, target, told = message.split([len(x), 2, len(x), 3])
            bend, expired, slope, drift, reached = torch.cat([sums, told]).tolist()
            step = target - x
            secants.add(step, product)
            if not isinstance(term, Elastic) and max(abs(slope), bend) <= 1e-2 * goal.rounding:
                slope = -bend  # as it is at the model's minimum: the penalty's change is lost in rounding
            if not now.advance(term, target, product, slope, bend, drift) or expired or reached:
                break
        return Move(now.x.to(device), now.value, now.shift, Work(rounds, rounds, rounds / _ROUNDS_PER_PASS))
