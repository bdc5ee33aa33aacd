"""Safe screening: skipping the gradient of columns that provably stay at 0."""

import math

import numpy as np
import torch
from torch import Tensor

from ..kernels.backend import Backend
from ..kernels.contract import Matrix
from ..kernels.lines import Lines
from ..kernels.screening import beyond, distances, raise_bounds
from ..util.arrays import pick, to_numpy
from .terms import largest, nonzero

#: For the rounding of the bounds.
_MARGIN = 1 + 1e-6


class Screen:
    """Keeps an upper bound on each |gradient|, and computes only those whose bound has reached l1.

    When the derivatives move by δ, column i's gradient moves by at most its weighted norm times that of δ
    on its rows. That is small for short columns from the start, and for all of them as the run settles.
    """

    def __init__(self, matrix: Matrix, weights: Tensor, squares: Tensor, backend: Backend) -> None:
        self._matrix, self._weights, self._compiled = matrix, weights, backend.compiled
        self._norms = squares.clamp_min(1e-300).sqrt_()  # the floor is for squares that underflow
        self._root_lengths = backend.tensor(np.sqrt(matrix.lengths, dtype=np.float32))
        self._heaviest = math.sqrt(largest(weights))
        self._derivatives, self._bounds = matrix.zeros(matrix.height), matrix.zeros(matrix.width)
        #: The columns whose gradient was computed for those derivatives (None for all), and that gradient.
        self._known: tuple[Tensor | None, Tensor] = None, self._bounds

    def gradient(self, derivatives: Tensor, x: Tensor, l1: Tensor) -> tuple[Tensor, Tensor]:
        """The columns that are nonzero or have a |gradient| above l1, and their gradient.

        Given the same tensor again, as at the start of a path's next point, it uses what it knows.
        """
        same = derivatives is self._derivatives
        if not same:
            self._move(derivatives, *distances(derivatives, self._derivatives, self._weights, self._compiled))
        doubtful = beyond(self._bounds, l1, x)
        if not same and 3 * len(doubtful) > len(x):  # reading straight through is faster
            g = self._computed(self._matrix)
            self._known, active = (None, g), beyond(torch.abs(g, out=self._bounds), l1, x)
            return active, g.index_select(0, active)
        if same:
            g = self._recalled(doubtful)
        else:
            g = self._computed(self._matrix.take(to_numpy(doubtful)))
            self._known = doubtful, g
        sizes = g.abs()
        self._bounds.index_copy_(0, doubtful, sizes)
        kept = beyond(sizes, pick(l1, doubtful), x.index_select(0, doubtful))
        return doubtful.index_select(0, kept), g.index_select(0, kept)

    def sizes(self, lines: Lines, derivatives: Tensor, euclid: bool, level: Tensor) -> Tensor:
        """For several outputs: bounds on `Lines.sizes` that are exact above `level`. They are no copy."""
        if derivatives is not self._derivatives:
            squares = (derivatives - self._derivatives).square_()
            squares = squares.sum(0, keepdim=True) if euclid else squares
            total = largest(squares @ self._weights.expand(self._matrix.height).contiguous())
            self._move(derivatives, total, math.sqrt(largest(squares)))
        doubtful = nonzero(self._bounds > level)
        sizes = lines.take(to_numpy(doubtful)).sizes(self._weights * derivatives, euclid)
        return self._bounds.index_copy_(0, doubtful, sizes)

    def _move(self, derivatives: Tensor, total: float, farthest: float) -> None:
        """Raise the bounds for a change with this weighted sum of squares, and this largest entry."""
        each, whole = _MARGIN * self._heaviest * farthest, _MARGIN * math.sqrt(total)
        raise_bounds(self._bounds, self._norms, self._root_lengths, each, whole, self._compiled)
        self._derivatives = derivatives

    def _computed(self, matrix: Matrix) -> Tensor:
        if self._weights.ndim:
            return matrix.gradient(self._weights * self._derivatives)
        return matrix.gradient(self._derivatives).mul_(self._weights)

    def _recalled(self, wanted: Tensor) -> Tensor:
        columns, known = self._known
        if columns is None:
            return known.index_select(0, wanted)
        if not len(columns):
            return self._computed(self._matrix.take(to_numpy(wanted)))
        places = torch.searchsorted(columns, wanted).clamp_max_(len(columns) - 1)
        g, new = known.index_select(0, places), nonzero(columns.index_select(0, places) != wanted)
        return g.index_copy_(0, new, self._computed(self._matrix.take(to_numpy(wanted[new]))))
