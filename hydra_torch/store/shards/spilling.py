"""Writing a shard folder in one process with little memory. The rows go to disk as they are read."""

import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...comm import Solo
from ...data.matrices import check_matrix
from ...errors import InputError
from ...formats import Chunk, ReadOptions, read_chunks
from ...formats.options import Like
from ...kernels.columns import INT32_MAX
from ...placement.choosing import cheaper_split
from ...util.arrays import Array, spans
from ...util.storage import Local, Location, StrPath, locate
from .manifest import Manifest, new_part, stored_vectors, target_vectors
from .part import ONES, ROW_VECTORS, Outline, write_part
from .sorting import Sorter, Spool
from .writing import in_precision, label_codes, label_list

#: The budget for each entry that is sorted at once, and for each byte that is parsed at once.
_BYTES_PER_ENTRY, _BYTES_PER_TEXT_BYTE = 128, 256
#: The entries of the rows that the split is chosen from.
_SAMPLE = 2**15

Fields = dict[str, Iterable[Array]]


class _Spilled:
    """The whole matrix by rows. Columns are numbered as in the file, as its base may yet change."""

    def __init__(self, scratch: Path, dtype: Any, vectors: tuple[str, ...]) -> None:
        self.starts, self.columns = Spool(scratch, np.int64), Spool(scratch, np.uint32)
        self.values, self.targets = Spool(scratch, dtype), Spool(scratch, np.float64)
        self.vectors = {name: Spool(scratch, np.float64) for name in vectors}
        self.labels, self.all_ones = list[str](), True
        #: The columns of evenly spaced rows.
        self.sample, self.stride = list[Array](), 1

    def add(self, chunk: Chunk, dtype: str | None) -> None:
        examples = check_matrix(in_precision(chunk.matrix, dtype)).turned(by_rows=True).stored.without_zeros()
        columns, values = examples.entries()
        columns = columns.astype(np.uint32) + (chunk.schema.index_base or 0)
        self.starts.append(examples.starts[:-1] + self.columns.length)
        self.columns.append(columns)
        self.values.append(values)
        self.all_ones &= bool((values == 1).all())
        y = np.zeros(examples.width) if chunk.y is None else chunk.y
        if y.dtype.kind == "U":
            self.labels = label_list([*self.labels, *np.unique(y).tolist()])
            y = label_codes(self.labels, y)
        first, *more = np.atleast_2d(np.ascontiguousarray(y.T))
        self.targets.append(first)
        names = *target_vectors(chunk.schema)[1:], *ROW_VECTORS
        for name, vector in zip(names, (*more, chunk.weights, chunk.offset), strict=True):
            if vector is not None:
                self.vectors[name].append(vector)
        for row in range(-chunk.first_row % self.stride, examples.width, self.stride):
            self.sample.append(columns[examples.starts[row] : examples.starts[row + 1]].copy())
        while len(self.sample) > 1 and sum(len(row) + 32 for row in self.sample) > _SAMPLE:
            self.sample, self.stride = self.sample[::2], 2 * self.stride

    def cheaper_split(self, width: int, base: int) -> str:
        starts, columns = np.cumsum([0, *map(len, self.sample)]), np.concatenate(self.sample) - base
        sample = sp.csr_array(
            (np.ones(len(columns)), columns.astype(np.int32), starts), (len(self.sample), width)
        )
        return cheaper_split(Solo(), check_matrix(sample), 2, self.targets.length)


def write_within_budget(
    data: str,
    options: ReadOptions,
    folder: StrPath,
    dtype: str | None,
    budget: int,
    split: str,
    like: Like | None = None,
) -> Manifest:
    """Convert a data file of any size to one part, with `budget` bytes of memory."""
    chunks = read_chunks(data, options, like, chunk_bytes=min(budget // _BYTES_PER_TEXT_BYTE, 1 << 22))
    folder = locate(folder)
    with new_part(Solo(), folder) as name:
        try:
            with tempfile.TemporaryDirectory(
                prefix=".sorting-", dir=folder if isinstance(folder, Local) else None
            ) as scratch:
                room = budget // _BYTES_PER_ENTRY
                manifest = _convert(chunks, Path(scratch), folder, name, dtype, room, split)
        except OSError as error:
            raise InputError(f"cannot write to {folder}: {error.strerror or error}") from error
        manifest.save(folder)
    return manifest


def _convert(
    chunks: Iterator[Chunk],
    scratch: Path,
    folder: Location,
    name: str,
    dtype: str | None,
    room: int,
    split: str,
) -> Manifest:
    spilled = None
    for chunk in chunks:
        spilled = spilled or _Spilled(scratch, dtype or chunk.matrix.dtype, stored_vectors(chunk.schema))
        spilled.add(chunk, dtype)
    assert spilled is not None
    height, width, base = spilled.targets.length, chunk.matrix.shape[1], chunk.schema.index_base or 0
    entries, kind = spilled.columns.length, ONES if spilled.all_ones else spilled.values.dtype.name
    spilled.starts.append(np.array([entries]))
    fields: Fields
    if (spilled.cheaper_split(width, base) if split == "auto" else split) == "rows":
        outline = Outline(name, 0, height, 0, entries, kind, "rows")
        columns = (piece - base for piece in spilled.columns.drain())
        fields = {"starts": spilled.starts.drain(), "columns": columns, "values": spilled.values.drain()}
    else:
        if height > INT32_MAX:
            raise InputError(f"one process can shard at most {INT32_MAX:,} rows by columns: use torchrun")
        spools = _by_columns(spilled, scratch, base, room)
        outline = Outline(
            name, spools["column_ids"].length, height, spools["empty_rows"].length, entries, kind
        )
        fields = {field: spool.drain() for field, spool in spools.items()}
        fields["row_ids"] = (np.arange(span.start, span.stop) for span in spans(height))
    outline = replace(outline, vectors=tuple(spilled.vectors))
    fields |= {
        field: spool.drain() for field, spool in (spilled.vectors | {"targets": spilled.targets}).items()
    }
    checksums = write_part(folder, outline, fields)
    return Manifest(
        height, width, chunk.schema, chunk.y is not None, spilled.labels or None, [outline], checksums
    )


def _by_columns(spilled: _Spilled, scratch: Path, base: int, room: int) -> dict[str, Spool]:
    sorter, empty_rows = Sorter(scratch, spilled.values.dtype, room), Spool(scratch, np.int32)
    for rows in spans(spilled.targets.length, size=2**13):
        bounds = spilled.starts.read(slice(rows.start, rows.stop + 1))
        empty_rows.append(rows.start + np.flatnonzero(np.diff(bounds) == 0))
        for span in spans(bounds[-1], bounds[0], max(64, min(room // 4, 2**15))):
            own = rows.start - 1 + np.searchsorted(bounds, np.arange(span.start, span.stop), "right")
            sorter.add((spilled.columns.read(span).astype(np.int64) << 32) + own, spilled.values.read(span))
    for spool in (spilled.columns, spilled.values):
        spool.path.unlink()
    ids, starts = Spool(scratch, np.int64), Spool(scratch, np.int64)
    places, values, last = Spool(scratch, np.int32), Spool(scratch, sorter.dtype), -1
    for keys, piece in sorter.sorted():
        columns = keys >> 32
        begins = np.flatnonzero(np.diff(columns, prepend=last))
        ids.append(columns[begins] - base)
        starts.append(begins + values.length)
        places.append(keys & 0xFFFFFFFF)
        values.append(piece)
        last = columns[-1]
    starts.append(np.array([values.length]))
    return {"column_ids": ids, "starts": starts, "rows": places, "values": values, "empty_rows": empty_rows}
