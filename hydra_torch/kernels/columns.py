"""A matrix stored column by column in host memory."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ..util.arrays import Array, ranges, spans
from . import loops, scans
from .newton.moments import Plain

INT32_MAX = 2**31 - 1


@dataclass(frozen=True)
class Columns:
    """Column i has the entries starts[i]:starts[i + 1]. How they are stored is private to the kernels.

    The kernels check nothing. They rely on int64 starts, int32 rows that are in range and ascend
    within each column, and float32 or float64 values. A dense matrix has no rows, and a sparse one
    whose entries are all 1 needs no values.
    """

    starts: Array
    _stored_rows: Array | None
    _stored_values: Array | None
    height: int

    @classmethod
    def dense(cls, columns: Array) -> "Columns":
        """From an array with one line for each column."""
        width, height = columns.shape
        return cls(np.arange(width + 1) * height, None, np.ascontiguousarray(columns).reshape(-1), height)

    @classmethod
    def of(cls, matrix: Any) -> "Columns":
        """A view of a SciPy CSC matrix, or of the transpose of a CSR one."""
        height = matrix.shape[0 if matrix.format == "csc" else 1]
        rows = matrix.indices.astype(np.int32, copy=False)
        return cls(matrix.indptr.astype(np.int64, copy=False), rows, matrix.data, height)

    @property
    def width(self) -> int:
        return len(self.starts) - 1

    @property
    def nnz(self) -> int:
        return int(self.starts[-1])

    @property
    def lengths(self) -> Array:
        return np.diff(self.starts)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._values.dtype

    @property
    def has_values(self) -> bool:
        """False where every entry is 1, and none is stored."""
        return self._stored_values is not None

    @property
    def _values(self) -> Array:
        """Ones take no memory here either."""
        return (
            np.broadcast_to(np.float32(1), self.nnz) if self._stored_values is None else self._stored_values
        )

    @property
    def is_dense(self) -> bool:
        """Whether every entry is stored, zeros included."""
        return self._stored_rows is None

    def take(self, columns: slice | Array) -> "Columns":
        """A view of a range of columns, or a copy of the listed ones."""
        if isinstance(columns, slice):
            starts = self.starts[columns.start : columns.stop + 1]
            entries = slice(starts[0], starts[-1])
            rows, values = (
                None if a is None else a[entries] for a in (self._stored_rows, self._stored_values)
            )
            return Columns(starts - starts[0], rows, values, self.height)
        if self._stored_rows is None:
            return Columns.dense(self._values.reshape(self.width, self.height)[columns])
        begins = self.starts[columns]
        starts = np.zeros(len(columns) + 1, np.int64)
        np.cumsum(self.starts[columns + 1] - begins, out=starts[1:])
        rows, values = (
            None if a is None else loops.gather(begins, a, starts, np.empty(starts[-1], a.dtype))
            for a in (self._stored_rows, self._stored_values)
        )
        return Columns(starts, rows, values, self.height)

    def row_indices(self) -> Array:
        """The row of every entry, also for a dense matrix."""
        if self._stored_rows is None:
            return np.tile(np.arange(self.height, dtype=np.int32), self.width)
        return self._stored_rows

    def entries(self) -> tuple[Array, Array]:
        """The row and the value of every entry, for a file or a message. Take a few columns first."""
        return self.row_indices(), np.ascontiguousarray(self._values)

    def row_counts(self) -> Array:
        """The stored entries in each row."""
        if self._stored_rows is None:
            return np.full(self.height, self.width, np.int64)
        counts = np.zeros(self.height, np.int64)
        loops.count_rows(self._stored_rows, counts)
        return counts

    def scipy(self) -> Any:
        starts = self.starts.astype(np.int32) if self.nnz <= INT32_MAX else self.starts
        rows, values = self.entries()
        return sp.csc_array((values, rows, starts), (self.height, self.width))

    def operator(self) -> Any:
        """As a SciPy or NumPy array, with no copy."""
        return self._values.reshape(self.width, self.height).T if self.is_dense else self.scipy()

    def plain(self) -> Plain:
        """For the Newton core."""
        rows, values = self._stored_rows, self._stored_values
        found = Plain(height=self.height, width=self.width, dense=rows is None, valued=values is not None)
        found.starts, found.rows = self.starts, np.zeros(1, np.int32) if rows is None else rows
        found.values = np.ones(1) if values is None else values.astype(np.float64, copy=False)
        return found

    def divided(self, divisors: Array) -> "Columns":
        """A copy, with each column divided by its number."""
        return replace(self, _stored_values=self._values / np.repeat(divisors, self.lengths))

    def shifted(self, columns: Array, shifts: Array) -> "Columns":
        """A copy, with a number taken from the stored entries of each listed column."""
        values, lengths = self._values.astype(np.float64), self.lengths[columns]
        values[ranges(self.starts[columns], lengths)] -= np.repeat(shifts, lengths)
        return replace(self, _stored_values=values)

    def mapped(self, operation: np.ufunc, by_row: Array) -> "Columns":
        """A copy, with each stored entry replaced by `operation` of it and its row's number."""
        if self._stored_rows is None:
            return Columns.dense(operation(self._values.reshape(self.width, self.height), by_row))
        values = np.empty(self.nnz)
        for span in spans(self.nnz):
            values[span] = operation(self._values[span], by_row[self._stored_rows[span]])
        return replace(self, _stored_values=values)

    def with_last_row(self, entry: float) -> "Columns":
        ends = self.starts[1:]
        rows = None if self._stored_rows is None else np.insert(self._stored_rows, ends, self.height)
        starts = self.starts + np.arange(self.width + 1)
        values = (
            np.insert(self._values, ends, entry) if self.has_values or rows is None or entry != 1 else None
        )
        return Columns(starts, rows, values, self.height + 1)

    def on_rows(self, rows: Array | None, height: int) -> "Columns":
        """The same values, each in the listed row; or, with None, filling every row."""
        values = np.ascontiguousarray(self._values) if rows is None else self._stored_values
        return Columns(self.starts, rows, values, height)

    def without_values(self) -> "Columns":
        """For a sparse matrix whose entries are all 1."""
        return replace(self, _stored_values=None)

    def renumbered(self, new_row: Array, height: int) -> "Columns":
        """With row j moved to new_row[j]."""
        old, rows = self.row_indices(), np.empty(self.nnz, np.int32)
        for span in spans(self.nnz):
            rows[span] = new_row[old[span]]
        return self.on_rows(rows, height)

    def canonical(self) -> "Columns":
        """A sparse copy, with sorted rows, repeated entries added up, and no zeros."""
        matrix = self.scipy().copy()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return Columns.of(matrix)

    def compressed(self, zeros: int) -> "Columns":
        """A sparse copy of a dense matrix with so many zeros."""
        starts, rows = np.zeros_like(self.starts), np.empty(self.nnz - zeros + 1, np.int32)
        values = np.empty(len(rows), self.dtype)
        loops.compress(self._values.reshape(self.width, self.height), starts, rows, values)
        return Columns(starts, rows[:-1], values[:-1], self.height)

    def without_zeros(self) -> "Columns":
        """Only a dense matrix stores any."""
        return self.canonical() if self.is_dense and self.scan(slice(0, self.width))[1] else self

    def scan(self, span: slice) -> tuple[float, int, int, int, int]:
        """Of some columns: the sum of squares, zeros, ones, largest row, and rows out of order."""
        starts = self.starts[span.start : span.stop + 1]
        structure = (-1, 0) if self._stored_rows is None else scans.scan_rows(starts, self._stored_rows)
        if self._stored_values is None:
            count = int(starts[-1] - starts[0])
            return count, 0, count, *structure
        return *scans.scan_values(self._stored_values[starts[0] : starts[-1]]), *structure

    def first_beyond(self, limit: float) -> tuple[int, int, float] | None:
        """The row, column and value of the first entry that is NaN, or larger in size than `limit`."""
        bad = ~(np.abs(self._values, dtype=np.float64) <= limit)
        if not bad.any():
            return None
        entry = int(bad.argmax())
        column = int(np.searchsorted(self.starts, entry, "right")) - 1
        row = entry - self.starts[column] if self._stored_rows is None else self._stored_rows[entry]
        return int(row), column, float(self._values[entry])

    def _weighted(self, weights: Array) -> Iterator[tuple[Array, Array]]:
        """Each column's values in the rows that have weight, and those weights."""
        for i in range(self.width):
            rows, values = self.take(slice(i, i + 1)).entries()
            own = weights[rows]
            yield values[own > 0].astype(np.float64), own[own > 0]

    def highest(self, weights: Array) -> Array:
        """Each column's largest stored entry in the rows that have weight."""
        return np.array([values.max(initial=-np.inf) for values, _ in self._weighted(weights)])

    def excess(self, levels: Array, weights: Array) -> Array:
        """For each column, the weighted sum of those entries less its level, and their number."""
        each = zip(self._weighted(weights), levels, strict=True)
        return np.array([((values - level) @ own, len(values)) for (values, own), level in each], np.float64)

    def checksum(self) -> str:
        return scans.checksum(self.starts, self._stored_rows, self._stored_values)

    def hash_entries(self, column_keys: Array, row_keys: Array) -> int:
        """A sum over the nonzeros, which any storage and any order gives alike."""
        return int(
            scans.hash_entries(self.starts, self._stored_rows, self._stored_values, column_keys, row_keys)
        )

    def transposed(self) -> "Columns":
        if self._stored_rows is None:
            return Columns.dense(self._values.reshape(self.width, self.height).T)
        starts = np.append(0, np.cumsum(self.row_counts()))
        rows = np.empty(self.nnz, np.int32)
        values = None if self._stored_values is None else np.empty_like(self._stored_values)
        loops.transpose(self.starts, self._stored_rows, self._stored_values, starts[:-1].copy(), rows, values)
        return Columns(starts, rows, values, self.width)

    def some_rows(self, rows: Array) -> "Columns":
        """A copy of the listed rows, which differ. If they do not ascend, nor do those of a column."""
        if self._stored_rows is None:
            return Columns.dense(self._values.reshape(self.width, self.height)[:, rows])
        places = np.full(self.height, -1, np.int32)
        places[rows] = np.arange(len(rows))
        starts = np.zeros(self.width + 1, np.int64)
        loops.count_kept(self.starts, self._stored_rows, places, starts[1:])
        kept = np.empty(np.cumsum(starts, out=starts)[-1], np.int32)
        values = None if self._stored_values is None else np.empty(len(kept), self.dtype)
        loops.keep(self.starts, self._stored_rows, self._stored_values, places, starts, kept, values)
        return Columns(starts, kept, values, len(rows))

    def row_range(self, span: slice) -> "Columns":
        """A copy of some consecutive rows."""
        height = span.stop - span.start
        if self._stored_rows is None:
            return Columns.dense(self._values.reshape(self.width, self.height)[:, span])
        begins, ends = (
            loops.first_from(self.starts[:-1], self.starts[1:], self._stored_rows, row)
            for row in (span.start, span.stop)
        )
        starts = np.append(0, np.cumsum(ends - begins))
        rows = loops.gather(begins, self._stored_rows, starts, np.empty(starts[-1], np.int32))
        rows -= span.start
        values = self._stored_values
        if values is not None:
            values = loops.gather(begins, values, starts, np.empty(starts[-1], values.dtype))
        return Columns(starts, rows, values, height)


@cache
def _silence_sparse_warnings() -> None:
    """torch says once that its sparse tensors are in beta and unchecked. Ours are checked."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.zeros(1, 1).to_sparse_csr()
        torch.sparse_csr_tensor([0, 0], torch.zeros(0, dtype=torch.int64), [], (1, 1))


def sparse_tensor(
    starts: Tensor, indices: Tensor, values: Tensor, shape: tuple[int, int], layout: torch.layout
) -> Tensor:
    """A CSR or CSC tensor. torch wants one index type, so past 2³¹ entries the indices are copied."""
    _silence_sparse_warnings()
    index_type = torch.int32 if len(values) <= INT32_MAX else torch.int64
    return torch.sparse_compressed_tensor(
        starts.to(index_type), indices.to(index_type), values, shape, layout=layout, check_invariants=False
    )
