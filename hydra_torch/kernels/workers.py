"""The threads inside one rank."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

from ..util.arrays import Array
from ..util.lazy import lazy

S = TypeVar("S")
T = TypeVar("T")

#: Waking a thread costs about as much as reading this many entries.
_GRAIN = 100_000
#: The least and the most seconds for which threads stop waiting for each other on a crowded machine.
_PAUSES = 0.01, 2.0


class Workers:
    """Runs kernels that release the GIL. Unlike Numba's own pool, it leaves torch's alone."""

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads
        #: Until this time, work that gives the same bits on one thread is better done there.
        self.crowded_until, self._pause = 0.0, 0.0

    @lazy
    def _pool(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(self.threads - 1)

    def note_crowding(self, crowded: bool) -> None:
        """Say whether a thread has kept the others waiting. Once may be chance."""
        self.crowded_until = time.perf_counter() + self._pause if crowded else 0.0
        self._pause = min(max(4 * self._pause, _PAUSES[0]), _PAUSES[1]) if crowded else self._pause / 8

    def parts(self, entries: int) -> int:
        """How many threads a pass over this many entries is worth."""
        return max(1, min(self.threads, entries // _GRAIN))

    def map(self, work: Callable[[int], T], parts: int, release: Callable[[], None] | None = None) -> list[T]:
        """[work(0), ..., work(parts - 1)], with the first on the calling thread.

        That thread also takes over the parts that no other has begun by then. Parts that wait for each
        other come with `release`, which must make them all return.
        """
        if parts == 1:
            return [work(0)]
        if self.threads == 1:
            return [work(part) for part in range(parts)]
        others: list[Future[T]] = []
        try:
            others.extend(self._pool.submit(work, part) for part in range(1, parts))
            results = [work(0)]
            late = {part: work(part) for part in range(parts - 1, 0, -1) if others[part - 1].cancel()}
            return results + [
                late[part] if part in late else other.result() for part, other in enumerate(others, 1)
            ]
        except BaseException:
            if release is not None:
                release()
            wait([other for other in others if not other.cancel()])
            raise

    def each(self, work: Callable[[S], T], shares: Sequence[S]) -> list[T]:
        """`map`, with a share for each thread."""
        return self.map(lambda part: work(shares[part]), len(shares))


def even_cuts(starts: Array, parts: int) -> list[int]:
    """Cut columns into ranges of about equal work. A column costs its entries, and a few more."""
    width, overhead = len(starts) - 1, 8
    stride = 1 + width // (256 * parts)
    at = np.append(np.arange(0, width, stride), width)
    work = starts[at] - starts[0] + overhead * at
    inner = at[np.searchsorted(work, work[-1] * np.arange(1, parts) / parts)]
    return [0, *inner.tolist(), width]
