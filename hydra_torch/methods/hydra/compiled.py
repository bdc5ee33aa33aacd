"""The steps of `algorithm_one`, taken by the compiled kernel."""

from torch import Tensor

from ...kernels.fused import FusedRounds, Gradients
from ...problem.base import Problem
from ...util.arrays import Array
from .residual import Residual


def needs_no_pause(problem: Problem) -> bool:
    """Whether nothing is due between two rounds: no message, and no derivative."""
    return problem.quadratic and problem.placement.ranks == 1


class CompiledRounds:
    def __init__(self, problem: Problem, tau: int, s: int) -> None:
        self._problem, self._kernel = problem, FusedRounds(problem.matrix, tau, s)
        self._touches_few = not problem.quadratic and 2 * problem.matrix.nnz * tau < problem.matrix.height * s

    def __call__(self, x: Tensor, residual: Residual, samples: Array, v: Tensor) -> float:
        """A round for each line of `samples`. Returns Σ v·h²."""
        problem, moved = self._problem, 0.0
        stiffness = problem.total_weight if problem.quadratic and residual.mean is not None else 0.0
        for some in [samples] if needs_no_pause(problem) else samples[:, None]:
            block = problem.matrix.take(some[some < len(x)]) if self._touches_few else None
            u, pull = residual.derivatives(block)
            gradients = Gradients(
                problem.linear, u, residual.mean, 0.0 if pull is None else float(pull), stiffness
            )
            with residual.changing() as shift:
                more, own_shift = self._kernel(
                    some, gradients, problem.term, v, x, residual.factor, residual.vector
                )
                if own_shift:
                    shift += own_shift
            moved += more
        return moved
