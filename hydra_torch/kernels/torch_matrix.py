"""The torch kernel set: vectorised ops on any device.

Column bounds are also kept on the host, so that no size is ever read back from the device.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ..util.arrays import Array, pick, to_numpy, to_tensor
from ..util.lazy import lazy
from .batches import BatchSweeper
from .columns import Columns, coordinate_tensor, sparse_tensor
from .contract import Matrix, Quadratic, Sweeper
from .workers import even_cuts

#: Temporary float64 values and expanded indices are made for about this many entries at a time.
_CHUNK = 2**22
#: A copy laid out for both products takes 24 bytes an entry. It may have this many, or 1/8 of the matrix.
_SMALL_COPY = 2**23


class TorchMatrix(Matrix):
    def __init__(self, starts: Array, rows: Tensor | None, values: Tensor, height: int) -> None:
        self.starts, self._stored_rows, self._stored_values = starts, rows, values
        self.height, self.width, self.nnz, self.device = height, len(starts) - 1, len(values), values.device

    @classmethod
    def on(cls, device: torch.device, columns: Columns) -> "TorchMatrix":
        rows = None if columns._stored_rows is None else to_tensor(columns._stored_rows, device)
        ones = torch.ones(1, device=device).expand(columns.nnz)
        values = ones if columns._stored_values is None else to_tensor(columns._stored_values, device)
        return cls(columns.starts, rows, values, columns.height)

    @property
    def lengths(self) -> Array:
        return np.diff(self.starts)

    def _host(self) -> Columns:
        rows = None if self._stored_rows is None else to_numpy(self._stored_rows)
        return Columns(self.starts, rows, to_numpy(self._stored_values.contiguous()), self.height)

    def like(self, columns: Columns) -> Matrix:
        return TorchMatrix.on(self.device, columns)

    def take(self, columns: Array, reuse: bool = False) -> Matrix:
        begins = self.starts[columns]
        starts = np.append(0, np.cumsum(self.starts[columns + 1] - begins))
        if self._stored_rows is None:
            lines = self._stored_values.view(self.width, self.height).index_select(
                0, to_tensor(columns, self.device)
            )
            return TorchMatrix(starts, None, lines.view(-1), self.height)
        entries = self._repeat(to_tensor(begins - starts[:-1], self.device), starts)
        entries += torch.arange(len(entries), device=self.device)
        kind = _TwoWayMatrix if reuse and len(entries) <= max(_SMALL_COPY, self.nnz // 8) else TorchMatrix
        return kind(
            starts,
            self._stored_rows.index_select(0, entries),
            self._stored_values.index_select(0, entries),
            self.height,
        )

    def _repeat(self, per_column: Tensor, starts: Array) -> Tensor:
        return per_column.index_select(0, self._column_of_entry(starts))

    def _column_of_entry(self, starts: Array) -> Tensor:
        """repeat_interleave would wake every CPU thread for the smallest input."""
        later = to_tensor(starts[1:-1], self.device)
        marks = torch.zeros(int(starts[-1]) + 1, dtype=torch.int64, device=self.device)
        return marks.index_add_(0, later, torch.ones_like(later)).cumsum_(0)[:-1]

    def _chunks(self) -> Iterator[tuple[slice, Array, Tensor | None, Tensor]]:
        """Ranges of columns, with their starts, rows and float64 values."""
        cuts = even_cuts(self.starts, 1 + self.nnz // _CHUNK) if self.nnz > _CHUNK else [0, self.width]
        for span in map(slice, cuts, cuts[1:]):
            starts = self.starts[span.start : span.stop + 1]
            entries = slice(int(starts[0]), int(starts[-1]))
            values = self._stored_values[entries].double()
            if self._stored_rows is None:
                yield span, starts, None, values.view(len(starts) - 1, self.height)
            else:
                yield span, starts - starts[0], self._stored_rows[entries], values

    def _column_sums(self, vector: Tensor, squared: bool) -> Tensor:
        out = self.zeros(self.width)
        for span, starts, rows, values in self._chunks():
            if squared:
                values = values.square()
            if rows is None:
                out[span] = values @ vector
            else:
                out[span].index_add_(0, self._column_of_entry(starts), values * vector.index_select(0, rows))
        return out

    def gradient(self, u: Tensor) -> Tensor:
        return self._column_sums(u, squared=False)

    def squares(self, weights: Tensor) -> Tensor:
        return self._column_sums(weights.expand(self.height).contiguous(), squared=True)

    def add(self, h: Tensor, out: Tensor, weights: Tensor | None = None) -> None:
        for span, starts, rows, values in self._chunks():
            if rows is None:
                _add_weighted(out, h[span] @ values, weights)
                continue
            changes = values * self._repeat(h[span], starts)
            if weights is not None:
                changes *= weights.index_select(0, rows) if weights.ndim else weights
            out.index_add_(0, rows, changes)

    def row_squares(self, weights: Tensor) -> Tensor:
        out, weights = self.zeros(self.height), weights.expand(self.width)
        for span, starts, rows, values in self._chunks():
            if rows is None:
                out += weights[span] @ values.square()
            else:
                out.index_add_(0, rows, values.square() * self._repeat(weights[span], starts))
        return out

    @lazy
    def _by_row(self) -> tuple[Array, Tensor, Tensor, Tensor]:
        """Where each row's entries begin, and their rows, columns and values in that order."""
        rows = (
            self.touched_rows() if self._stored_rows is not None else self.touched_rows().repeat(self.width)
        )
        rows, order = rows.sort(stable=True)
        starts = torch.searchsorted(rows, torch.arange(self.height + 1, device=self.device))
        return to_numpy(starts), rows, self._column_of_entry(self.starts)[order], self._stored_values[order]

    def _entries_in(self, span: slice) -> tuple[Tensor, Tensor, Tensor]:
        starts, rows, columns, values = self._by_row
        entries = slice(int(starts[span.start]), int(starts[span.stop]))
        return rows[entries] - span.start, columns[entries], values[entries].double()

    def slab(self, rows: slice) -> Tensor:
        if self._stored_rows is None:
            return self._stored_values.view(self.width, self.height)[:, rows].double()
        places, columns, values = self._entries_in(rows)
        return values.new_zeros(self.width, rows.stop - rows.start).index_put_((columns, places), values)

    def sparse_gram(self, weights: Tensor, first: int) -> Any:
        rows, columns, values = self._entries_in(slice(0, self.height))
        shape, new = (self.height, self.width), columns >= first
        right = coordinate_tensor(rows, columns, values * pick(weights, rows), shape)
        left = coordinate_tensor(
            columns[new] - first, rows[new], values[new], (self.width - first, self.height)
        )
        lines = torch.sparse.mm(left, right).coalesce()
        (line, place), sums = to_numpy(lines.indices()), to_numpy(lines.values())
        lower = place <= line + first
        return sp.csr_array((sums[lower], (line[lower], place[lower])), (self.width - first, self.width))

    def touched_rows(self) -> Tensor:
        return (
            torch.arange(self.height, device=self.device)
            if self._stored_rows is None
            else self._stored_rows.long()
        )

    def sweeper(self, model: Quadratic) -> Sweeper:
        return BatchSweeper(self, model)


