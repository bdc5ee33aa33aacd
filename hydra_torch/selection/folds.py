"""Dealing rows into folds, the same way on any number of ranks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..data.vectors import as_vector
from ..errors import InputError, require_number
from ..fit.fitting import Fit
from ..kernels.scans import checksum
from ..util.arrays import Array


@dataclass(frozen=True)
class Fold:
    """From rows' global numbers: how often each is fitted, and how often it is scored."""

    training: Callable[[Array], Array]
    testing: Callable[[Array], Array]
    #: What multiplies the penalty. The loss is a sum, so usually it is the part of all weight that is fitted.
    share: float = 1.0


@dataclass(frozen=True)
class Folds:
    """Each row is held out in one of them."""

    count: int
    #: The folds of some rows, from their global numbers.
    of_rows: Callable[[Array], Array]
    #: The weight of each fold's rows.
    weights: Array

    @classmethod
    def of(cls, fit: Fit, cv: Any) -> "Folds":
        """Collective. `cv` is a count, or a fold number for each global row."""
        processes, height = fit.team.processes, count_rows(fit)
        with processes.together():
            if not hasattr(cv, "__len__"):
                require_number("the number of folds", cv, 2, whole=True)
                count, fact = int(cv), str(cv)
                of_rows: Callable[[Array], Array] = partial(_dealt, count, fit.settings.seed)
                if processes.size == 1 and 2 <= count <= height:  # it holds all rows, so a table costs little
                    of_rows = of_rows(np.arange(height)).astype(np.int32).take
            else:
                names, numbers = np.unique(as_vector("cv", cv, height, text=True), return_inverse=True)
                count, fact, of_rows = len(names), checksum(numbers), numbers.__getitem__
            if not 2 <= count <= height:
                raise InputError(f"{height} rows cannot be cross-validated in {count} fold(s)")
        processes.require_same({"cv": fact})

        def weigh(index: int) -> list[float]:
            data = fit.datasets[index]
            return data.placement.comm.sum(
                *np.bincount(of_rows(data.example_ids), data.counted_weights, count)
            )

        weights = np.array(fit.team.run(weigh)[0])
        if not weights.all():
            raise InputError(f"fold {weights.argmin()} has no row of weight above 0: use fewer folds")
        return cls(count, of_rows, weights)

    def each(self) -> list[Fold]:
        shares = (1 - self.weights / self.weights.sum()).tolist()
        return [
            Fold(partial(self._leaves, k), partial(self._holds, k), share) for k, share in enumerate(shares)
        ]

    def _holds(self, fold: int, rows: Array) -> Array:
        return np.asarray(self.of_rows(rows) == fold)

    def _leaves(self, fold: int, rows: Array) -> Array:
        return ~self._holds(fold, rows)


def _dealt(count: int, seed: int, rows: Array) -> Array:
    """Each run of `count` rows gives one to every fold, starting at a hashed place.

    So folds are even, even on sorted data, and a rank needs only its own rows' numbers.
    """
    return np.asarray((rows + _hashed(rows // count, int(seed) + 1)) % count)


def _hashed(numbers: Array, salt: int) -> Array:
    mixed = numbers.astype(np.uint64) + np.uint64(salt * 0x9E3779B97F4A7C15 % 2**64)
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        mixed = (mixed ^ mixed >> np.uint64(31)) * np.uint64(factor)
    return (mixed >> np.uint64(33)).astype(np.int64)


def count_rows(fit: Fit) -> int:
    """Collective."""
    last = max(data.example_ids.max(initial=-1) for data in fit.datasets)
    return int(fit.team.processes.max(last)[0]) + 1


def held_back(fraction: float, seed: int, height: int, rows: Array) -> Array:
    """Whether each of these rows, by its global number, is in the `fraction` that is kept for a test.

    The rows are cut into as many even runs as are to be held back, and each run gives one, from a hashed
    place. So the count is exact, and the sample is even on sorted data.
    """
    count = round(fraction * height)
    if not 0 < count < height:
        raise InputError(f"{fraction:g} of {height:,} rows leaves none to {'fit' if count else 'test on'}")
    run = rows.astype(np.uint64) * np.uint64(count) // np.uint64(height)
    start, stop = (
        ((edge * np.uint64(height) + np.uint64(count - 1)) // np.uint64(count)).astype(np.int64)
        for edge in (run, run + np.uint64(1))
    )
    return np.asarray(rows == start + _hashed(run, -int(seed) - 1) % (stop - start))
