"""For a tall, dense matrix on one rank: a square factor that stands in for it in a quadratic model."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ....kernels.columns import Columns
from ....kernels.contract import Matrix, Quadratic
from ....placement.columns import by_columns
from ....problem.base import Problem
from ....problem.terms import Elastic
from ....util.arrays import to_numpy
from ...base import Budget
from .newton import Newton
from .subproblem import Goal, Point, Subproblem

_WIDEST = 2048
#: A sparse matrix is made dense for this only up to so many entries.
_MOST_FILLED = 2**22
_SLAB_ROWS, _PANEL = 512, 128
#: A sample with this many rows for each column gains about two digits a step.
_SAMPLE = 32
_SAMPLED_STEPS = 16


def suits(height: int, width: int, nnz: int) -> bool:
    """Whether forming AᵀWA costs less than the passes that it saves."""
    storable = nnz == height * width or height * width <= _MOST_FILLED
    return storable and 0 < width <= min(_WIDEST, height // 2) and height * width**2 <= _WIDEST * nnz


class Factored(Newton):
    """The model only guides the steps, so on a very tall matrix it starts from a sample of the rows."""

    takes_all_violators = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        matrix, self._lines = problem.matrix, problem.matrix.lines()
        # With few columns the product costs no more than reading the matrix.
        stride = matrix.height // (_SAMPLE * max(matrix.width, 256))
        self._stride, self._uses = stride if stride >= 3 and matrix.width >= 64 else 1, 0
        self._last: tuple[Tensor, Tensor, Matrix] | None = None

    @classmethod
    def cost(cls, problem: Problem) -> float:
        matrix = problem.matrix
        fits = problem.placement.ranks == 1 and suits(matrix.height, matrix.width, matrix.nnz)
        return matrix.width**2 if fits else math.inf

    @property
    def _exact(self) -> bool:
        return self.problem.quadratic and self._stride == 1

    def _overshot(self) -> None:
        """Go on with all rows."""
        if self._stride > 1:
            self._stride, self._last = 1, None

    def _block(self, model: Quadratic, columns: Tensor) -> Matrix:
        return self._factor(model.weights, model.total).take(to_numpy(columns), reuse=True)

    def _solve(
        self, block: Matrix, model: Quadratic, columns: Tensor, goal: Goal, budget: Budget
    ) -> tuple[Point, int]:
        term = model.term
        if isinstance(term, Elastic) and not (term.sparsifies or term.boxed):
            # With no kink, one linear solve does what passes may never do on nearly dependent columns.
            g = model.linear + term.l2 * model.origin
            h = self._newton_step(columns, g, term.l2)
            return Point(model.origin + h, block.product(h), float(g @ h) / 2), 1
        plain = replace(model, weights=model.weights.new_ones(()), total=math.inf, diagonal=None)
        placement = by_columns(self.problem.placement).with_rows(block.height)
        return Subproblem.of(block, placement, plain, False).minimise(goal, budget)

    def _factor(self, weights: Tensor, total: float) -> Matrix:
        """R with RᵀR = AᵀWA, of the centred columns if `total` is finite."""
        self._uses += 1
        if self._uses > _SAMPLED_STEPS:
            self._overshot()
        if self._last is None or self._last[0] is not weights:
            factor = _cholesky(self._gram(weights, total))
            self._last = weights, factor, self.problem.matrix.like(Columns.dense(to_numpy(factor)))
        return self._last[2]

    def _newton_step(self, columns: Tensor, g: Tensor, l2: Tensor) -> Tensor:
        """The h on these columns that minimises g·h + ‖R h‖²/2 + l2·h²/2, for the last factor."""
        assert self._last is not None
        lines = self._last[1][columns]
        lower = _cholesky(lines @ lines.T + torch.diag(l2.expand(len(g))))
        empty = lower.diagonal() == 0
        return torch.cholesky_solve(-(g * ~empty)[:, None], lower + torch.diag(empty.double()))[:, 0]

    def _gram(self, weights: Tensor, total: float) -> Tensor:
        """Only the lower triangle is complete."""
        problem, (width, height) = self.problem, self._lines.shape
        workers, firsts = problem.backend.workers, range(0, height, _SLAB_ROWS * self._stride)
        parts = workers.parts(width * height) if problem.backend.compiled else 1
        small = len(firsts) * _SLAB_ROWS * width <= 2**18 and self._stride == 1
        slabs = [slice(None)] if small else [slice(first, first + _SLAB_ROWS) for first in firsts]
        every_weight = weights.expand(height)

        def accumulate(part: int) -> Tensor:
            """The last line holds the weighted sums of the columns, and of the rows' weights."""
            sums = weights.new_zeros(width + 1, width + 1)
            for rows in slabs[part::parts]:
                slab = self._lines[:, rows].double()
                weighted = slab * every_weight[rows]
                for top in range(0, width, _PANEL):
                    bottom = min(top + _PANEL, width)
                    sums[top:bottom, :bottom].addmm_(weighted[top:bottom], slab[:bottom].T)
                if total < math.inf:
                    sums[width] += torch.cat([weighted.sum(1), every_weight[rows].sum().view(1)])
            return sums

        first, *others = workers.map(accumulate, parts)
        sums = sum(others, first)
        gram = sums[:width, :width]
        if total < math.inf:
            squares = gram.diagonal().clone()
            gram -= torch.outer(
                sums[width, :width], sums[width, :width] / sums[width, width].clamp_min(1e-300)
            )
            gram.diagonal().clamp_(min=1e-12 * squares)
        if self._stride > 1:  # keep the sample's correlations, on the true diagonal
            diagonal = problem.diagonal if problem.quadratic else problem.matrix.curvature(weights, total)[0]
            scale = torch.where(gram.diagonal() > 0, diagonal / gram.diagonal(), 0.0).sqrt()
            gram *= torch.outer(scale, scale)
            gram.diagonal().copy_(diagonal)
        return gram


def _cholesky(gram: Tensor) -> Tensor:
    """A larger diagonal still bounds the loss from above, and lets dependent columns be factored."""
    diagonal = gram.diagonal()
    for ridge in np.logspace(-13, 3, 9):
        factor, failed = torch.linalg.cholesky_ex(gram + torch.diag(ridge * diagonal + (diagonal == 0)))
        if not failed:
            break
    lower: Tensor = factor * (diagonal > 0)[:, None]
    return lower
