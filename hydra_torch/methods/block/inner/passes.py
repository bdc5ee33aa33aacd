"""Sequential passes over the working set's own columns, one for each exchange."""

from torch import Tensor

from ....kernels.contract import Matrix, Quadratic
from ....placement.columns import by_columns
from ....problem.base import Problem
from ....util.arrays import to_numpy
from ...base import Budget
from .newton import Newton
from .subproblem import Goal, Point, Subproblem


class Passes(Newton):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._centres = problem.centred and self._has_heavy_column()

    @classmethod
    def cost(cls, problem: Problem) -> float:
        return problem.matrix.height * problem.matrix.width

    def _has_heavy_column(self) -> bool:
        """Centring pays only for columns that fill much of the height, as it touches every row."""
        height = self.problem.placement.sum_over_rows(self.problem.placement.owned.sum())[0]
        return bool(self.problem.matrix.lengths.max(initial=0) >= height / 4)

    def _block(self, model: Quadratic, columns: Tensor) -> Matrix:
        return self.problem.matrix.take(to_numpy(columns), reuse=True)

    def _solve(
        self, block: Matrix, model: Quadratic, columns: Tensor, goal: Goal, budget: Budget
    ) -> tuple[Point, int]:
        placement = by_columns(self.problem.placement)
        return Subproblem.of(block, placement, model, self._centres).minimise(goal, budget)
