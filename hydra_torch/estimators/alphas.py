"""Grids of scikit-learn's alpha for least squares, and their held-out errors."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ..errors import InputError
from ..fit.fitting import Fit
from ..results.result import Result
from ..selection.narrow import FoldGrams
from ..selection.strengths import Family, grid, top_strength
from ..selection.validation import cross_validate
from ..util.arrays import Array, to_numpy
from .splits import Split


def alpha_grids(fit: Fit, families: list[Family], given: int | Array, eps: float, total: float) -> Array:
    """A falling line of alphas for each family. `total` is the sum of the weights."""
    if isinstance(given, int):
        return np.array([grid(*top_strength(fit, family), given, eps) / total for family in families])
    return np.tile(np.sort(given)[::-1], (len(families), 1))


def held_out_errors(
    fit: Fit,
    run: Callable[[Fit], Result],
    families: list[Family],
    alphas: Array,
    splits: list[Split],
    data: tuple[Any, Array, Array],
) -> Array:
    """The mean squared error by family, alpha and fold. `data` is X, y and the weights."""
    weights, errors = data[2], np.full((*alphas.shape, len(splits)), np.nan)
    for fold, split in enumerate(splits):
        if not weights[split.test].any():
            raise InputError(f"the sample weights of fold {fold} are all zero in testing")
    strengths = [alphas * (weights * split.times).sum() for split in splits]
    folds = [(split.times.take, np.bincount(split.test, minlength=len(weights)).take) for split in splits]
    grams = FoldGrams.of(fit, folds, alphas.size)
    if grams is not None:
        for line, fold in np.ndindex(len(families), len(splits)):
            errors[line, :, fold] = grams.mean_squared_errors(fold, families[line], strengths[fold][line])
    missing = np.isnan(errors)
    if not missing.any():
        return errors

    def grids(fold: int) -> list[list[Any]]:
        lines = zip(families, strengths[fold], missing[..., fold], strict=True)
        return [list(map(family.at, line[wanted])) for family, line, wanted in lines]

    @lru_cache(1)
    def held_out(fold: int) -> list[Any]:
        return [values[splits[fold].test] for values in data]

    def error(fold: int, positive: int, point: int, result: Result) -> Any:
        X, y, weights = held_out(fold)
        return np.average((X @ to_numpy(result.x) + result.intercept - y) ** 2, weights=weights)

    for fold, line, found in cross_validate(fit, [split.times.take for split in splits], grids, run, error):
        errors[line, missing[line, :, fold], fold] = found[0]
    return errors
