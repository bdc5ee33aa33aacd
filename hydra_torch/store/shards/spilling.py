"""Writing a shard folder in one process with little memory, by a merge sort on disk."""

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...comm import Solo
from ...data.matrices import check_matrix
from ...errors import InputError
from ...formats import Chunk, ReadOptions, read_chunks
from ...kernels.columns import INT32_MAX
from ...util.arrays import Array, spans
from .manifest import Manifest, new_part
from .part import Outline, write_part
from .writing import in_precision, label_codes, label_list

LEAST_BUDGET = 8 << 20
#: The budget for each entry that is sorted at once, and for each byte that is parsed at once.
_BYTES_PER_ENTRY, _BYTES_PER_TEXT_BYTE = 128, 256
#: More runs than this are merged in stages.
_MOST_RUNS = 64

#: Keys, which are the column · 2³² + the row, and their values.
Entries = tuple[Array, Array]


class _Spool:
    """An array that grows on disk."""

    def __init__(self, folder: Path, dtype: Any) -> None:
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
            self.path, self.dtype, self.length = Path(file.name), np.dtype(dtype), 0

    def append(self, array: Array) -> None:
        with self.path.open("ab") as file:
            file.write(np.ascontiguousarray(array, self.dtype).data)
        self.length += len(array)

    def drain(self, size: int = 2**15) -> Iterator[Array]:
        """The array in pieces. Its file is then deleted."""
        for span in spans(self.length, size=size):
            yield np.fromfile(
                self.path, self.dtype, span.stop - span.start, offset=span.start * self.dtype.itemsize
            )
        self.path.unlink()


class _Sorter:
    """Sorts any number of entries by key, with about `room` of them in memory."""

    def __init__(self, folder: Path, dtype: Any, room: int) -> None:
        self.folder, self.dtype, self.room = folder, dtype, room
        self._runs, self._waiting, self._count = list[tuple[_Spool, _Spool]](), list[Entries](), 0

    def add(self, keys: Array, values: Array) -> None:
        self._waiting.append((keys, values))
        self._count += len(keys) + 64  # an array has a cost of its own
        if self._count >= self.room:
            self._flush()

    def _flush(self) -> None:
        if self._waiting:
            self._store([_in_order(self._waiting)])
        self._waiting, self._count = [], 0

    def _store(self, pieces: Iterable[Entries]) -> None:
        run = _Spool(self.folder, np.int64), _Spool(self.folder, self.dtype)
        for keys, values in pieces:
            run[0].append(keys)
            run[1].append(values)
        self._runs.append(run)

    def sorted(self) -> Iterator[Entries]:
        self._flush()
        while len(self._runs) > _MOST_RUNS:
            first, self._runs = self._runs[:_MOST_RUNS], self._runs[_MOST_RUNS:]
            self._store(self._merged(first))
        return self._merged(self._runs)

    def _merged(self, runs: list[tuple[_Spool, _Spool]]) -> Iterator[Entries]:
        size = max(1, self.room // 2 // max(len(runs), 1))
        streams = [zip(keys.drain(size), values.drain(size), strict=True) for keys, values in runs]
        heads = [(head, stream) for stream in streams if (head := next(stream, None))]
        while heads:
            # No run has anything unread that is below this.
            frontier, ready, rest = min(keys[-1] for (keys, _), _ in heads), [], []
            for (keys, values), stream in heads:
                cut = np.searchsorted(keys, frontier, "right")
                ready.append((keys[:cut], values[:cut]))
                keys, values = keys[cut:], values[cut:]
                if len(keys) <= size // 2 and (more := next(stream, None)):
                    keys, values = np.concatenate([keys, more[0]]), np.concatenate([values, more[1]])
                if len(keys):
                    rest.append(((keys, values), stream))
            heads = rest
            yield _in_order(ready)


def _in_order(pieces: list[Entries]) -> Entries:
    keys = np.concatenate([keys for keys, _ in pieces])
    order = np.argsort(keys)
    return keys[order], np.concatenate([values for _, values in pieces])[order]


def write_within_budget(
    data: str, options: ReadOptions, folder: Path, dtype: str | None, budget: int
) -> Manifest:
    """Convert a data file of any size to one part, with `budget` bytes of memory."""
    chunks = read_chunks(data, options, chunk_bytes=min(budget // _BYTES_PER_TEXT_BYTE, 1 << 22))
    with new_part(Solo(), folder) as name:
        try:
            with tempfile.TemporaryDirectory(prefix=".sorting-", dir=folder) as scratch:
                manifest = _convert(chunks, Path(scratch), folder, name, dtype, budget // _BYTES_PER_ENTRY)
        except OSError as error:
            raise InputError(f"cannot write to {folder}: {error.strerror or error}") from error
        manifest.save(folder)
    return manifest


def _convert(
    chunks: Iterator[Chunk], scratch: Path, folder: Path, name: str, dtype: str | None, room: int
) -> Manifest:
    targets, empty_rows = _Spool(scratch, np.float64), _Spool(scratch, np.int32)
    sorter, labels = None, list[str]()
    for chunk in chunks:
        examples = check_matrix(in_precision(chunk.matrix, dtype)).turned(by_rows=True).stored
        if chunk.first_row + examples.width > INT32_MAX:
            raise InputError(f"one process can shard at most {INT32_MAX:,} rows: use torchrun")
        sorter = sorter or _Sorter(scratch, examples.dtype, room)
        # Columns are numbered as in the file until its end, where the index base is certain.
        columns, values = examples.entries()
        base, used = chunk.schema.index_base or 0, values != 0
        rows = np.repeat(np.arange(examples.width), examples.lengths)[used]
        columns = columns[used].astype(np.int64) + base
        sorter.add((columns << 32) + (rows + chunk.first_row), values[used])
        empty_rows.append(chunk.first_row + np.flatnonzero(np.bincount(rows, minlength=examples.width) == 0))
        y = np.zeros(examples.width) if chunk.y is None else chunk.y
        if y.dtype.kind == "U":
            labels = label_list([*labels, *np.unique(y).tolist()])
            y = label_codes(labels, y)
        targets.append(y)
    assert sorter is not None
    spools = _by_columns(sorter, scratch, base) | {"targets": targets, "empty_rows": empty_rows}
    height, spool = targets.length, spools["values"]
    outline = Outline(
        name, spools["column_ids"].length, height, empty_rows.length, spool.length, spool.dtype.name
    )
    arrays = {field: spool.drain() for field, spool in spools.items()}
    arrays["row_ids"] = (np.arange(span.start, span.stop) for span in spans(height))
    checksums = write_part(folder, outline, arrays)
    width = chunk.matrix.shape[1]
    return Manifest(height, width, chunk.schema, chunk.y is not None, labels or None, [outline], checksums)


def _by_columns(sorter: _Sorter, scratch: Path, base: int) -> dict[str, _Spool]:
    ids, starts = _Spool(scratch, np.int64), _Spool(scratch, np.int64)
    rows, values, last = _Spool(scratch, np.int32), _Spool(scratch, sorter.dtype), -1
    for keys, piece in sorter.sorted():
        columns = keys >> 32
        begins = np.flatnonzero(np.diff(columns, prepend=last))
        ids.append(columns[begins] - base)
        starts.append(begins + values.length)
        rows.append(keys & 0xFFFFFFFF)
        values.append(piece)
        last = columns[-1]
    starts.append(np.array([values.length]))
    return {"column_ids": ids, "starts": starts, "rows": rows, "values": values}
