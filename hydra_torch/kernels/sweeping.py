"""Running the compiled pass on a rank's threads."""

import time

import numpy as np
from torch import Tensor

from ..util.arrays import Array
from . import loops
from .sweep import FAILED, SLOT, sweep
from .workers import Workers

#: A meeting of the threads costs about as much as this many entries for each, and more among many.
_ENTRIES_PER_MEETING, _MOST_PARTS = 64, 8
#: A thread that starts late holds up all, for about as long as this many entries take.
_LEAST_PART = 2**19


def sweep_parts(threads: int, entries: float, width: float) -> int:
    """How many threads a pass over such columns is worth."""
    return int(max(1, min(threads, _MOST_PARTS, entries // max(_ENTRIES_PER_MEETING * width, _LEAST_PART))))


def part_bounds(
    begins: Array, ends: Array, rows: Array | None, height: int, parts: int, workers: Workers
) -> Array:
    """For each column, where its entries in each of some ranges of rows begin, and where they end."""
    bounds = np.empty((len(begins), parts + 1), np.int64)
    bounds[:, 0], bounds[:, -1] = begins, ends
    if parts == 1:
        return bounds
    if rows is None:
        bounds[:, 1:-1] = begins[:, None] + height * np.arange(1, parts) // parts
        return bounds
    reach = np.cumsum(ends - begins)
    picks = np.random.default_rng(0).integers(reach[-1], size=1024 * parts)
    columns = np.searchsorted(reach, picks, "right")
    cuts = np.sort(rows[ends[columns] - (reach[columns] - picks)])[1024::1024].tolist()

    def find(share: int) -> None:
        some = slice(len(begins) * share // parts, len(begins) * (share + 1) // parts)
        for part, row in enumerate(cuts, 1):
            bounds[some, part] = loops.first_from(begins[some], ends[some], rows, row)

    workers.map(find, parts)
    return bounds


class CompiledSweeper:
    """A `Sweeper`. `fixed` are the arguments of `sweep` up to the order."""

    def __init__(
        self, fixed: tuple[object, ...], width: int, parts: int, seed: int, workers: Workers
    ) -> None:
        self._fixed, self._parts, self._workers = fixed, parts, workers
        self._order, self._seed = np.arange(width), np.array([seed], np.uint64)

    def __call__(self, x: Tensor, u: Tensor, damping: float, thorough: bool) -> tuple[float, float]:
        workers, board, began = (
            self._workers,
            np.zeros((self._parts + 1) * SLOT, np.int64),
            time.perf_counter(),
        )
        together = self._parts > 1 and began >= workers.crowded_until
        states: list[tuple[Array, ...]] = [(self._order, self._seed, x.numpy())]
        states += [tuple(array.copy() for array in states[0]) for _ in range(together * (self._parts - 1))]

        def run(part: int) -> tuple[float, float]:
            rest = *states[part], u.numpy(), damping, bool(thorough), board, board.view(np.float64)
            try:
                return sweep(*self._fixed + rest + (part if together else -1,))  # type: ignore[arg-type]
            except BaseException:
                release()
                raise

        def release() -> None:
            board[-SLOT] = FAILED

        result = workers.map(run, len(states), release)[0]
        if together:
            workers.note_crowding(bool(board[-SLOT]))
        return result
