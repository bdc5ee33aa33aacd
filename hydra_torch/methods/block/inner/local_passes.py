"""Passes over a rank's own rows, which stand in for all rows where they are many for each column.

The gradient is that of all rows, and the ranks' answers are averaged, as in DANE (Shamir, Srebro and Zhang,
2014). So a pass gains about as much as on one rank, and reads only a share of the entries.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ....kernels.contract import Matrix, Quadratic, step_weights
from ....placement.columns import ColumnPlacement
from ....problem.terms import Elastic
from ...base import Budget
from ..sizes import Size
from ..working_set import WorkingSet
from .base import Work
from .newton import Goal, Move
from .over_rows import Block, Hessian, OverRows, Progress
from .passes import pass_seconds, turning_seconds
from .subproblem import Subproblem

#: With this many rows for each column, a rank's Hessian is near enough to that of all.
_ROWS_PER_COLUMN = 4
_PASSES = 2
#: Its cost is raised, as it may have to retire with little done. More so where the rows have so few
#: entries that a Gram matrix, which cannot fail, costs about the same.
_RISK, _SHORT_ROW = 1.25, 16
#: A working set that takes more turns than this would be solved sooner by another solver.
_MOST_TURNS = 12
#: The most entries that a rank copies into columns.
_MOST_TURNED = 2**24


class _Own:
    """One rank's model, on columns that are scaled to have the curvature that they have in all rows."""

    def __init__(self, block: Block, matrix: Matrix, model: Quadratic, diagonal: Tensor) -> None:
        self.matrix, term = matrix, model.term
        assert isinstance(term, Elastic)
        total, centred = math.inf, model.total < math.inf
        if centred:
            total = max(float(model.weights.expand(self.matrix.height).sum()), 1e-300)
        own = self.matrix.curvature(model.weights, total, None)[0]
        #: This rank's weight in the average, for each column.
        self.share = own / block.placement.add_up(own.clone()).clamp_min(1e-300)
        self.scale = scale = torch.where(self.share > 1e-6, diagonal / own, 1.0).sqrt()
        term = Elastic(
            term.l1 / scale, term.l2 / scale**2, term.lower * scale, term.upper * scale, term.boxed
        )
        known = None if centred else torch.where(self.share > 1e-6, own, diagonal)
        self.model = replace(model, total=total, term=term, diagonal=known)
        self.placement = ColumnPlacement.apart(block.placement)

    def part_of_target(self, x: Tensor, g: Tensor, seed: int, goal: Goal, budget: Budget) -> Tensor:
        if not self.matrix.nnz:
            return torch.zeros_like(x)
        model = replace(self.model, origin=x * self.scale, linear=g / self.scale, seed=seed)
        problem = Subproblem.of(self.matrix, self.placement, model, True)
        point = problem.minimise(replace(goal, enough=0.0), replace(budget, rounds=_PASSES))[0]
        return point.x / self.scale * self.share


class LocalPasses(OverRows):
    """It retires once the ranks' rows prove unlike each other, as sorted ones may be."""

    name = "local passes"
    _retired = False

    def _own_cost(self, chosen: WorkingSet, passes: float) -> float:
        size, setting = chosen.size, self.setting
        suits = (
            setting.replicated
            and setting.compiled
            and isinstance(self.problem.term, Elastic)
            and not (self.problem.smooth_term or self._retired)
            and size.height >= _ROWS_PER_COLUMN * setting.ranks * size.width
            and not (setting.by_rows and size.entries > _MOST_TURNED * setting.ranks)
        )
        if not suits:
            return math.inf
        turn = 2 * self._product(size) + 2 * setting.exchange(size.width) + setting.exchange(1)
        each = pass_seconds(setting, size, setting.ranks * size.width) + turn / _PASSES
        risk = _RISK if size.entries >= _SHORT_ROW * size.height else 2 * _RISK
        return risk * (turning_seconds(setting, size) / setting.ranks + passes * each)

    def message(self, size: Size) -> float:
        return 8 * size.width

    def _solve_block(
        self, block: Block, model: Quadratic, chosen: WorkingSet, goal: Goal, budget: Budget
    ) -> Move:
        matrix, term, placement = block.matrix.take(block.columns).by_columns(), model.term, block.placement
        hessian = Hessian.of(block, matrix, model, laid_out=False)
        own, now = _Own(block, matrix, model, hessian.diagonal), Progress(model.origin, model.linear)
        v, leads, overshoots = step_weights(hessian.diagonal, term), placement.rank == 0, 0
        enough = max(goal.enough, goal.reduction * now.violation(term, v))
        for turns in range(1, min(_MOST_TURNS, 1 + budget.rounds // 3) + 1):
            seed = model.seed + turns * placement.ranks + placement.rank
            target = term.project(placement.add_up(own.part_of_target(now.x, now.g, seed, goal, budget)))
            step = target - now.x
            product = hessian.times(step, leads)
            told = torch.stack([now.g @ step + term.change(target, now.x), hessian.shift(step)]) * leads
            message = placement.add_up(torch.cat([product, (step @ product).view(1), told]))
            bend, slope, drift = message[-3:].tolist()
            overshoots += now.advance(term, target, message[:-3], slope, bend, drift) < 1
            done = leads and now.violation(term, v) <= enough
            if placement.anywhere(done or budget.expired()) or overshoots == 2 or not slope < 0:
                break
        self._retired = overshoots == 2 or turns == _MOST_TURNS or not now.value < 0
        return Move(now.x, now.value, now.shift, Work(3 * turns, _PASSES * turns, _PASSES * turns))
