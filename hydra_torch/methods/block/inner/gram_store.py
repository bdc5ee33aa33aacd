"""A Gram matrix that is summed over the ranks' rows, kept on the leader, and extended by new columns."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ....kernels import descents
from ....kernels.gram import dense_gram
from ....kernels.workers import Workers
from ....util.arrays import Array, to_numpy
from .over_rows import Block


class GramStore:
    """AᵀWA for some columns of one matrix, with one set of weights."""

    def __init__(self, block: Block, weights: Tensor, dense: bool, workers: Workers, stride: int) -> None:
        self.matrix, self.placement, self.weights = block.matrix, block.placement, weights
        self.dense, self._workers, self._stride = dense, workers, stride
        self.columns = np.zeros(0, np.int64)
        #: On the leader: the lower triangle, Aᵀweights, and the sum of the weights.
        self._lower: Any = np.zeros((0, 0)) if dense else sp.csr_array((0, 0))
        self._mass, self.total = np.zeros(0), 0.0

    def lacks(self, columns: Array) -> Array:
        return columns[~np.isin(columns, self.columns, assume_unique=True)]

    def extend(self, columns: Array, centred: bool) -> bool:
        """Collective. Take in these columns, with their mass if `centred`. Says whether any was new."""
        new, first = self.lacks(columns), len(self.columns)
        if not len(new):
            return False
        self.columns = np.concatenate([self.columns, new])
        matrix, width = self.matrix.take(self.columns), len(self.columns)
        if self.dense:
            sums = dense_gram(matrix, self.weights, first, self._workers, self._stride)
            if self.placement.ranks > 1:
                used = torch.ones_like(sums, dtype=torch.bool).tril_(first)
                used[:, -1] = True
                sums[used] = self.placement.add_up(sums[used])
            lines, extras = to_numpy(sums[:-1, :-1]), to_numpy(sums[:, -1])
        else:
            extras = np.zeros(len(new) + 1)
            if centred:
                extras[:-1] = to_numpy(self.matrix.take(new).mass(self.weights))
                extras[-1] = self.weights.expand(matrix.height).sum()
            lines, extras = self.placement.sum_on_leader(matrix.sparse_gram(self.weights, first), extras)
        if self.placement.rank == 0:
            self._mass, self.total = np.concatenate([self._mass, extras[:-1]]), float(extras[-1])
            if first and self.dense:
                lines = np.concatenate([np.pad(self._lower, ((0, 0), (0, width - first))), lines])
            elif first:
                self._lower.resize(first, width)
                lines = sp.vstack([self._lower, lines], "csr")
            self._lower = lines
        return True

    def take(self, columns: Array) -> tuple[Any, Array]:
        """On the leader: the symmetric matrix of some columns, as an array or CSR; and their mass."""
        order = np.argsort(self.columns)
        places = order[np.searchsorted(self.columns, columns, sorter=order)]
        if self.dense:
            return descents.mirrored_dense(np.ascontiguousarray(self._lower), places), self._mass[places]
        slots = np.full(len(self.columns), -1, np.int32)
        slots[places] = np.arange(len(places))
        lower = self._lower
        arrays = descents.mirrored(
            lower.indptr.astype(np.int64),
            lower.indices.astype(np.int32, copy=False),
            lower.data,
            slots,
            len(places),
        )
        return sp.csr_array(arrays, (len(places), len(places))), self._mass[places]
