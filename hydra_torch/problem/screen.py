"""Safe screening: skipping the gradient of columns that provably stay at 0."""

import math

import torch
from torch import Tensor

from ..kernels.contract import Matrix
from ..util.arrays import pick, to_numpy
from .terms import beyond, largest


class Screen:
    """Keeps an upper bound on each |gradient|, and computes only those whose bound has reached l1.

    When the derivatives move by δ, column i's gradient moves by at most its weighted norm times that of δ
    on its rows. That is small for short columns from the start, and for all of them as the run settles.
    """

    def __init__(self, matrix: Matrix, weights: Tensor, squares: Tensor, lengths: Tensor) -> None:
        self._matrix, self._weights = matrix, weights
        self._norms = squares.clamp_min(1e-300).sqrt_()  # the floor is for squares that underflow
        self._root_lengths, self._scratch = lengths.float().sqrt_(), matrix.zeros(matrix.width)
        self._heaviest = math.sqrt(largest(weights))
        self._derivatives, self._bounds = matrix.zeros(matrix.height), matrix.zeros(matrix.width)

    def gradient(self, derivatives: Tensor, x: Tensor, l1: Tensor) -> tuple[Tensor, Tensor]:
        """The columns that are nonzero or have a |gradient| above l1, and their gradient."""
        change = (derivatives - self._derivatives).abs_()
        whole, each = math.sqrt((self._weights * change) @ change), self._heaviest * largest(change)
        drift = self._scratch.copy_(self._root_lengths).mul_(each).clamp_max_(whole)
        self._bounds.addcmul_(self._norms, drift, value=1 + 1e-6)
        self._derivatives, u = derivatives, self._weights * derivatives
        doubtful = beyond(self._bounds, l1, x)
        if 3 * len(doubtful) > len(x):  # reading straight through is faster
            g = self._matrix.gradient(u)
            active = beyond(torch.abs(g, out=self._bounds), l1, x)
            return active, g.index_select(0, active)
        g = self._matrix.take(to_numpy(doubtful)).gradient(u)
        sizes = g.abs()
        self._bounds.index_copy_(0, doubtful, sizes)
        kept = beyond(sizes, pick(l1, doubtful), x.index_select(0, doubtful))
        return doubtful.index_select(0, kept), g.index_select(0, kept)
