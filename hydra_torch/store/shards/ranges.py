"""A rank's ranges of the parts of a shard folder."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ...util.arrays import Array
from ...util.lazy import lazy
from ...util.memory import require_memory
from .part import ONES, PartFile

#: A column or a row costs its entries, and this many more.
_OVERHEAD = 8


@dataclass
class Range:
    """Consecutive lines of one part: its columns, or its rows."""

    file: PartFile
    lines: slice
    #: Whether it is the first of that part's ranges.
    is_first: bool

    @lazy
    def starts(self) -> Array:
        starts = self.file.mapped("starts", slice(self.lines.start, self.lines.stop + 1))
        if starts[0] < 0 or starts[-1] > self.file.outline.entries or (starts[1:] < starts[:-1]).any():
            raise self.file.damaged(f"its {self.file.outline.split} do not fit its entries")
        return starts

    @lazy
    def entries(self) -> slice:
        return slice(int(self.starts[0]), int(self.starts[-1]))

    @property
    def nnz(self) -> int:
        return int(self.entries.stop - self.entries.start)


def ranges_of(files: list[PartFile], rank: int, ranks: int) -> list[Range]:
    """Lay the parts end to end, and divide the work. Where the ranks go round, none takes from two."""
    if ranks % len(files) == 0:
        ranks //= len(files)
        files, rank = [files[rank // ranks]], rank % ranks
    sizes = [file.outline.entries + _OVERHEAD * file.outline.lines + 1 for file in files]
    low, high, ranges = sum(sizes) * rank // ranks, sum(sizes) * (rank + 1) // ranks, []
    for file, size in zip(files, sizes, strict=True):
        if max(low, 0) < min(high, size):
            ranges.append(Range(file, slice(_line_at(file, low), _line_at(file, high)), low <= 0))
        low, high = low - size, high - size
    return ranges


def _line_at(file: PartFile, work: int) -> int:
    def work_before(line: int) -> int:
        return int(file.read("starts", slice(line, line + 1))[0]) + _OVERHEAD * line

    if not 0 < work <= file.outline.entries + _OVERHEAD * file.outline.lines:
        return 0 if work <= 0 else file.outline.lines
    return bisect_left(range(file.outline.lines), work, key=work_before)


def joined_starts(ranges: Sequence[Range]) -> Array:
    if len(ranges) == 1 and not ranges[0].entries.start:
        return ranges[0].starts
    starts, line = np.zeros(1 + sum(part.lines.stop - part.lines.start for part in ranges), np.int64), 0
    for part in ranges:
        shift, count = starts[line] - part.entries.start, len(part.starts)
        np.add(part.starts, shift, out=starts[line : line + count])
        line += count - 1
        del part.starts  # which frees its pages
    return starts


def joined_values(ranges: Sequence[Range], kinds: set[str]) -> Array | None:
    """Mapped if they lie in one file, and None if all are 1. `kinds` are the types of all parts."""
    if all(part.file.outline.dtype == ONES for part in ranges):
        return None
    if len(ranges) == 1:
        return ranges[0].file.mapped("values", ranges[0].entries)
    values = blank(sum(part.nnz for part in ranges), np.result_type(*kinds - {ONES}))
    pieces = (
        [np.broadcast_to(1, part.nnz)]
        if part.file.outline.dtype == ONES
        else part.file.pieces("values", part.entries)
        for part in ranges
    )
    return filled(values, (piece for some in pieces for piece in some))


def blank(length: int, dtype: np.dtype | type) -> Array:
    require_memory(length * np.dtype(dtype).itemsize, "this rank's share")
    return np.empty(length, dtype)


def filled(array: Array, pieces: Iterable[Array]) -> Array:
    rest = array
    for piece in pieces:
        rest[: len(piece)], rest = piece, rest[len(piece) :]
    return array
