"""Sequential passes over the working set's own columns, one for each exchange."""

import math
from dataclasses import replace

import numpy as np

from ....kernels.contract import Quadratic
from ....kernels.sweeping import sweep_parts
from ....placement.columns import ColumnPlacement
from ....util.arrays import to_numpy
from ....util.lazy import lazy
from ...base import Budget
from ..sizes import Setting, Size
from ..working_set import WorkingSet
from .base import Work
from .newton import Goal, Move, Newton
from .subproblem import Subproblem

#: Seconds in a pass: for an entry, a column and a row; and for its calls.
_ENTRY, _DENSE_ENTRY, _COLUMN, _ROW, _CALLS = 4.5e-9, 1.7e-9, 1.2e-7, 2e-9, 3e-5
#: How many times slower they are in batches of torch ops, which also need more of them.
_BATCHED = 4
#: And how many times more again they need with the torch kernels, whose batches are the whole working set.
_SIMULTANEOUS = 3


def pass_seconds(setting: Setting, size: Size, columns: float) -> float:
    """For a compiled pass, in which the ranks together step so many columns."""
    entry = _DENSE_ENTRY if size.entries == size.height * size.width else _ENTRY
    threads = sweep_parts(setting.threads, size.entries / setting.ranks, columns / setting.ranks)
    reading = entry * size.entries / threads + _COLUMN * columns * min(threads, 2) + _ROW * size.height
    return reading / setting.ranks + _CALLS


def turning_seconds(setting: Setting, size: Size) -> float:
    """To copy a working set into columns, where the matrix is stored by rows."""
    return setting.by_rows * _ENTRY * (setting.size.entries + 2 * size.entries)


class Passes(Newton):
    name = "passes"

    @property
    def _slowdown(self) -> float:
        """Ranks that share rows damp each other's steps, and momentum wins back the square root."""
        return math.sqrt(self.setting.overlap) * (1 if self.setting.compiled else _SIMULTANEOUS)

    def cost(self, chosen: WorkingSet, passes: float) -> float:
        size, setting = chosen.size, self.setting
        if setting.replicated or (setting.by_rows and not setting.affords_copy(size)):
            return math.inf
        batched = not setting.compiled or self.problem.term.compiled() is None
        exchanging = _ROW * setting.shared_rows + setting.exchange(setting.shared_rows)
        each = pass_seconds(setting, size, size.width) * (_BATCHED if batched else 1) + exchanging
        return turning_seconds(setting, size) + passes * self._slowdown * each

    def message(self, size: Size) -> float:
        return 8 * self.setting.shared_rows

    @lazy
    def _centres(self) -> bool:
        """Centring pays only for columns that fill much of the height, as it touches every row."""
        longest = self.problem.matrix.lengths.max(initial=0)
        return self.problem.centred and bool(longest >= self.setting.size.height / 4)

    def _solve(self, model: Quadratic, chosen: WorkingSet, goal: Goal, budget: Budget) -> Move:
        problem, placement, columns, order = self.problem, self.problem.placement, chosen.columns, None
        if not isinstance(placement, ColumnPlacement):
            placement = ColumnPlacement.like(placement)
        if problem.centred:
            own = placement.counted(model.weights).expand(problem.matrix.height).sum()
            total = problem.total_weight if problem.quadratic else placement.sum_over_rows(own)[0]
            model = replace(model, total=total)
        if not problem.backend.compiled:  # batches of neighbours would be correlated
            order = problem.backend.tensor(np.random.default_rng(chosen.seed).permutation(len(columns)))
            model, columns = model.take(order), columns[order]
        block = problem.matrix.take(to_numpy(columns), reuse=True)
        budget = replace(budget, rounds=math.ceil(min(budget.rounds, chosen.most_passes * self._slowdown)))
        point, rounds = Subproblem.of(block, placement, model, self._centres).minimise(goal, budget)
        x = point.x if order is None else point.x[order.argsort()]
        return Move(x, point.value, point.shift, Work(rounds, rounds, rounds / self._slowdown))
