"""Reading a rank's columns from a shard folder, on any number of ranks."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...comm import Communicator
from ...data.matrices import check_compressed
from ...errors import InputError
from ...inputs.shard import Shard
from ...util.arrays import Array, spans
from ...util.lazy import lazy
from ...util.memory import require_memory
from ..files import StrPath
from .manifest import Manifest
from .part import PartFile

#: A column costs its entries, and this many more.
_OVERHEAD = 8


@dataclass
class _Range:
    """Consecutive columns of one part."""

    file: PartFile
    columns: slice
    #: Whether this rank also takes the part's rows that have no entry.
    takes_empty_rows: bool

    @lazy
    def starts(self) -> Array:
        starts = self.file.read("starts", slice(self.columns.start, self.columns.stop + 1))
        if starts[0] < 0 or starts[-1] > self.file.outline.entries or (starts[1:] < starts[:-1]).any():
            raise self.file.damaged("its columns do not fit its entries")
        return starts

    @property
    def entries(self) -> slice:
        return slice(int(self.starts[0]), int(self.starts[-1]))

    @lazy
    def rows(self) -> Array:
        """The part's rows that this rank needs. Only those pages of `needed` ever take up memory."""
        outline = self.file.outline
        lists = [("empty_rows", slice(0, outline.empty_rows * self.takes_empty_rows)), ("rows", self.entries)]
        self.file.read("rows", slice(0, 0))  # the file is as large as it claims
        needed = np.zeros(outline.rows, bool)
        for name, span in lists:
            for piece in self.file.pieces(name, span):
                if piece.min() < 0 or piece.max() >= outline.rows:
                    raise self.file.damaged("it has an entry outside its rows")
                needed[piece] = True
        return np.flatnonzero(needed)

    def of_rows(self, name: str) -> Array:
        picked = [self.file.read(name, slice(0, 0))]
        for span in spans(self.file.outline.rows):
            low, high = np.searchsorted(self.rows, (span.start, span.stop))
            if low < high:
                picked.append(self.file.read(name, span)[self.rows[low:high] - span.start])
        return np.concatenate(picked)


def read_shard(folder: StrPath, comm: Communicator) -> tuple[Shard, Array | None]:
    """Collective. This rank's columns, on the rows that they touch, and those rows' targets."""
    folder = Path(folder)
    with comm.together():
        manifest = Manifest.load(folder)
    comm.require_same({"the shards": manifest.identity()})
    with comm.together():
        ranges = _ranges(manifest.files(folder), comm.rank, comm.size)
        try:
            return _joined(manifest, ranges)
        except InputError as error:
            if str(folder) in str(error):
                raise
            raise InputError(f"cannot use the shards in {folder}: {error}") from error


def _ranges(files: list[PartFile], rank: int, ranks: int) -> list[_Range]:
    """Lay the parts end to end, and divide the work. Where the ranks go round, none takes from two."""
    if ranks % len(files) == 0:
        ranks //= len(files)
        files, rank = [files[rank // ranks]], rank % ranks
    sizes = [file.outline.entries + _OVERHEAD * file.outline.columns + 1 for file in files]
    low, high, ranges = sum(sizes) * rank // ranks, sum(sizes) * (rank + 1) // ranks, []
    for file, size in zip(files, sizes, strict=True):
        if max(low, 0) < min(high, size):
            ranges.append(_Range(file, slice(_column_at(file, low), _column_at(file, high)), low <= 0))
        low, high = low - size, high - size
    return ranges


def _column_at(file: PartFile, work: int) -> int:
    def work_before(column: int) -> int:
        return int(file.read("starts", slice(column, column + 1))[0]) + _OVERHEAD * column

    return bisect_left(range(file.outline.columns), work, key=work_before)


def _joined(manifest: Manifest, ranges: list[_Range]) -> tuple[Shard, Array | None]:
    none = np.zeros(0, np.int64)
    column_ids = np.concatenate([none, *(part.file.read("column_ids", part.columns) for part in ranges)])
    starts = np.cumsum(np.concatenate([[0], *(np.diff(part.starts) for part in ranges)]))
    listed = [part.of_rows("row_ids") for part in ranges]
    row_ids = listed[0] if len(listed) == 1 else np.unique(np.concatenate([none, *listed]))
    if row_ids.max(initial=0) >= manifest.height:
        raise InputError(f"they have {manifest.height} rows, but list row {row_ids.max()}")
    # What lies in one file just as the solver needs it is mapped. The rest is copied, a piece at a time.
    one = ranges[0] if len(ranges) == 1 else None
    as_stored = one is not None and len(one.rows) == one.file.outline.rows
    dtype = np.result_type(*(part.dtype for part in manifest.parts))
    require_memory(starts[-1] * (4 * (not as_stored) + dtype.itemsize * (one is None)), "this rank's share")
    values = one.file.mapped("values", one.entries) if one else np.empty(starts[-1], dtype)
    rows = one.file.mapped("rows", one.entries) if one and as_stored else np.empty(starts[-1], np.int32)
    targets, done = np.empty(len(row_ids)), 0
    for part, ids in zip(ranges, listed, strict=True):
        places = np.arange(len(ids)) if one else np.searchsorted(row_ids, ids)
        targets[places] = part.of_rows("targets")
        if not as_stored:
            renumbered = np.empty(part.file.outline.rows, np.int32)
            renumbered[part.rows] = places
            _fill(rows[done:], (renumbered[piece] for piece in part.file.pieces("rows", part.entries)))
        if one is None:
            _fill(values[done:], part.file.pieces("values", part.entries))
        done += part.entries.stop - part.entries.start
    matrix = check_compressed(starts, rows, values, (len(row_ids), len(column_ids)), False), manifest.schema
    return Shard(matrix, column_ids, row_ids, width=manifest.width), _as_given(manifest, targets)


def _fill(array: Array, pieces: Iterator[Array]) -> None:
    for piece in pieces:
        array[: len(piece)], array = piece, array[len(piece) :]


def _as_given(manifest: Manifest, targets: Array) -> Array | None:
    if not manifest.has_targets:
        return None
    if manifest.labels is None:
        return targets
    if not np.isin(targets, np.arange(len(manifest.labels))).all():
        raise InputError("a target is not among their labels")
    return np.array(manifest.labels, str)[targets.astype(np.int64)]
