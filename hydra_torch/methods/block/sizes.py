"""What the cost of a step depends on. Every number is reduced, so all ranks make the same choice."""

import math
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from ...kernels.scans import count_by_digits
from ...placement.columns import ColumnPlacement
from ...problem.base import Problem
from ...util.arrays import Array, to_numpy
from ..network import Network

#: Columns are counted by the number of binary digits in their length.
_CLASSES = 48
#: A copy of so many entries fits on any device.
_SMALL_COPY = 2**20


@dataclass(frozen=True)
class Size:
    """Of some columns: how many there are in each class of length, and their entries."""

    height: float
    counts: Array
    sums: Array

    @classmethod
    def of(cls, height: float, lengths: Array) -> "Size":
        counts, sums = np.zeros((2, _CLASSES))
        count_by_digits(lengths, counts, sums)
        return cls(height, counts, sums)

    def longest(self, count: float) -> "Size":
        """Of so many of the longest columns."""
        longer = np.cumsum(self.counts[::-1])[::-1] - self.counts
        kept = np.clip(count - longer, 0, self.counts)
        return Size(self.height, kept, self.sums * kept / np.maximum(self.counts, 1))

    @property
    def width(self) -> float:
        return float(self.counts.sum())

    @property
    def entries(self) -> float:
        return float(self.sums.sum())

    @property
    def pairs(self) -> float:
        """The pairs of entries that share a row, if the rows are alike."""
        return self.entries * (1 + self.entries / self.height) / 2

    @property
    def gram_entries(self) -> float:
        """The nonzeros of the Gram matrix, if the columns are independent."""
        met = np.minimum(np.outer(self.sums, self.sums) / self.height, np.outer(self.counts, self.counts))
        return self.width + math.fsum(met[met > 0])


@dataclass(frozen=True)
class Setting:
    """The whole matrix, and the ranks that hold it."""

    size: Size
    ranks: int
    #: Whether they are several, and split the rows.
    replicated: bool
    #: The fewest threads of any rank, and whether all have the compiled kernels.
    threads: int = 1
    compiled: bool = True
    #: Under the column split: the shared rows, and the mean number of ranks that touch a row.
    shared_rows: int = 0
    overlap: float = 1.0
    #: Whether some rank stores its part by rows, so that picking out columns reads all of it.
    by_rows: bool = False
    network: Network = field(default_factory=Network)

    def exchange(self, numbers: float) -> float:
        """The seconds for an all-reduce."""
        return self.network.all_reduce(self.ranks, 8 * numbers)

    def affords_copy(self, size: Size) -> bool:
        """Whether these columns may be laid out afresh. On a device, memory is scarce."""
        return self.compiled or size.entries <= max(_SMALL_COPY, self.size.entries / 3)

    @property
    def cores(self) -> int:
        return self.ranks * self.threads


class Ruler:
    """Measures a problem's matrix, and then any of its columns. Every call is collective."""

    def __init__(self, problem: Problem) -> None:
        self._placement = placement = problem.placement
        backend, shared = problem.backend, placement.shared_count
        self._lengths = to_numpy(placement.complete_columns(backend.tensor(problem.matrix.lengths.copy())))
        self._height = max(
            1.0, placement.sum_over_rows(problem.matrix.height - shared * bool(placement.rank))[0]
        )
        threads, uncompiled, by_rows = placement.largest(
            -backend.workers.threads, not backend.compiled, problem.matrix.by_rows
        )
        extra = int((placement.sharers - 1).sum()) if isinstance(placement, ColumnPlacement) else 0
        size = self._reduced(self._lengths, 0.0)[0]
        self.setting = Setting(
            size,
            placement.ranks,
            placement.replicates_columns,
            int(-threads),
            not uncompiled,
            shared,
            1 + extra / self._height,
            bool(by_rows),
        )

    def measure(self, columns: Tensor, extra: float) -> tuple[Size, float]:
        """And the total of `extra`, a sum over columns."""
        return self._reduced(self._lengths[to_numpy(columns)], extra)

    def _reduced(self, lengths: Array, extra: float) -> tuple[Size, float]:
        own = Size.of(self._height, lengths)
        if self._placement.ranks == 1 or self._placement.replicates_columns:
            return own, extra
        extra, *totals = self._placement.sum_over_columns(extra, *own.counts, *own.sums)
        return Size(self._height, *np.reshape(totals, (2, _CLASSES))), extra
