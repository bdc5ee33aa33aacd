"""The threads inside one rank."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

from ..util.arrays import Array

S = TypeVar("S")
T = TypeVar("T")

#: Waking a thread costs about as much as reading this many entries.
_GRAIN = 100_000


class Workers:
    """Runs kernels that release the GIL. Unlike Numba's own pool, it leaves torch's alone."""

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(threads - 1) if threads > 1 else None

    def parts(self, entries: int) -> int:
        """How many threads a pass over this many entries is worth."""
        return max(1, min(self.threads, entries // _GRAIN))

    def map(self, work: Callable[[int], T], parts: int) -> list[T]:
        """[work(0), ..., work(parts - 1)], with the first on the calling thread."""
        if self._pool is None or parts == 1:
            return [work(part) for part in range(parts)]
        others = [self._pool.submit(work, part) for part in range(1, parts)]
        try:
            first = work(0)
        finally:
            wait(others)
        return [first, *(other.result() for other in others)]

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
