"""Cross-validation on the loaded data. A fold is a set of row weights."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..errors import InputError
from ..fit.fitting import Fit
from ..results.fits import Fits
from ..results.path import CrossValidation
from ..util.arrays import Array
from .classes import positives
from .folds import Fold, Folds
from .scores import HeldOut, loss_as_score
from .sharing import VECTOR, share_out
from .sufficient import condensed
from .sweep import Sweep
from .weights import class_weights

#: The log-odds of a probability at rounding level, which keeps a log loss finite.
_NEVER = -36.0


@dataclass(frozen=True)
class Trial:
    """One fold, for some of the classes. It depends on no other, so they may be taken in any order."""

    sweep: Sweep
    fold: Fold
    number: int
    classes: Sequence[int]

    def fits(self, fit: Fit, positive: int) -> Iterator[Fits]:
        """Collective. It starts afresh, so that nothing of the held-out rows' targets is in the fit."""
        times = self.fold.training
        try:
            fit.set_up(positive, lambda data: np.asarray(data.targets.weights * times(data.example_ids)))
        except InputError as error:
            raise InputError(f"without the rows of fold {self.number}, {error}") from error
        return self.sweep.fits(fit, f"fold-{self.number}", positive, self.fold.share)


def cross_validate(
    fit: Fit, sweep: Sweep, folds: Sequence[Fold], measure: Callable[[Fit, Trial], Array], together: bool
) -> Array:
    """Collective. The one driver of folds, which may go to other ranks and threads. It resets the fit.

    Returns the vectors of `measure`, by fold and bunch of classes. There are as many bunches as cores,
    unless a fold's classes must be `together`.
    """
    problems, points = positives(fit), len(sweep.strengths)
    count = 1 if together else min(len(problems), int(fit.team.processes.max(fit.cores)[0]))
    trials = [Trial(sweep, fold, k, problems[i::count]) for k, fold in enumerate(folds) for i in range(count)]

    def handed_over(number: int) -> None:
        sweep.job.hand_over(number * len(problems) * points // count)

    fit.points, fit.on_path = points, (sweep.family, float(sweep.strengths[0]), 1.0)
    found = share_out(fit, trials, measure, VECTOR, handed_over)
    fit.set_up()
    return np.reshape(found, (len(folds), count, -1))


def held_out_scores(fit: Fit, sweep: Sweep, folds: Sequence[Fold], metric: str | None = None) -> list[Array]:
    """Collective. The mean losses by fold and strength; and the same of the metric, if there is one."""
    table, folds = (fit, folds) if sweep.watched else condensed(fit, folds)
    found = cross_validate(table, sweep, folds, partial(_scored, metric), together=metric is not None)
    return np.split(found.sum(axis=1), [len(sweep.strengths)], 1)


def validated(fit: Fit, sweep: Sweep, folds: Folds, metric: str | None) -> CrossValidation:
    """Collective."""
    losses, scores = held_out_scores(fit, sweep, folds.each(), metric)
    if metric is None:
        metric, factor = loss_as_score(fit)
        scores = factor * losses
    return CrossValidation(sweep.strengths, losses, folds.weights, metric, scores)


def _scored(metric: str | None, fit: Fit, trial: Trial) -> Array:
    """By strength, the sum of the classes' mean losses; and then the metric, if there is one."""
    held = HeldOut(fit, trial.fold.testing)
    points = len(trial.sweep.strengths)
    alone = len(positives(fit)) == 1
    learnt = None if alone else class_weights(fit, trial.fold.training)
    losses, scores, by_class = np.zeros(points), list[float](), list[list[list[Array]]]()
    for positive in trial.classes:
        if learnt is not None and not learnt[positive]:  # it is never predicted, and has no say in the choice
            trial.sweep.job.skip(points)
            by_class.append([held.constant(_NEVER)] * points)
            continue
        own, kept = list[Array](), list[list[Array]]()
        for z in (z for fits in trial.fits(fit, positive) for z in held.of_fits(fits)):
            own.append(held.mean_losses(z, positive))
            if metric is not None and alone:
                scores.extend(held.score(one, metric) for one in zip(*z, strict=True))
            elif metric is not None:
                kept.extend(map(list, zip(*z, strict=True)))
        losses += np.concatenate(own)
        by_class.append(kept)
    if metric is not None and not alone:
        for classes in zip(*by_class, strict=True):
            scores.append(held.score([np.concatenate(z) for z in zip(*classes, strict=True)], metric))
    if np.isnan(scores).any():
        raise InputError(
            f"fold {trial.number} has no {metric}"
            + ", as its rows are all of one class" * (metric == "auc")
            + ": use fewer folds, or another metric"
        )
    return np.append(losses, scores)