class _TwoWayMatrix(TorchMatrix):
    """Sparse columns that are used many times, and so are kept by rows as well."""

    @lazy
    def _transpose(self) -> Tensor:
        assert self._stored_rows is not None
        starts, shape = to_tensor(self.starts, self.device), (self.width, self.height)
        return sparse_tensor(
            starts, self._stored_rows, self._stored_values.double().contiguous(), shape, torch.sparse_csr
        )

    @lazy
    def _by_rows(self) -> Tensor:
        assert self._stored_rows is not None
        if self.device.type != "cpu":
            return self._transpose.t().to_sparse_csr()
        # On the CPU, a counting sort is many times faster than torch's conversion.
        turned = self._host().transposed()
        starts, columns, values = map(to_tensor, (turned.starts, *turned.entries()))
        return sparse_tensor(starts, columns, values.double(), (self.height, self.width), torch.sparse_csr)

    def gradient(self, u: Tensor) -> Tensor:
        return self._transpose @ u if self.nnz else self.zeros(self.width)

    def add(self, h: Tensor, out: Tensor, weights: Tensor | None = None) -> None:
        if self.nnz:
            _add_weighted(out, self._by_rows @ h, weights)


def _add_weighted(out: Tensor, change: Tensor, weights: Tensor | None) -> None:
    if weights is None:
        out += change
    else:
        out.addcmul_(change, weights)
