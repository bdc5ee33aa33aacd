"""A file that is fetched in ranges as it is read."""

import errno
import io
from collections.abc import Callable
from typing import Any

#: A request fetches at least this much ahead of the reader. More, as a run of reads goes on, saves requests.
_LEAST_AHEAD, _MOST_AHEAD = 1 << 16, 1 << 24
#: What is fetched ahead is at most this share of the run so far, since the reader may stop at any time.
_SHARE_AHEAD = 0.25


class RangeReader(io.RawIOBase):
    """A short answer, or a file that was replaced between two requests, is an error and not an early end."""

    def __init__(
        self, name: str, size: int, fetch: Callable[[int, int], bytes], unchanged: Callable[[], bool]
    ) -> None:
        self.name, self.size, self._fetch, self._unchanged = name, size, fetch, unchanged
        self._position = self._run_start = self._held_start = self._requests = 0
        self._held = b""

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self.size)[whence]
        if position < 0:
            raise OSError(errno.EINVAL, "Invalid argument", self.name)
        self._position = position
        return position

    def range(self, start: int, stop: int) -> bytes:
        stop = min(stop, self.size)
        if start >= stop:
            return b""
        self._hold(start, stop)
        return self._held[start - self._held_start : stop - self._held_start]

    def _hold(self, start: int, stop: int) -> None:
        requests, self._requests = self._requests, 0  # after a failure, closing asks nothing more
        data = self._fetch(start, stop)
        if len(data) not in (stop - start, self.size):  # a plain web server answers with the whole file
            reason = f"{len(data):,} of {stop - start:,} bytes arrived: it changed, or the server stopped"
            raise OSError(errno.EIO, reason, self.name)
        self._held, self._held_start = data, 0 if len(data) == self.size else start
        self._requests = requests + 1

    def readall(self) -> bytes:
        data = self.range(self._position, self.size)
        self._position += len(data)
        return data

    def readinto(self, buffer: Any) -> int:
        start, target = self._position, memoryview(buffer).cast("B")
        if start >= self.size or not len(target):
            return 0
        held_stop = self._held_start + len(self._held)
        if not self._held_start <= start < held_stop:
            if start != held_stop:
                self._run_start = start
            ahead = min(max(int(_SHARE_AHEAD * (start - self._run_start)), _LEAST_AHEAD), _MOST_AHEAD)
            self._hold(start, min(start + max(len(target), ahead), self.size))
        piece = memoryview(self._held)[start - self._held_start :][: len(target)]
        target[: len(piece)] = piece
        self._position += len(piece)
        return len(piece)

    def close(self) -> None:
        requests, self._requests, self._held = self._requests, 0, b""
        super().close()
        if requests > 1 and not self._unchanged():
            raise OSError(errno.ESTALE, "it changed while it was read", self.name)
