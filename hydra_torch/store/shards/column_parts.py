"""Joining a rank's ranges of columns, on the rows that they touch."""

from collections.abc import Iterator

import numpy as np

from ...data.matrices import check_compressed
from ...errors import InputError
from ...inputs.shard import Shard
from ...util.arrays import Array, spans
from .manifest import Manifest
from .ranges import Range, blank, filled, joined_starts, joined_values


def joined_columns(manifest: Manifest, ranges: list[Range]) -> tuple[Shard, dict[str, Array]]:
    none = np.zeros(0, np.int64)
    column_ids = np.concatenate([none, *(part.file.read("column_ids", part.lines) for part in ranges)])
    starts, needed = joined_starts(ranges), [_needed_rows(part) for part in ranges]
    listed = [_of_rows(part, rows, "row_ids") for part, rows in zip(ranges, needed, strict=True)]
    row_ids = listed[0] if len(listed) == 1 else np.unique(np.concatenate([none, *listed]))
    if row_ids.max(initial=0) >= manifest.height:
        raise InputError(f"they have {manifest.height} rows, but list row {row_ids.max()}")
    places = [np.arange(len(ids)) if len(listed) == 1 else np.searchsorted(row_ids, ids) for ids in listed]
    vectors = {name: np.empty(len(row_ids)) for name in ("targets", *manifest.parts[0].vectors)}
    for part, rows, own in zip(ranges, needed, places, strict=True):
        for name, vector in vectors.items():
            vector[own] = _of_rows(part, rows, name)

    def renumbered() -> Iterator[Array]:
        for part, rows, own in zip(ranges, needed, places, strict=True):
            table = np.empty(part.file.outline.rows, np.int32)
            table[rows] = own
            yield from (table[piece] for piece in part.file.pieces("rows", part.entries))

    # What lies in one file just as the solver needs it is mapped. The rest is copied, a piece at a time.
    if len(ranges) == 1 and len(needed[0]) == ranges[0].file.outline.rows:
        entries = ranges[0].file.mapped("rows", ranges[0].entries)
    else:
        entries = filled(blank(starts[-1], np.int32), renumbered())
    values = joined_values(ranges, {part.dtype for part in manifest.parts})
    matrix = check_compressed(starts, entries, values, (len(row_ids), len(column_ids)), False)
    return Shard((matrix, manifest.schema), column_ids, row_ids, width=manifest.width), vectors


def _needed_rows(part: Range) -> Array:
    """The first range takes the rows that have no entry too. Only the pages in use ever take up memory."""
    file, outline = part.file, part.file.outline
    file.read("rows", slice(0, 0))  # the file is as large as it claims
    needed = np.zeros(outline.rows, bool)
    for name, span in (("empty_rows", slice(0, outline.empty_rows * part.is_first)), ("rows", part.entries)):
        for piece in file.pieces(name, span):
            if piece.min() < 0 or piece.max() >= outline.rows:
                raise file.damaged("it has an entry outside its rows")
            needed[piece] = True
    return np.flatnonzero(needed)


def _of_rows(part: Range, rows: Array, name: str) -> Array:
    picked = [part.file.read(name, slice(0, 0))]
    for span in spans(part.file.outline.rows):
        low, high = np.searchsorted(rows, (span.start, span.stop))
        if low < high:
            picked.append(part.file.read(name, span)[rows[low:high] - span.start])
    return np.concatenate(picked)
