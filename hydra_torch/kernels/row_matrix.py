"""A matrix that is stored by rows, on either kernel set. It is never turned round as a whole."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from ..util.arrays import Array, to_tensor
from ..util.lazy import lazy
from .columns import Columns
from .contract import Matrix, Quadratic, Sweeper
from .numba_matrix import NumbaMatrix, affords_copy, by_strip, spread, strip_spans, value_type
from .rows import Rows
from .strips import Strip


class RowMatrix(Matrix):
    """Some columns of the transpose of `turned`. Taking columns saves no work until they are laid out."""

    by_rows = True

    def __init__(
        self, rows: Rows, turned: Matrix, chosen: Array | None = None, lengths: Array | None = None
    ) -> None:
        self.rows, self.turned, self.chosen = rows, turned, chosen
        self._lengths = rows.lengths if lengths is None else lengths
        self.height, self.width, self.device = rows.height, len(self._lengths), turned.device
        self.nnz = int(self._lengths.sum())

    @property
    def lengths(self) -> Array:
        return self._lengths

    def zeros(self, length: int) -> Tensor:
        return self.turned.zeros(length)

    def _host(self) -> Columns:
        return self.rows.turned.transposed() if self.chosen is None else self.rows.take(self.chosen)

    def like(self, columns: Columns) -> Matrix:
        return self.turned.like(columns)

    def take(self, columns: Array, reuse: bool = False) -> Matrix:
        chosen = columns if self.chosen is None else self.chosen[columns]
        return type(self)(self.rows, self.turned, chosen, self._lengths[columns])

    @lazy
    def _index(self) -> Tensor | None:
        return None if self.chosen is None else to_tensor(self.chosen, self.device)

    def _picked(self, every: Tensor) -> Tensor:
        return every if self._index is None else every.index_select(0, self._index)

    def _widened(self, h: Tensor) -> Tensor:
        return h if self._index is None else self.zeros(self.rows.width).index_copy_(0, self._index, h)

    def gradient(self, u: Tensor) -> Tensor:
        return self._picked(self.turned.product(u))

    def squares(self, weights: Tensor) -> Tensor:
        return self._picked(self.turned.row_squares(weights))

    def row_squares(self, weights: Tensor) -> Tensor:
        return self.turned.squares(self._widened(weights.expand(self.width).contiguous()))

    def product(self, x: Tensor) -> Tensor:
        return self.turned.gradient(self._widened(x))

    def add(self, h: Tensor, out: Tensor, weights: Tensor | None = None) -> None:
        out += self.product(h) if weights is None else self.product(h).mul_(weights)

    def touched_rows(self) -> Tensor:
        return self.by_columns().touched_rows()

    def sweeper(self, model: Quadratic) -> Sweeper:
        return self.by_columns().sweeper(model)

    def slab(self, rows: slice) -> Tensor:
        some = Rows(self.rows.turned.take(rows))
        if some.turned.is_dense:
            lines = some.turned.operator()
            return (
                to_tensor(lines.T if self.chosen is None else lines.T[:, self.chosen], self.device).double().T
            )
        return self.like(self._columns_of(some)).slab(slice(0, some.height))

    def _columns_of(self, some: Rows) -> Columns:
        return some.turned.transposed() if self.chosen is None else some.take(self.chosen)

    def sparse_gram(self, weights: Tensor, first: int) -> Any:
        total = sp.csr_array((self.width - first, self.width))
        for span in strip_spans(self.height, self.nnz):
            lines = self._gram_of(span, weights, first)
            total = total + lines if span.start else lines
        return total

    def _gram_of(self, span: slice, weights: Tensor, first: int) -> Any:
        block = self.like(self._columns_of(Rows(self.rows.turned.take(span))))
        return block.sparse_gram(weights[span] if weights.ndim else weights, first)


class SparseNumbaRowMatrix(RowMatrix):
    """Its rows are strips already, or become so by leaving entries out."""

    turned: NumbaMatrix
    _copy: tuple[bool, Strip] | None = None

    def _strip(self, span: slice, rough: bool) -> Strip:
        stored, chosen = self.rows.turned, np.arange(self.width) if self.chosen is None else self.chosen
        return Strip.of_rows(stored, chosen, span, value_type(stored, rough), self.turned.workers)

    def _gram_of(self, span: slice, weights: Tensor, first: int) -> Any:
        strip, (factors, scale) = self._strip(span, False), spread(weights)
        return strip.gram(strip.columns(), factors, first) * scale

    def hessian(self, weights: Tensor, rough: bool = False) -> Callable[[Tensor], Tensor]:
        stored = self.rows.turned
        if affords_copy(stored, self.nnz, self.width, rough, 1 / 8):
            if self._copy is None or self._copy[0] != rough:
                self._copy = rough, self._strip(slice(0, self.height), rough)
            return by_strip(self._copy[1], weights)
        whole = Strip(
            0, stored.starts, stored.row_indices(), stored._stored_values, stored.height, self.turned.workers
        )
        times = by_strip(whole, weights)
        return lambda h: self._picked(times(self._widened(h)))
