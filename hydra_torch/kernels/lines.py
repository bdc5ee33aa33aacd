"""A matrix that multiplies several vectors at once. They come and go as the lines of a tensor."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..util.arrays import Array, spans
from ..util.lazy import lazy
from . import line_loops
from .contract import Matrix
from .numba_matrix import NumbaMatrix
from .workers import Workers, even_cuts

#: Temporaries have about this many numbers.
_CHUNK = 2**19
#: Dense columns are copied for many products if that takes at most so many bytes.
_LARGEST_COPY = 2**29


def lines_of(matrix: Matrix, workers: Workers) -> "Lines":
    if matrix.nnz == matrix.height * matrix.width > 0:
        return _DenseLines(matrix, workers)
    compiled = isinstance(matrix, NumbaMatrix) and not matrix.columns.is_dense
    return _SparseLines(matrix, workers) if compiled else Lines(matrix, workers)


class Lines:
    """For any `Matrix`, one vector after another."""

    def __init__(self, matrix: Matrix, workers: Workers) -> None:
        self.matrix, self.workers = matrix, workers
        #: What the products are worked out in. Their results are float64.
        self.dtype = torch.float64

    def take(self, columns: Array, reuse: bool = False) -> "Lines":
        """Ascending columns. `reuse` says that a faster layout would repay its cost."""
        whole = len(columns) == self.matrix.width
        if whole and not reuse:
            return self
        taken = type(self)(self.matrix.take(columns, reuse), self.workers)
        return taken.kept(torch.float64) if reuse else taken

    def kept(self, dtype: torch.dtype) -> "Lines":
        """The same for many products, which may be rounded to this type."""
        return self

    def products(self, x: Tensor) -> Tensor:
        """A x for each line."""
        return torch.stack([self.matrix.product(line) for line in x])

    def gradients(self, u: Tensor) -> Tensor:
        """Aᵀu for each line."""
        return torch.stack([self.matrix.gradient(line) for line in u])

    def squares(self, weights: Tensor) -> Tensor:
        """Σ_j weights_j A_ji² for each line."""
        return torch.stack([self.matrix.squares(line) for line in weights])

    def sizes(self, u: Tensor, euclid: bool) -> Tensor:
        """Each column's norm of `gradients`, Euclidean or the largest entry, without holding them all."""
        out = self.matrix.zeros(self.matrix.width)
        for some in u.split(max(1, 8 * _CHUNK // max(1, len(out)))):
            g = self.gradients(some)
            out = out + g.square_().sum(0) if euclid else torch.maximum(out, g.abs_().amax(0))
        return out.sqrt_() if euclid else out

    def round_trip(self, factors: Tensor, u: Tensor) -> Tensor:
        """A·diag(factors)·Aᵀu for each line."""
        return self.products(self.gradients(u).mul_(factors))


class _DenseLines(Lines):
    """Matrix products on slabs of rows, which the threads share out."""

    def __init__(self, matrix: Matrix, workers: Workers) -> None:
        super().__init__(matrix, workers)
        self._rows = list(spans(matrix.height, size=max(64, _CHUNK // max(1, matrix.width))))
        self._slabs: list[Tensor] | None = None

    def kept(self, dtype: torch.dtype) -> Lines:
        copy = _DenseLines(self.matrix, self.workers)
        if self.matrix.device.type != "cpu":  # where memory is scarce, and converting is cheap
            copy.dtype = dtype
        elif self.matrix.nnz * dtype.itemsize <= _LARGEST_COPY:
            copy._slabs = [self._slab(place).to(dtype).contiguous() for place in range(len(self._rows))]
            copy.dtype = dtype
        return copy

    def _slab(self, place: int) -> Tensor:
        return (
            self.matrix.slab_as(self._rows[place], self.dtype) if self._slabs is None else self._slabs[place]
        )

    def _shares(self) -> list[range]:
        threads = self.workers.parts(self.matrix.nnz) if self.matrix.device.type == "cpu" else 1
        parts = max(1, min(threads, len(self._rows)))
        return [range(part, len(self._rows), parts) for part in range(parts)]

    def products(self, x: Tensor) -> Tensor:
        out, x = x.new_empty(len(x), self.matrix.height), x.to(self.dtype)

        def work(share: range) -> None:
            for place in share:
                out[:, self._rows[place]] = x @ self._slab(place)

        self.workers.each(work, self._shares())
        return out

    def _summed(self, u: Tensor, entries: Callable[[Tensor], Tensor]) -> Tensor:
        u = u.to(self.dtype)

        def work(share: range) -> Tensor:
            out = u.new_zeros(len(u), self.matrix.width)
            for place in share:
                out.addmm_(u[:, self._rows[place]], entries(self._slab(place)).T)
            return out

        first, *others = self.workers.each(work, self._shares())
        return sum(others, first).double()

    def gradients(self, u: Tensor) -> Tensor:
        return self._summed(u, lambda slab: slab)

    def squares(self, weights: Tensor) -> Tensor:
        return self._summed(weights, torch.square)


class _SparseLines(Lines):
    matrix: NumbaMatrix

    def kept(self, dtype: torch.dtype) -> Lines:
        copy = _SparseLines(self.matrix, self.workers)
        copy.dtype = dtype
        return copy

    def _table(self, lines: int, u: Array | None = None) -> Array:
        """It begins at a cache line, so that few loads straddle two."""
        shape = self.matrix.height, -(-lines // line_loops.LANES) * line_loops.LANES
        if u is None:
            return torch.zeros(shape, dtype=self.dtype).numpy()
        table = torch.empty(shape, dtype=self.dtype).numpy()
        line_loops.fill_table(u, table)
        return table

    @lazy
    def _spans(self) -> list[slice]:
        parts = self.workers.parts(2 * self.matrix.nnz)
        if parts == 1:
            return [slice(0, self.matrix.width)]
        cuts = even_cuts(np.append(0, np.cumsum(self.matrix.lengths)), parts)
        return list(map(slice, cuts, cuts[1:]))

    def _run(self, loop: Callable[..., None], span: slice, table: Array, *rest: Any) -> None:
        loop(*self.matrix._arrays(span), span.start, tuple(np.zeros(table.shape[1], table.dtype)), *rest)

    def _per_column(self, loop: Callable[..., None], u: Array, option: bool, out: Array) -> None:
        table = self._table(len(u), u)
        self.workers.each(lambda span: self._run(loop, span, table, table, option, out), self._spans)

    def _per_row(self, loop: Callable[..., None], out: Array, *given: Array) -> None:
        def work(span: slice) -> Array:
            table = self._table(len(out))
            self._run(loop, span, table, *given, table)
            return table

        first, *others = self.workers.each(work, self._spans)
        for other in others:
            first += other
        line_loops.add_table(first, out)

    def products(self, x: Tensor) -> Tensor:
        out = np.zeros((len(x), self.matrix.height))
        for lines, some in _batches(x):
            self._per_row(line_loops.products, out[lines], some)
        return torch.from_numpy(out)

    def _summed(self, u: Tensor, squared: bool) -> Tensor:
        out = np.empty((len(u), self.matrix.width))
        for lines, some in _batches(u):
            self._per_column(line_loops.gradients, some, squared, out[lines])
        return torch.from_numpy(out)

    def gradients(self, u: Tensor) -> Tensor:
        return self._summed(u, False)

    def squares(self, weights: Tensor) -> Tensor:
        return self._summed(weights, True)

    def sizes(self, u: Tensor, euclid: bool) -> Tensor:
        out = np.zeros(self.matrix.width)
        for _, some in _batches(u):
            self._per_column(line_loops.sizes, some, euclid, out)
        return torch.from_numpy(out)

    def round_trip(self, factors: Tensor, u: Tensor) -> Tensor:
        every, out = factors.expand(self.matrix.width).contiguous().numpy(), np.zeros(u.shape)
        for lines, some in _batches(u):
            self._per_row(line_loops.round_trip, out[lines], every, self._table(len(some), some))
        return torch.from_numpy(out)


def _batches(lines: Tensor) -> Iterator[tuple[slice, Array]]:
    """As many lines at a time as a table holds."""
    whole = lines.contiguous().numpy()
    return ((span, whole[span]) for span in spans(len(whole), size=line_loops.MOST_LANES))
