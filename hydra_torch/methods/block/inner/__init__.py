"""The ways to minimise on a working set."""

from ....problem.base import Problem
from .base import InnerSolver
from .factor import Factored
from .passes import Passes

#: On a tie in cost, the earlier one is taken.
INNER_SOLVERS: tuple[type[InnerSolver], ...] = (Passes, Factored)


def cheapest(problem: Problem) -> InnerSolver:
    return min(INNER_SOLVERS, key=lambda kind: kind.cost(problem))(problem)
