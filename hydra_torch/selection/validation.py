"""Cross-validation on the loaded data. A fold is a set of row weights: only held-out rows are copied."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from ..errors import InputError
from ..fit.fitting import Fit
from ..problem.penalties import AnyPenalty
from ..results.path import CrossValidation
from ..results.result import Result
from ..util.arrays import Array
from .classes import positives
from .folds import Folds
from .narrow import mean_squared_errors
from .scores import HeldOut, loss_as_score
from .sharing import VECTOR, share_out
from .strengths import walk
from .sweep import Sweep
from .weights import class_weights

T = TypeVar("T")

#: The log-odds of a probability at rounding level, which keeps a log loss finite.
_NEVER = -36.0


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
            for positive in positives(fit):
                set_up_fold(fit, fold, times, positive)
                results = enumerate(walk(fit, penalties, run))
                measured.append([measure(fold, positive, point, result) for point, result in results])
            yield fold, line, measured
    fit.set_up()


def set_up_fold(fit: Fit, fold: int, times: Callable[[Array], Array], positive: int) -> None:
    """Collective. Start afresh, so that nothing of the held-out rows' targets is in the fit."""
    try:
        fit.set_up(positive, lambda data: np.asarray(data.targets.weights * times(data.example_ids)))
    except InputError as error:
        raise InputError(f"without the rows of fold {fold}, {error}") from error


class Curve(NamedTuple):
    """One class's results on one fold's held-out rows, by strength."""

    losses: list[float]
    #: The metric, if one was asked for and this class is the whole model.
    scores: list[float]
    #: If the metric needs all classes, this one's A x + intercept on each of this process's ranks.
    predictions: list[list[Array]]


@dataclass(frozen=True)
class Validation:
    """A grid to score on folds."""

    sweep: Sweep
    folds: Folds
    metric: str | None = None

    def curve(self, fit: Fit, held: HeldOut, fold: int, positive: int) -> Curve:
        """Collective. It depends on no other fold or class, so these may be taken in any order."""
        set_up_fold(fit, fold, partial(self.folds.leaves, fold), positive)
        curve, alone = Curve([], [], []), len(positives(fit)) == 1
        for result in self.sweep.results(fit, f"fold-{fold}", positive, self.folds.share(fold)):
            z = held.predictions(result.model)
            curve.losses.append(held.mean_loss(z, positive))
            if self.metric is not None and alone:
                curve.scores.append(held.score(z, self.metric))
            elif self.metric is not None:
                curve.predictions.append(z)
        return curve

    def _unlearnt(self, held: HeldOut) -> Curve:
        """For a class with no rows outside the fold. It is never predicted, and has no say in the choice."""
        points = len(self.sweep.strengths)
        self.sweep.job.skip(points)
        return Curve([0.0] * points, [], [held.constant(_NEVER)] * points * (self.metric is not None))

    def _scored(self, fit: Fit, task: tuple[int, Sequence[int]]) -> Array:
        """For a fold and some classes: the sum of their losses, and the scores if there is a metric."""
        fold, classes = task
        held = HeldOut(fit, partial(self.folds.holds, fold))
        learnt = class_weights(fit, partial(self.folds.leaves, fold)) if len(positives(fit)) > 1 else None
        curves = [
            self.curve(fit, held, fold, positive)
            if learnt is None or learnt[positive]
            else self._unlearnt(held)
            for positive in classes
        ]
        scores = curves[0].scores
        for by_class in zip(*(curve.predictions for curve in curves), strict=True):
            assert self.metric is not None
            scores.append(held.score([np.stack(z, 1) for z in zip(*by_class, strict=True)], self.metric))
        if np.isnan(scores).any():
            raise InputError(
                f"fold {fold} has no {self.metric}"
                + ", as its rows are all of one class" * (self.metric == "auc")
                + ": use fewer folds, or another metric"
            )
        return np.append(np.sum([curve.losses for curve in curves], axis=0), scores)

    def _by_grams(self, fit: Fit) -> tuple[Array, Array] | None:
        """The losses and scores by fold and strength, if Gram matrices give them all."""
        if self.sweep.watched or self.metric not in (None, "rmse"):
            return None
        errors = mean_squared_errors(fit, self.sweep.family, self.sweep.strengths, self.folds)
        if np.isnan(errors).any():
            return None
        self.sweep.job.skip(errors.size)
        return errors / 2, np.sqrt(errors)

    def _by_fits(self, fit: Fit) -> list[Array]:
        problems, points = positives(fit), len(self.sweep.strengths)
        # A metric needs a fold's classes together. Else they go in as many bunches as there are cores.
        count = 1 if self.metric else min(len(problems), int(fit.team.processes.max(fit.cores)[0]))
        tasks = [(fold, problems[first::count]) for fold in range(self.folds.count) for first in range(count)]

        def handed_over(number: int) -> None:
            self.sweep.job.hand_over(number * len(problems) * points // count)

        found = share_out(fit, tasks, self._scored, VECTOR, handed_over)
        return np.split(np.reshape(found, (self.folds.count, count, -1)).sum(axis=1), [points], 1)

    def run(self, fit: Fit) -> CrossValidation:
        """Collective. The fit ends set up afresh."""
        losses, scores = self._by_grams(fit) or self._by_fits(fit)
        fit.set_up()
        metric = self.metric
        if metric is None:
            metric, factor = loss_as_score(fit)
            scores = factor * losses
        return CrossValidation(self.sweep.strengths, losses, self.folds.weights, metric, scores)
