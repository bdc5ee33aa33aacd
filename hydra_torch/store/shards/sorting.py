"""Arrays that grow on disk, and a merge sort on them."""

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...util.arrays import Array, spans

#: More runs than this are merged in stages.
_MOST_RUNS = 64

#: Keys, which are the column · 2³² + the row, and their values.
Entries = tuple[Array, Array]


class Spool:
    """An array that grows on disk."""

    def __init__(self, folder: Path, dtype: Any) -> None:
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
            self.path, self.dtype, self.length = Path(file.name), np.dtype(dtype), 0

    def append(self, array: Array) -> None:
        with self.path.open("ab") as file:
            file.write(np.ascontiguousarray(array, self.dtype).data)
        self.length += len(array)

    def read(self, span: slice) -> Array:
        return np.fromfile(
            self.path, self.dtype, span.stop - span.start, offset=span.start * self.dtype.itemsize
        )

    def drain(self, size: int = 2**15) -> Iterator[Array]:
        """The array in pieces. Its file is then deleted."""
        yield from map(self.read, spans(self.length, size=size))
        self.path.unlink()


class Sorter:
    """Sorts any number of entries by key, with about `room` of them in memory."""

    def __init__(self, folder: Path, dtype: Any, room: int) -> None:
        self.folder, self.dtype, self.room = folder, dtype, room
        self._runs, self._waiting, self._count = list[tuple[Spool, Spool]](), list[Entries](), 0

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
        run = Spool(self.folder, np.int64), Spool(self.folder, self.dtype)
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

    def _merged(self, runs: list[tuple[Spool, Spool]]) -> Iterator[Entries]:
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
