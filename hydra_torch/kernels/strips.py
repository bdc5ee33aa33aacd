"""A working set laid out by rows, so that threads share out its rows and sum over them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..util.arrays import Array
from ..util.lazy import lazy
from . import loops, strip_loops
from .columns import Columns
from .contract import triangle
from .workers import Workers, even_cuts

#: begins, ends, rows and values, as the loops take them.
ColumnArrays = tuple[Array, Array, Array, Array | None]


@dataclass(frozen=True)
class Strip:
    """The rows from `top` on. Row top + j has the entries starts[j]:starts[j + 1], each in some slot."""

    top: int
    starts: Array
    slots: Array
    values: Array | None
    width: int
    workers: Workers

    @classmethod
    def blank(cls, top: int, starts: Array, width: int, dtype: Any, workers: Workers) -> "Strip":
        """`starts` comes as 0 and the rows' lengths. `dtype` is that of the values, or None for ones."""
        size = np.cumsum(starts, out=starts)[-1]
        values = None if dtype is None else np.empty(size, dtype)
        return cls(top, starts, np.empty(size, slot_type(width)), values, width, workers)

    @classmethod
    def of_columns(cls, arrays: ColumnArrays, span: slice, dtype: Any, workers: Workers) -> "Strip":
        """The columns must have no entry outside these rows."""
        begins, ends, rows, values = arrays
        height, entries = span.stop - span.start, int((ends - begins).sum())
        parts, starts = workers.parts(entries), np.zeros(height + 1, np.int64)
        cuts = [height * part // parts for part in range(parts + 1)]
        bounds = [begins, *(loops.first_from(begins, ends, rows, span.start + at) for at in cuts[1:-1]), ends]

        def count(part: int) -> None:
            strip_loops.count_entries(bounds[part], bounds[part + 1], rows, span.start, starts[1:])

        workers.map(count, parts)
        strip = cls.blank(span.start, starts, len(begins), dtype, workers)
        # Enough rows at a time for a visit to a column to find some dozens of entries.
        step = max(2048, 32 * len(begins) * height // max(entries, 1))

        def fill(part: int) -> None:
            own = starts[cuts[part] : cuts[part + 1] + 1]
            source = bounds[part], bounds[part + 1], rows, values
            strip_loops.fill_from_columns(
                *source, span.start + cuts[part], step, own, strip.slots, strip.values
            )

        workers.map(fill, parts)
        return strip

    @classmethod
    def of_rows(cls, turned: Columns, chosen: Array, span: slice, dtype: Any, workers: Workers) -> "Strip":
        """From a matrix that is stored by rows, as the columns of `turned`."""
        places = np.full(turned.height, -1, np.int32)
        places[chosen] = np.arange(len(chosen))
        old, columns = turned.starts[span.start : span.stop + 1], turned.row_indices()
        starts, parts = np.zeros_like(old), _row_parts(old, workers)
        workers.each(
            lambda rows: loops.count_kept(old[rows.start :], columns, places, starts[1:][rows]), parts
        )
        strip, ascending = (
            cls.blank(span.start, starts, len(chosen), dtype, workers),
            (np.diff(chosen) > 0).all(),
        )

        def fill(rows: slice) -> None:
            own = starts[rows.start : rows.stop + 1], strip.slots, strip.values
            loops.keep(old[rows.start :], columns, turned._stored_values, places, *own)
            if not ascending:
                strip_loops.sort_rows(*own)

        workers.each(fill, parts)
        return strip

    def columns(self) -> ColumnArrays:
        """The same entries by columns, in rows counted from `top`."""
        turned = Columns(self.starts, self.slots, self.values, self.width).transposed()
        return turned.starts[:-1], turned.starts[1:], turned.row_indices() + self.top, turned._stored_values

    @lazy
    def _parts(self) -> list[slice]:
        return _row_parts(self.starts, self.workers)

    def hessian_times(self, weights: Array | None, h: Array) -> Array:
        """Aᵀ(weights·A h). The weights are those of all rows, and None for ones."""

        def add_rows(rows: slice) -> Array:
            out, own = np.zeros(self.width), None if weights is None else weights[self.top + rows.start :]
            strip_loops.hessian_times(
                self.starts[rows.start : rows.stop + 1], self.slots, self.values, own, h, out
            )
            return out

        total, *others = self.workers.each(add_rows, self._parts)
        for other in others:
            total += other
        return total

    def _lines(self, columns: ColumnArrays, first: int) -> list[slice]:
        """Each thread's lines of the Gram matrix. An entry meets those before it in its row."""
        lengths, height = columns[1] - columns[0], max(1, len(self.starts) - 1)
        work = np.cumsum((lengths * (16 + np.cumsum(lengths) / height) + np.arange(self.width))[first:])
        parts = self.workers.parts(int(work[-1]))
        inner = first + np.searchsorted(work, work[-1] * np.arange(1, parts) / parts)
        cuts = [first, *inner.tolist(), self.width]
        return list(map(slice, cuts, cuts[1:]))

    def _source(self, columns: ColumnArrays, weights: Array | None, lines: slice) -> tuple[Any, ...]:
        """The first arguments of `gram_lines`."""
        begins, ends, rows, values = columns
        own = self.top, self.starts, self.slots, self.values, None if weights is None else weights[self.top :]
        return begins[lines], ends[lines], rows, values, *own, lines.start

    def gram(self, columns: ColumnArrays, weights: Array | None, first: int) -> Any:
        """The lines from `first` on of the lower triangle of AᵀWA, as CSR."""
        most = np.minimum(
            np.arange(self.width) + 1, (columns[1] - columns[0]) * np.diff(self.starts).max(initial=0)
        )
        starts = np.zeros(self.width - first + 1, np.int64)

        def build(lines: slice) -> tuple[Array, Array]:
            found = np.empty(most[lines].sum() + 1, np.int32)
            out = starts[1 + lines.start - first :], found, np.empty(len(found))
            count = strip_loops.gram_lines(*self._source(columns, weights, lines) + out)
            return found[:count], out[2][:count]

        found, sums = map(
            np.concatenate, zip(*self.workers.each(build, self._lines(columns, first)), strict=True)
        )
        return sp.csr_array(
            (sums, found, np.cumsum(starts).astype(np.int32)), (self.width - first, self.width)
        )

    def add_gram(self, columns: ColumnArrays, weights: Array | None, first: int, packed: Array) -> None:
        """Add the same lines, zeros included, to an array that holds one after another."""

        def build(lines: slice) -> None:
            out = None, None, packed[triangle(lines.start) - triangle(first) :]
            strip_loops.gram_lines(*self._source(columns, weights, lines) + out)

        self.workers.each(build, self._lines(columns, first))


def slot_type(width: int) -> Any:
    return np.uint16 if width <= 2**16 else np.int32


def _row_parts(starts: Array, workers: Workers) -> list[slice]:
    parts = workers.parts(int(starts[-1] - starts[0]))
    cuts = even_cuts(starts, parts) if parts > 1 else [0, len(starts) - 1]
    return list(map(slice, cuts, cuts[1:]))
