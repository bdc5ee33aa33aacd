"""A matrix stored column by column in host memory."""

import warnings
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ..util.arrays import Array, ranges, spans
from . import loops, scans

INT32_MAX = 2**31 - 1


@dataclass(frozen=True)
class Columns:
    """Column i has the entries starts[i]:starts[i + 1]. How they are stored is private to the kernels.

    The kernels check nothing. They rely on int64 starts, int32 rows that are in range and ascend
    within each column, and float32 or float64 values. A dense matrix has no rows.
    """

    starts: Array
    _stored_rows: Array | None
    _stored_values: Array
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
        return len(self._stored_values)

    @property
    def lengths(self) -> Array:
        return np.diff(self.starts)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._stored_values.dtype

    @property
    def is_dense(self) -> bool:
        """Whether every entry is stored, zeros included."""
        return self._stored_rows is None

    def take(self, columns: slice | Array) -> "Columns":
        """A view of a range of columns, or a copy of the listed ones."""
        if isinstance(columns, slice):
            starts = self.starts[columns.start : columns.stop + 1]
            entries = slice(starts[0], starts[-1])
            rows = None if self._stored_rows is None else self._stored_rows[entries]
            return Columns(starts - starts[0], rows, self._stored_values[entries], self.height)
        if self._stored_rows is None:
            return Columns.dense(self._stored_values.reshape(self.width, self.height)[columns])
        begins = self.starts[columns]
        starts = np.zeros(len(columns) + 1, np.int64)
        np.cumsum(self.starts[columns + 1] - begins, out=starts[1:])
        rows, values = np.empty(starts[-1], np.int32), np.empty(starts[-1], self._stored_values.dtype)
        loops.gather(begins, self._stored_rows, self._stored_values, starts, rows, values)
        return Columns(starts, rows, values, self.height)

    def row_indices(self) -> Array:
        """The row of every entry, also for a dense matrix."""
        if self._stored_rows is None:
            return np.tile(np.arange(self.height, dtype=np.int32), self.width)
        return self._stored_rows

    def entries(self) -> tuple[Array, Array]:
        """The row and the value of every entry, for a file or a message. Take a few columns first."""
        return self.row_indices(), self._stored_values

    def row_counts(self) -> Array:
        """The stored entries in each row."""
        if self._stored_rows is None:
            return np.full(self.height, self.width, np.int64)
        counts = np.zeros(self.height, np.int64)
        loops.count_rows(self._stored_rows, counts)
        return counts

    def scipy(self) -> Any:
        starts = self.starts.astype(np.int32) if self.nnz <= INT32_MAX else self.starts
        return sp.csc_array((self._stored_values, self.row_indices(), starts), (self.height, self.width))

    def operator(self) -> Any:
        """As a SciPy or NumPy array, with no copy."""
        return self._stored_values.reshape(self.width, self.height).T if self.is_dense else self.scipy()

    def divided(self, divisors: Array) -> "Columns":
        """A copy, with each column divided by its number."""
        return replace(self, _stored_values=self._stored_values / np.repeat(divisors, self.lengths))

    def shifted(self, columns: Array, shifts: Array) -> "Columns":
        """A copy, with a number taken from the stored entries of each listed column."""
        values, lengths = self._stored_values.astype(np.float64), self.lengths[columns]
        values[ranges(self.starts[columns], lengths)] -= np.repeat(shifts, lengths)
        return replace(self, _stored_values=values)

    def with_last_row(self, entry: float) -> "Columns":
        ends = self.starts[1:]
        rows = None if self._stored_rows is None else np.insert(self._stored_rows, ends, self.height)
        starts = self.starts + np.arange(self.width + 1)
        return Columns(starts, rows, np.insert(self._stored_values, ends, entry), self.height + 1)

    def on_rows(self, rows: Array | None, height: int) -> "Columns":
        """The same values, each in the listed row; or, with None, filling every row."""
        return replace(self, _stored_rows=rows, height=height)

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

    def scan(self, span: slice) -> tuple[float, int, int, int]:
        """Of some columns: the sum of squares, the zeros, the largest row, and the rows out of order."""
        starts = self.starts[span.start : span.stop + 1]
        structure = (-1, 0) if self._stored_rows is None else scans.scan_rows(starts, self._stored_rows)
        return *scans.scan_values(self._stored_values[starts[0] : starts[-1]]), *structure

    def first_beyond(self, limit: float) -> tuple[int, int, float] | None:
        """The row, column and value of the first entry that is NaN, or larger in size than `limit`."""
        bad = ~(np.abs(self._stored_values, dtype=np.float64) <= limit)
        if not bad.any():
            return None
        entry = int(bad.argmax())
        column = int(np.searchsorted(self.starts, entry, "right")) - 1
        row = entry - self.starts[column] if self._stored_rows is None else self._stored_rows[entry]
        return int(row), column, float(self._stored_values[entry])

    def checksum(self) -> str:
        return scans.checksum(self.starts, self._stored_rows, self._stored_values)

    def hash_entries(self, column_keys: Array, row_keys: Array) -> int:
        """A sum over the nonzeros, which any storage and any order gives alike."""
        return int(
            scans.hash_entries(self.starts, self._stored_rows, self._stored_values, column_keys, row_keys)
        )

    def transposed(self) -> "Columns":
        if self._stored_rows is None:
            return Columns.dense(self._stored_values.reshape(self.width, self.height).T)
        return Columns.of(self.scipy().tocsr())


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
