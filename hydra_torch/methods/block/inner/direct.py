"""Small problems on which iterating has proved slow: the leader factors the working set's columns."""

import math

import numpy as np

from ....kernels.contract import Quadratic
from ....problem.base import Problem
from ....problem.terms import Elastic
from ....util.arrays import to_numpy
from ...base import Budget
from ..sizes import Setting, Size
from ..working_set import WorkingSet
from .active_set import ActiveSet, factoring_seconds
from .base import Work
from .newton import Goal, Move
from .over_rows import Block, OverRows

#: The most numbers in the dense columns, and the most seconds for one factorisation.
_MOST_NUMBERS, _MOST_SECONDS = 2**23, 5.0
#: A factorisation that takes no longer than this is not worth avoiding.
_INSTANT = 0.005
#: Iterating is slow once a working set takes so many passes, or a quadratic problem so many steps.
_MANY_PASSES, _MANY_STEPS = 150, 25
#: Seconds for an entry in a pass, and for the calls of a step.
_ENTRY, _STEP = 2e-9, 1e-3


class Direct(OverRows):
    """Its work does not grow with the condition number, which it does not square as a Gram matrix would.

    It takes over once the others have spent about what it costs. It also takes least squares with next
    to no penalty, where that is instant or the columns outnumber the rows, and finds the shortest solution.
    """

    name = "direct"

    def __init__(self, problem: Problem, setting: Setting) -> None:
        super().__init__(problem, setting)
        #: The penalty being solved for, the steps taken on it, and whether it is negligible on every rank.
        self._term: object = None
        self._steps, self._unpenalised, self._passes = 0, False, 0.0
        #: The seed of the last working set, whose cost may be asked for more than once.
        self._seen = -1

    def cost(self, chosen: WorkingSet, passes: float) -> float:
        problem, size, term = self.problem, chosen.size, self.problem.term
        seconds = factoring_seconds(size.height, size.width)
        small = 0 < size.height * size.width <= _MOST_NUMBERS and seconds <= _MOST_SECONDS
        if not (small and problem.orientation == "primal" and isinstance(term, Elastic)):
            return math.inf
        if term is not self._term:
            self._term, self._steps = term, 0
            plain = problem.quadratic and problem.smooth_term
            self._unpenalised = plain and problem.ridge_is_negligible()
        self._steps, self._seen = self._steps + (chosen.seed != self._seen), chosen.seed
        self._passes = chosen.passes
        each = _ENTRY * size.entries
        slow = (passes >= _MANY_PASSES and passes * each >= seconds / 4) or (
            problem.quadratic
            and self._steps > _MANY_STEPS
            and self._steps * (_STEP + passes * each) >= seconds
        )
        ambiguous = self._unpenalised and (size.width >= size.height or seconds <= _INSTANT)
        return 0.0 if (slow or ambiguous) and super().cost(chosen, passes) < math.inf else math.inf

    def _own_cost(self, chosen: WorkingSet, passes: float) -> float:
        return factoring_seconds(chosen.size.height, chosen.size.width)

    def message(self, size: Size) -> float:
        return 8 * size.height * size.width / self.setting.ranks

    def _solve_block(
        self, block: Block, model: Quadratic, chosen: WorkingSet, goal: Goal, budget: Budget
    ) -> Move:
        matrix, placement, count = block.matrix.take(block.columns), block.placement, len(block.columns)
        own = np.column_stack(
            [to_numpy(matrix.slab(slice(0, matrix.height))).T, to_numpy(model.weights.expand(matrix.height))]
        )
        rows, answer = placement.join_rows(own.ravel()).reshape(-1, count + 1), np.zeros(0)
        if placement.rank == 0:
            rows = rows[rows[:, -1] > 0]
            columns, weights, mean = rows[:, :-1], rows[:, -1], np.zeros(count)
            if model.total < math.inf:  # measured from one row, so that a constant column becomes exactly 0
                mean = columns[0] + weights @ (columns - columns[0]) / weights.sum()
            search = ActiveSet((columns - mean) * np.sqrt(weights)[:, None], model)
            x, value = search.minimise(budget.expired)
            answer = np.append(x, (value, -mean @ (x - search.origin)))
        answer = placement.from_leader(answer)
        value, shift = answer[-2:].tolist()
        # The estimate of the passes decays, so that the others get another try on a later working set.
        return Move(self.problem.backend.tensor(answer[:-2]), value, shift, Work(1, 1.0, 0.8 * self._passes))
