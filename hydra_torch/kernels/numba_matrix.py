"""The Numba kernel set: compiled loops on views of CPU tensors."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ..util.arrays import Array, ranges, spans
from ..util.lazy import lazy
from . import loops, strip_loops
from .batches import BatchSweeper
from .columns import Columns
from .contract import Matrix, Quadratic, Sweeper, triangle
from .strips import ColumnArrays, Strip, slot_type
from .sweeping import CompiledSweeper, part_bounds, sweep_parts
from .workers import Workers, even_cuts

#: A vector that is longer than this falls out of the caches.
_UNCACHED_ROWS = 2**20
#: A Gram matrix is summed over strips of about this many entries.
_STRIP_ENTRIES = 2**23
#: A working set is copied into rows if that takes no more than this, or a share of what the matrix takes.
_SMALL_COPY = 2**26


def strip_spans(height: int, entries: int) -> list[slice]:
    return list(spans(height, size=max(1, -(-height // (1 + (entries + 4 * height) // _STRIP_ENTRIES)))))


def value_type(columns: Columns, rough: bool) -> Any:
    return None if not columns.has_values else np.float32 if rough else columns.dtype


def affords_copy(columns: Columns, entries: int, width: int, rough: bool, share: float) -> bool:
    def size(*types: Any) -> int:
        return sum(np.dtype(kind).itemsize for kind in types if kind is not None)

    whole = columns.nnz * size(np.int32, value_type(columns, False))
    return entries * size(slot_type(width), value_type(columns, rough)) <= max(_SMALL_COPY, share * whole)


def by_strip(strip: Strip, weights: Tensor) -> Callable[[Tensor], Tensor]:
    """As `Matrix.hessian`."""
    factors, scale = spread(weights)
    return lambda h: torch.from_numpy(strip.hessian_times(factors, h.numpy() * scale))


def spread(weights: Tensor) -> tuple[Array | None, float]:
    """A weight for each row, or one for all."""
    return (weights.numpy(), 1.0) if weights.ndim else (None, float(weights))


class NumbaMatrix(Matrix):
    def __init__(self, columns: Columns, workers: Workers, chosen: Array | None = None) -> None:
        self.columns, self.workers, self.chosen = columns, workers, chosen
        self.begins, self.ends = columns.starts[:-1], columns.starts[1:]
        self.nnz, self._strips = columns.nnz, dict[Any, Strip]()
        if chosen is not None:
            self.begins, self.ends = self.begins.take(chosen), self.ends.take(chosen)
            self.nnz = int(self.ends.sum()) - int(self.begins.sum())
        self.height, self.width, self.device = columns.height, len(self.begins), torch.device("cpu")

    def zeros(self, length: int) -> Tensor:
        return torch.from_numpy(np.zeros(length))  # NumPy asks for huge pages, and touches none

    @property
    def lengths(self) -> Array:
        return self.ends - self.begins

    def _host(self) -> Columns:
        return self.columns if self.chosen is None else self.columns.take(self.chosen)

    def like(self, columns: Columns) -> Matrix:
        return NumbaMatrix(columns, self.workers)

    def take(self, columns: Array, reuse: bool = False) -> Matrix:
        chosen = columns if self.chosen is None else self.chosen[columns]
        return NumbaMatrix(self.columns, self.workers, chosen)

    @lazy
    def _spans(self) -> list[slice]:
        """The columns of each thread."""
        parts = self.workers.parts(self.nnz)
        if parts == 1:
            return [slice(None)]
        whole = self.chosen is None
        cuts = even_cuts(
            self.columns.starts if whole else np.append(0, np.cumsum(self.ends - self.begins)), parts
        )
        return list(map(slice, cuts, cuts[1:]))

    def _arrays(self, span: slice) -> tuple[Array, Array, Array | None, Array | None]:
        return self.begins[span], self.ends[span], self.columns._stored_rows, self.columns._stored_values

    def _per_column(self, loop: Callable[..., None], vector: Array | None) -> Tensor:
        out = np.empty(self.width)
        self.workers.each(lambda span: loop(*self._arrays(span), vector, out[span]), self._spans)
        return torch.from_numpy(out)

    def gradient(self, u: Tensor) -> Tensor:
        tall = self.height > _UNCACHED_ROWS and 0 < self.nnz < 256 * self.width
        return self._per_column(loops.tall_gradient if tall else loops.gradient, u.numpy())

    def squares(self, weights: Tensor) -> Tensor:
        if weights.ndim:
            return self._per_column(loops.squares, weights.numpy())
        return self._per_column(loops.squares, None).mul_(weights)

    def add(self, h: Tensor, out: Tensor, weights: Tensor | None = None) -> None:
        if weights is not None and not weights.ndim:
            h, weights = h * weights, None
        self._per_row(loops.add, h.numpy(), [None if weights is None else weights.numpy()], out.numpy())

    def row_squares(self, weights: Tensor) -> Tensor:
        out = self.zeros(self.height)
        self._per_row(loops.add_squares, weights.expand(self.width).contiguous().numpy(), [], out.numpy())
        return out

    def _per_row(self, loop: Callable[..., None], factors: Array, more: list[Any], out: Array) -> None:
        # Each further thread sums into a vector of its own, which pays only if the rows are few.
        shares = self._spans if self.nnz > 4 * self.height * self.workers.threads else [slice(None)]

        def add_share(part: int) -> Array:
            target = np.zeros(self.height) if part else out
            loop(*self._arrays(shares[part]), factors[shares[part]], *more, target)
            return target

        for other in self.workers.map(add_share, len(shares))[1:]:
            out += other

    def _within(self, span: slice) -> ColumnArrays:
        begins, ends, rows, values = self._arrays(slice(None))
        assert rows is not None
        tops = loops.first_from(begins, ends, rows, span.start) if span.start else begins
        return (
            tops,
            loops.first_from(tops, ends, rows, span.stop) if span.stop < self.height else ends,
            rows,
            values,
        )

    def slab(self, rows: slice) -> Tensor:
        if self.columns.is_dense:
            lines = self.columns.operator().T[:, rows]
            return torch.from_numpy(lines if self.chosen is None else lines[self.chosen]).double()
        slab = np.zeros((self.width, rows.stop - rows.start))
        strip_loops.fill_slab(*self._within(rows), rows.start, slab)
        return torch.from_numpy(slab)

    def sparse_gram(self, weights: Tensor, first: int) -> Any:
        if self.columns.is_dense:
            return self.like(self._host().canonical()).sparse_gram(weights, first)
        (factors, scale), total = spread(weights), sp.csr_array((self.width - first, self.width))
        for span in strip_spans(self.height, self.nnz):
            columns = self._within(span)
            strip = Strip.of_columns(columns, span, value_type(self.columns, False), self.workers)
            lines = strip.gram(columns, factors, first)
            total = total + lines if span.start else lines
        return total if scale == 1 else total * scale

    def packed_gram(self, weights: Tensor, first: int, dtype: Any) -> Array:
        if self.columns.is_dense:
            return super().packed_gram(weights, first, dtype)
        (factors, scale), packed = spread(weights), np.zeros(triangle(self.width) - triangle(first), dtype)
        for span in strip_spans(self.height, self.nnz):
            columns, kind = self._within(span), value_type(self.columns, dtype == np.float32)
            Strip.of_columns(columns, span, kind, self.workers).add_gram(columns, factors, first, packed)
        return packed if scale == 1 else np.multiply(packed, scale, out=packed)

    def hessian(self, weights: Tensor, rough: bool = False) -> Callable[[Tensor], Tensor]:
        if self.columns.is_dense or not affords_copy(self.columns, self.nnz, self.width, rough, 1 / 2):
            return super().hessian(weights)
        rows, dtype = slice(0, self.height), value_type(self.columns, rough)
        if dtype not in self._strips:
            self._strips = {dtype: Strip.of_columns(self._within(rows), rows, dtype, self.workers)}
        return by_strip(self._strips[dtype], weights)

    def touched_rows(self) -> Tensor:
        if self.columns._stored_rows is None:
            return torch.arange(self.height)
        return torch.from_numpy(
            self.columns._stored_rows[ranges(self.begins, self.ends - self.begins)]
        ).long()

    def sweeper(self, model: Quadratic) -> Sweeper:
        if model.term.compiled() is None:
            return BatchSweeper(self, model)
        table, entropic = model.table(*self.curvature(model.weights, model.total, model.diagonal))
        weights, scale = spread(model.weights)
        if weights is not None and len(weights):  # local rows are many and often alike: spare their look-ups
            weights = weights[max(0, int((weights != weights[0]).argmax()) - 1) :]
        (begins, ends, rows, values), workers = self._arrays(slice(None)), self.workers
        parts = sweep_parts(workers.threads, self.nnz, self.width)
        bounds = part_bounds(begins, ends, rows, self.height, parts, workers)
        fixed = bounds, rows, values, weights, scale, table, entropic
        return CompiledSweeper(fixed, self.width, parts, model.seed, workers)
