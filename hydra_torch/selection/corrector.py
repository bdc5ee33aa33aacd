"""Bare Newton steps that bring the start of a fold's fit close to its answer, where the columns are few.

There a step of the general solver is mostly certificates, line searches and Python. These steps have none,
so they promise nothing: the general solver still certifies the point, and goes on from it if it must.
"""

import math

import torch
from torch import Tensor

from ..fit.fitting import Fit
from ..kernels.contract import Quadratic
from ..methods.block.inner.gram_model import GramModel
from ..methods.block.inner.gram_store import Lines
from ..methods.block.inner.newton import Goal
from ..methods.block.method import BlockHydra
from ..problem.base import Problem
from ..problem.losses import traits_of
from ..problem.terms import Elastic, nonzero
from ..util.arrays import to_numpy

#: Beyond these the arithmetic outweighs the overhead, and a dense copy is not worth its memory.
_WIDEST, _MOST_NUMBERS = 64, 2**22
_MOST_STEPS = 6
#: The Hessian is kept while each step gains at most this share of what the one before gained.
_FAST = 1e-3
_EXACTLY = Goal(reduction=1e-10, quick_reduction=1e-10, enough=0.0, rounding=0.0, thorough=False)


def suits(fit: Fit) -> bool:
    """The fit must be set up. With a limit on rounds or seconds, all work is left to where it is counted."""
    settings, problem = fit.settings, fit.solvers[0].problem
    traits, matrix = traits_of(settings.loss), problem.matrix
    return (
        fit.team.size == 1
        and not fit.dual
        and fit.extent.outputs is None
        and problem.backend.compiled
        and isinstance(settings.method, BlockHydra)
        and (settings.max_rounds, settings.max_seconds) == (None, None)
        and traits.built_in
        and not traits.quadratic
        and isinstance(problem.term, Elastic)
        and 0 < matrix.width <= _WIDEST
        and matrix.width * matrix.height <= _MOST_NUMBERS
    )


class Corrector:
    """For a primal problem with one output, on one rank."""

    def __init__(self, problem: Problem, tol: float) -> None:
        height = problem.matrix.height
        weights = problem.weights.expand(height)
        rows = nonzero(weights > 0)
        self._problem, self._weights, self._y = problem, weights[rows], problem.target[rows].double()
        self._offset = self._y.new_zeros(()) if problem.offset is None else problem.offset[rows]
        #: A line for each column.
        self._columns = problem.matrix.slab(slice(0, height)).double().index_select(1, rows)
        # Under an L1 penalty the gap falls as the step, and a step's gain as its square.
        self._enough = tol**1.5

    def corrected(self, x: Tensor, intercept: float, objective: float) -> tuple[Tensor, float]:
        """`objective` need only be of the right size."""
        problem, columns, last, stale = self._problem, self._columns, math.inf, True
        for _ in range(_MOST_STEPS):
            z = torch.addmv(self._offset + intercept, columns.T, x)
            derivatives = problem.loss.derivative(z, self._y).mul_(self._weights)
            if stale:
                curvatures = problem.loss.second_derivative(z, self._y).mul(self._weights)
                gram, mass = (columns * curvatures) @ columns.T, columns @ curvatures
                total = float(curvatures.sum())
                if not (0 < total < math.inf and gram.isfinite().all()):
                    break
            shift = -float(derivatives.sum()) / total if problem.centred else 0.0
            gradient = torch.addmv(shift * mass, columns, derivatives)
            model = Quadratic(x, gradient, curvatures, total if problem.centred else math.inf, problem.term)
            small = GramModel(Lines(to_numpy(gram).copy(), to_numpy(mass)), model)
            new, value, _ = small.minimise(_EXACTLY, lambda: False, spare=0)
            gain = total * shift**2 / 2 - value
            if not gain < last:
                break
            x, intercept = torch.from_numpy(new), intercept + shift + small.shift(new)
            if gain <= self._enough * objective:
                break
            last, stale = gain, gain > _FAST * last
        return x, intercept
