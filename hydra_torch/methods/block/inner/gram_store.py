"""A Gram matrix that is summed over the ranks' rows, kept on the leader, and extended by new columns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ....kernels import descents
from ....kernels.contract import Matrix, triangle
from ....kernels.gram import dense_gram
from ....kernels.workers import Workers
from ....util.arrays import Array, to_numpy, to_tensor
from .over_rows import Block

#: Rounding to float32 changes the eigenvalues by less than this share of the diagonal.
_ROUGH_RIDGE = 1e-5
#: Columns that are not in use are dropped once the passes would read this much more for them.
_MOST_SPARE = 1.3


@dataclass(frozen=True)
class Lines:
    """A symmetric matrix, as an array or CSR, and Aᵀweights. It is not centred."""

    gram: Any
    mass: Array
    #: Where the columns lie in a rough array, which has others too and must not be written to.
    slots: Array | None = None


class GramStore(ABC):
    """AᵀWA for some columns of one matrix, with one set of weights."""

    def __init__(self, block: Block, weights: Tensor) -> None:
        self.matrix, self.placement, self.weights = block.matrix, block.placement, weights
        self.columns = np.zeros(0, np.int64)
        #: On the leader: Aᵀweights, and the sum of the weights.
        self._mass, self.total = np.zeros(0), 0.0

    def lacks(self, columns: Array) -> Array:
        return columns[~np.isin(columns, self.columns, assume_unique=True)]

    def extend(self, columns: Array, centred: bool) -> bool:
        """Collective. Take in these columns, with their mass if `centred`. Says whether any was new."""
        new, first = self.lacks(columns), len(self.columns)
        if len(new):
            self.columns = np.concatenate([self.columns, new])
            extras = self._add_lines(self.matrix.take(self.columns), first, centred)
            self._mass, self.total = np.concatenate([self._mass, extras[:-1]]), float(extras[-1])
        return bool(len(new))

    def _extras(self, first: int, centred: bool) -> Array:
        """This rank's part of the new columns' mass, and of the sum of the weights."""
        extras = np.zeros(len(self.columns) - first + 1)
        if centred:
            extras[:-1] = to_numpy(self.matrix.take(self.columns[first:]).mass(self.weights))
            extras[-1] = self.weights.expand(self.matrix.height).sum()
        return extras

    def _places(self, columns: Array) -> Array:
        order = np.argsort(self.columns)
        return order[np.searchsorted(self.columns, columns, sorter=order)]

    @abstractmethod
    def _add_lines(self, matrix: Matrix, first: int, centred: bool) -> Array:
        """Collective. Returns the sum of `_extras`, at least on the leader."""

    @abstractmethod
    def take(self, columns: Array) -> Lines:
        """On the leader."""

    @abstractmethod
    def nonzeros(self) -> float:
        """On the leader: about how many it has."""


class SparseStore(GramStore):
    def __init__(self, block: Block, weights: Tensor) -> None:
        super().__init__(block, weights)
        self._lower: Any = sp.csr_array((0, 0))

    def _add_lines(self, matrix: Matrix, first: int, centred: bool) -> Array:
        own = matrix.sparse_gram(self.weights, first), self._extras(first, centred)
        lines, extras = self.placement.sum_on_leader(*own)
        if self.placement.rank == 0:
            self._lower.resize(first, matrix.width)
            self._lower = sp.vstack([self._lower, lines], "csr") if first else lines
        return extras

    def take(self, columns: Array) -> Lines:
        places, slots, lower = self._places(columns), np.full(len(self.columns), -1, np.int32), self._lower
        slots[places] = np.arange(len(places))
        starts, found = lower.indptr.astype(np.int64), lower.indices.astype(np.int32, copy=False)
        arrays = descents.mirrored(starts, found, lower.data, slots, len(places))
        return Lines(sp.csr_array(arrays, (len(places), len(places))), self._mass[places])

    def nonzeros(self) -> float:
        return float(2 * self._lower.nnz)


class DenseStore(GramStore):
    """It is built from slabs of every `stride`-th row, or with a stride of 0 from pairs of entries.

    A rough one is float32, which halves what a pass has to read, and is lent out instead of copied.
    """

    def __init__(self, block: Block, weights: Tensor, workers: Workers, stride: int, rough: bool) -> None:
        super().__init__(block, weights)
        self._workers, self._stride, self.rough = workers, stride, rough
        self._square = np.zeros((0, 0), np.float32 if rough else np.float64)

    def extend(self, columns: Array, centred: bool) -> bool:
        used = np.isin(self.columns, columns, assume_unique=True)
        if self.rough and len(self.columns) + len(columns) - used.sum() > _MOST_SPARE * len(columns):
            kept = np.flatnonzero(used)
            self.columns, self._mass = self.columns[kept], self._mass[kept]
            if self.placement.rank == 0:
                self._square = self._picked(kept, _with_room(len(columns)))
        return super().extend(columns, centred)

    def _add_lines(self, matrix: Matrix, first: int, centred: bool) -> Array:
        if self._stride:
            dtype = torch.float32 if self.rough else torch.float64
            sums = to_numpy(dense_gram(matrix, self.weights, first, self._workers, self._stride, dtype))
            packed = np.concatenate([line[: first + i + 1] for i, line in enumerate(sums[:-1])])
            extras = self._extras(first, centred) if self.rough else sums[:, -1].copy()
        else:
            packed, extras = (
                matrix.packed_gram(self.weights, first, self._square.dtype),
                self._extras(first, centred),
            )
        if self.placement.ranks > 1:
            self.placement.add_up(to_tensor(packed))
            if centred:
                self.placement.add_up(to_tensor(extras))
        if self.placement.rank == 0:
            self._unpack(packed, first, matrix.width)
        return extras

    def _unpack(self, packed: Array, first: int, width: int) -> None:
        if width > len(self._square):
            self._square = self._picked(np.arange(first), _with_room(width))
        parts = self._workers.parts(len(packed))
        cuts = np.sqrt(np.linspace(first**2, width**2, parts + 1)).round().astype(int).tolist()

        def unpack(part: int) -> None:
            own = packed[triangle(cuts[part]) - triangle(first) :]
            descents.unpack_lines(own, cuts[part], cuts[part + 1], self._square)

        self._workers.map(unpack, parts)
        if self.rough:
            self._square[range(first, width), range(first, width)] *= 1 + _ROUGH_RIDGE

    def _picked(self, places: Array, size: int) -> Array:
        """Some lines and places, in the corner of a new square."""
        out, parts = np.empty((size, size), self._square.dtype), self._workers.parts(len(places) ** 2)
        cuts = [len(places) * part // parts for part in range(parts + 1)]
        self._workers.each(
            lambda lines: descents.pick_lines(self._square, places[lines], places, out[lines.start :]),
            list(map(slice, cuts, cuts[1:])),
        )
        return out

    def take(self, columns: Array) -> Lines:
        places, width = self._places(columns), len(self.columns)
        if self.rough:
            return Lines(self._square[:width, :width], self._mass[places], places)
        return Lines(self._picked(places, len(places)), self._mass[places])

    def nonzeros(self) -> float:
        width = len(self.columns)
        sample = self._square[: width : 1 + width // 64, :width]
        return np.count_nonzero(sample) * width / max(1, len(sample))


def _with_room(width: int) -> int:
    """Lines that lie a power of two apart would evict each other from the cache."""
    return (width + width // 8) // 32 * 32 + 48
