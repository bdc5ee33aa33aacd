"""Sparse columns in torch ops."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..util.arrays import Array, pick, to_tensor
from ..util.lazy import lazy
from .columns import INT32_MAX, sparse_tensor
from .contract import Matrix
from .numba_matrix import NumbaMatrix
from .torch_matrix import TorchMatrix, add_weighted, copy_entries, piece_entries

#: Picking out an entry costs as much as so many in a product with the whole matrix.
_PICKING = 6
#: After so many products on the CPU, a copy by rows is worth making.
_SCATTERS = 2


@dataclass(frozen=True)
class _Entries:
    """`values` is None where all are 1."""

    rows: Tensor
    values: Tensor | None

    def __getitem__(self, index: slice | Tensor) -> "_Entries":
        rows, values = (
            part if part is None else part[index] if isinstance(index, slice) else part.index_select(0, index)
            for part in (self.rows, self.values)
        )
        assert rows is not None
        return _Entries(rows, values)

    def floats(self, squared: bool = False) -> Tensor:
        if self.values is None:
            return torch.ones_like(self.rows, dtype=torch.float64)
        return self.values.double().square() if squared else self.values.double()


@dataclass(frozen=True)
class _Piece:
    """Some neighbouring columns."""

    span: slice
    #: Where each column begins, if all are laid end to end; and how many entries that makes.
    starts: Tensor
    nnz: int
    #: Where they are stored: in one run, or each column so far from where `starts` would put it.
    place: slice | Tensor

    def each_entry(self, by_column: Tensor) -> Tensor:
        """repeat_interleave would wake every CPU thread for the smallest input."""
        later, marks = self.starts[1:-1], self.starts.new_zeros(self.nnz + 1)
        marks.index_add_(0, later, torch.ones_like(later))
        return by_column.index_select(0, marks.cumsum_(0)[:-1])

    def of(self, stored: _Entries) -> _Entries:
        if isinstance(self.place, slice):
            return stored[self.place]
        index = self.each_entry(self.place)
        return stored[index.add_(torch.arange(self.nnz, dtype=index.dtype, device=index.device))]


class SparseTorchMatrix(TorchMatrix):
    """Column i begins at begins[i] in `stored`, which may hold other columns too."""

    def __init__(
        self, host: NumbaMatrix, stored: _Entries, begins: Array, whole: "Self | None" = None
    ) -> None:
        super().__init__(host, stored.rows.device)
        self._stored, self._begins, self._whole = stored, begins, whole
        #: Whether it may keep a copy by rows, and the products that have been made without one.
        self._may_turn, self._scatters = False, 0

    @classmethod
    def of(cls, host: NumbaMatrix, device: torch.device) -> "SparseTorchMatrix":
        rows, values = host.columns.row_indices(), host.columns._stored_values
        stored = _Entries(to_tensor(rows, device), None if values is None else to_tensor(values, device))
        matrix = cls(host, stored, host.begins)
        matrix._may_turn = 2 * host.nnz <= copy_entries(host.nnz, device)
        return matrix

    def take(self, columns: Array, reuse: bool = False) -> Matrix:
        if len(columns) == self.width and self.host.chosen is None and (np.diff(columns) == 1).all():
            return self
        some = SparseTorchMatrix(
            self._some(columns), self._stored, self._begins[columns], self._whole or self
        )
        room = copy_entries(self.host.columns.nnz, self.device)
        if some.nnz <= (room if reuse else piece_entries(0)) and not some._in_one_run:
            some = some._copied()
        some._may_turn = reuse and 2 * (self.nnz if some._stored is self._stored else some.nnz) <= room
        some._scatters = _SCATTERS
        return some

    @lazy
    def _starts(self) -> Array:
        return (
            np.append(0, np.cumsum(self.lengths))
            if self.host.chosen is not None
            else self.host.columns.starts
        )

    @lazy
    def _in_one_run(self) -> bool:
        return self.host.chosen is None or not np.diff(self._begins - self._starts[:-1]).any()

    def _copied(self) -> "SparseTorchMatrix":
        stored, pieces = self._stored, self._pieces
        if len(pieces) == 1:
            copy = SparseTorchMatrix(self.host, pieces[0].of(stored), self._starts[:-1], self._whole)
            copy._pieces = [replace(pieces[0], place=slice(0, self.nnz))]
        else:
            rows = stored.rows.new_empty(self.nnz)
            values = None if stored.values is None else stored.values.new_empty(self.nnz)
            for piece in pieces:
                own, at = piece.of(stored), slice(*self._starts[[piece.span.start, piece.span.stop]].tolist())
                rows[at] = own.rows
                if values is not None and own.values is not None:
                    values[at] = own.values
            copy = SparseTorchMatrix(self.host, _Entries(rows, values), self._starts[:-1], self._whole)
        copy._starts, copy._in_one_run = self._starts, True
        return copy

    def _cut(self, size: int) -> list[_Piece]:
        starts, pieces = self._starts, []
        inner = np.searchsorted(starts, np.arange(size, self.nnz, size)).tolist()
        cuts = sorted({0, *inner, self.width})
        for span in map(slice, cuts, cuts[1:]):
            own = starts[span.start : span.stop + 1] - starts[span.start]
            begins, nnz = self._begins[span], int(own[-1])
            place: slice | Tensor = slice(int(begins[0]), int(begins[0]) + nnz)
            if not self._in_one_run:
                index_type = np.int32 if len(self._stored.rows) <= INT32_MAX else np.int64
                place = to_tensor((begins - own[:-1]).astype(index_type), self.device)
            if nnz:
                pieces.append(_Piece(span, to_tensor(own.astype(np.int32), self.device), nnz, place))
        return pieces

    @lazy
    def _pieces(self) -> list[_Piece]:
        return self._cut(piece_entries(self.host.columns.nnz))

    def _each_piece(self) -> Iterator[tuple[_Piece, _Entries]]:
        return ((piece, piece.of(self._stored)) for piece in self._pieces)

    def _lines(self, piece: _Piece, entries: _Entries, squared: bool = False) -> Tensor:
        shape = len(piece.starts) - 1, self.height
        return sparse_tensor(piece.starts, entries.rows, entries.floats(squared), shape, torch.sparse_csr)

    @lazy
    def _transpose(self) -> Tensor | None:
        """As one sparse tensor, where that needs no copy."""
        values = self._stored.values
        if (
            values is None
            or values.dtype != torch.float64
            or not (self._in_one_run and 0 < self.nnz <= INT32_MAX)
        ):
            return None
        (piece,) = (
            self._pieces if len(self._pieces) == 1 and self.nnz <= piece_entries(0) else self._cut(self.nnz)
        )
        return self._lines(piece, piece.of(self._stored)) if len(piece.starts) > self.width else None

    def _column_sums(self, vector: Tensor, squared: bool) -> Tensor:
        out = self.zeros(self.width)
        for piece, entries in self._each_piece():
            out[piece.span] = self._lines(piece, entries, squared) @ vector
        return out

    @lazy
    def _chosen(self) -> Tensor:
        assert self.host.chosen is not None
        return to_tensor(self.host.chosen, self.device)

    def gradient(self, u: Tensor) -> Tensor:
        if self._whole is not None and _PICKING * self.nnz > self._whole.nnz and not self._in_one_run:
            return self._whole.gradient(u).index_select(0, self._chosen)
        return self._column_sums(u, False) if self._transpose is None else self._transpose @ u

    def squares(self, weights: Tensor) -> Tensor:
        return self._column_sums(weights.expand(self.height).contiguous(), squared=True)

    @lazy
    def _by_rows(self) -> Tensor:
        """A counting sort is many times faster than torch's conversion."""
        turned = self._host().transposed()
        starts, columns, values = map(to_tensor, (turned.starts, *turned.entries()))
        return sparse_tensor(starts, columns, values.double(), (self.height, self.width), torch.sparse_csr)

    def add(self, h: Tensor, out: Tensor, weights: Tensor | None = None) -> None:
        # Other devices scatter as fast as they gather.
        self._scatters += 1
        if self._may_turn and self.device.type == "cpu" and self._scatters > _SCATTERS and self.nnz:
            add_weighted(out, self._by_rows @ h, weights)
            return
        if weights is not None and not weights.ndim:
            h, weights = h * weights, None
        for piece, entries in self._each_piece():
            changes = piece.each_entry(h[piece.span])
            if entries.values is not None:
                changes *= entries.values
            out.index_add_(
                0, entries.rows, changes if weights is None else changes.mul_(pick(weights, entries.rows))
            )

    def hessian(self, weights: Tensor, rough: bool = False) -> Callable[[Tensor], Tensor]:
        self._scatters += _SCATTERS
        return super().hessian(weights)

    def row_squares(self, weights: Tensor) -> Tensor:
        out, weights = self.zeros(self.height), weights.expand(self.width)
        for piece, entries in self._each_piece():
            out.index_add_(0, entries.rows, piece.each_entry(weights[piece.span]).mul_(entries.floats(True)))
        return out

    def slab(self, rows: slice) -> Tensor:
        """The host finds a column's part by bisection. The device would have to sort all entries."""
        return self.host.slab(rows).to(self.device)

    def touched_rows(self) -> Tensor:
        return torch.cat([self._stored.rows[:0], *(entries.rows for _, entries in self._each_piece())]).long()
