"""Cross-validation on the loaded data. A fold is a set of row weights, so the matrix is never copied."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from ..errors import InputError
from ..fit.fitting import Fit
from ..placement.dataset import Dataset
from ..problem.penalties import AnyPenalty
from ..results.path import CrossValidation
from ..results.result import Result
from ..util.arrays import Array
from .classes import each_class
from .folds import Folds
from .scores import held_out_loss
from .strengths import Family, walk

T = TypeVar("T")


def cross_validate(
    fit: Fit,
    training: Sequence[Callable[[Array], Array]],
    grids: Callable[[int], Sequence[Sequence[AnyPenalty]]],
    run: Callable[[Fit], Result],
    measure: Callable[[int, int, int, Result], T],
) -> Iterator[tuple[int, int, list[list[T]]]]:
    """Collective. Walk each of `grids(fold)` in each fold, for each class against the rest.

    `training[fold]` tells from rows' global numbers how often each is fitted. Yields the fold, the grid's
    number, and `measure(fold, positive, point, result)` by class and point. The fit ends set up afresh.
    """
    for fold, times in enumerate(training):
        for line, penalties in enumerate(grids(fold)):
            measured = []
            for positive in _classes_of(fit, fold, times):
                results = enumerate(walk(fit, penalties, run))
                measured.append([measure(fold, positive, point, result) for point, result in results])
            yield fold, line, measured
    fit.set_up()


def _classes_of(fit: Fit, fold: int, times: Callable[[Array], Array]) -> Iterator[int]:
    def reweigh(positive: int, data: Dataset) -> Array:
        return np.asarray(data.targets.weights * times(data.example_ids))

    try:
        yield from each_class(fit, reweigh)
    except InputError as error:
        raise InputError(f"without the rows of fold {fold}, {error}") from error


def loss_curve(
    fit: Fit, family: Family, strengths: Array, folds: Folds, tick: Callable[[float, Result], None]
) -> CrossValidation:
    """Collective. The held-out loss at each strength. With several classes, their losses are added."""

    def grids(fold: int) -> list[list[AnyPenalty]]:
        return [
            [family.at(strength, 1 - folds.weights[fold] / folds.weights.sum()) for strength in strengths]
        ]

    def measure(fold: int, positive: int, point: int, result: Result) -> float:
        tick(strengths[point], result)
        return float(
            held_out_loss(fit, result.model, positive, partial(folds.holds, fold)) / folds.weights[fold]
        )

    training = [partial(folds.leaves, fold) for fold in range(folds.count)]
    found = cross_validate(fit, training, grids, Fit.run, measure)
    return CrossValidation(strengths, np.array([np.sum(losses, 0) for *_, losses in found]), folds.weights)
