"""Cross-validating least squares on few columns, where one reading of the rows serves every fit.

A fold's Gram matrix is the whole one less that of the rows left out, and the held-out rows' own gives
their error. A point whose duality gap cannot be shown to meet `tol` is NaN, for the general solver to fit.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..fit.fitting import Fit
from ..kernels.gram_path import ROUNDING, gram_path
from ..methods.block.method import BlockHydra
from ..problem.losses import traits_of
from ..problem.penalties import StandardPenalty
from ..util.arrays import Array, spans, to_numpy
from .folds import Folds
from .strengths import Family

_WIDEST = 512
#: The most numbers in all folds' Gram matrices, and the numbers in a slab of rows that stays in the cache.
_MOST_KEPT, _SLAB = 2**24, 2**17
#: A Gram matrix may take this many products for each stored entry. Hundreds of fits would cost more.
_PRODUCTS = 20_000

#: From rows' global numbers, how often each one counts.
Times = Callable[[Array], Array]


@dataclass(frozen=True)
class FoldGrams:
    """Weighted Gram matrices of [A, y, 1], with A and y shifted if there is an intercept."""

    fit: Fit
    whole: Array
    left_out: Array
    held_out: Array

    @classmethod
    def of(cls, fit: Fit, folds: Sequence[tuple[Times, Times]]) -> "FoldGrams | None":
        """For each fold's training and held-out rows; or None, if the problem is not of this kind."""
        if not _suits(fit, len(folds)):
            return None
        data = fit.datasets[0]
        matrix, ids, shift = fit.backends[0].matrix(data.stored), data.example_ids, None
        size = matrix.width + 2
        whole, (left_out, held_out) = np.zeros((size, size)), np.zeros((2, len(folds), size, size))
        for span in spans(matrix.height, size=max(1024, _SLAB // size)):
            weights, rows = data.targets.weights[span], np.ones((span.stop - span.start, size))
            if not weights.any():
                continue
            rows[:, :-2], rows[:, -2] = to_numpy(matrix.slab(span)).T, data.targets.y[span]
            if data.targets.offset is not None:
                rows[:, -2] -= data.targets.offset[span]
            if fit.settings.intercept:
                if shift is None:  # measured from one row, so that a constant column becomes exactly 0
                    first = rows[weights.argmax()]
                    shift = first + weights @ (rows - first) / weights.sum()
                    shift[-1] = 0.0
                rows -= shift
            if (weights != 1).any():
                rows *= np.sqrt(weights)[:, None]
            whole += rows.T @ rows
            for fold, (training, testing) in enumerate(folds):
                left, held = 1 - training(ids[span]), testing(ids[span])
                gram = _gram(rows, held)
                held_out[fold] += gram
                left_out[fold] += gram if np.array_equal(left, held) else _gram(rows, left)
        return cls(fit, whole, left_out, held_out)

    def mean_squared_errors(self, fold: int, family: Family, strengths: Array, share: float = 1.0) -> Array:
        """On the held-out rows, of the fit with `family.at(strength, share)` for each strength."""
        settings, errors = self.fit.settings, np.full(len(strengths), np.nan)
        gram, held = self.whole - self.left_out[fold], self.held_out[fold]
        total, width = gram[-1, -1], len(gram) - 2
        weights = _elastic_weights(family, strengths, width)
        if weights is None or not total > ROUNDING * self.whole[-1, -1] / settings.tol:
            return errors
        mean = gram[-1, :-1] / total * settings.intercept
        norms = np.sqrt(self.whole.diagonal()[:-1] + np.abs(self.left_out[fold].diagonal()[:-1]))
        norms += np.abs(mean) * np.sqrt(self.whole[-1, -1])
        gram = gram[:-1, :-1] - total * np.outer(mean, mean)
        l1, l2, positive = share * weights[0], share * weights[1], weights[2]
        squares, noise = gram.diagonal()[:-1].copy(), ROUNDING * norms[:-1] ** 2
        if settings.standardize:
            if (squares * settings.tol < noise).any():
                return errors
            variance = np.where(squares > 0, squares / total, 1.0)
            l1, l2 = l1 * np.sqrt(variance), l2 * variance
        lost = np.flatnonzero(squares <= noise)
        gram[lost, lost] = 0.0  # which holds their coefficients at 0
        path, gaps = np.empty(l1.shape), np.empty(len(l1))
        gram_path(gram, norms, l1, l2, positive, float(settings.tol), path, gaps)
        certified = gaps <= settings.tol
        x = path[certified]
        residual = np.column_stack([x, -np.ones(len(x)), mean[-1] - x @ mean[:-1]])
        errors[certified] = np.maximum(((residual @ held) * residual).sum(1), 0.0) / held[-1, -1]
        return errors


def mean_squared_errors(fit: Fit, family: Family, strengths: Array, folds: Folds) -> Array:
    """By fold and strength, with the penalty scaled by each fold's share of the weight. It sends nothing."""
    numbers, shares = range(folds.count), 1 - folds.weights / folds.weights.sum()
    grams = FoldGrams.of(fit, [(partial(folds.leaves, k), partial(folds.holds, k)) for k in numbers])
    if grams is None:
        return np.full((folds.count, len(strengths)), np.nan)
    return np.array([grams.mean_squared_errors(k, family, strengths, shares[k]) for k in numbers])


def _suits(fit: Fit, folds: int) -> bool:
    settings, data = fit.settings, fit.datasets[0]
    if fit.team.size > 1 or fit.dual or traits_of(settings.loss).name != "square" or data.targets.y.ndim > 1:
        return False
    limited = settings.max_rounds is not None or settings.max_seconds is not None or not settings.tol
    height, width = data.stored.height, data.stored.width
    return (
        not limited
        and isinstance(settings.method, BlockHydra)
        and fit.backends[0].compiled
        and width == fit.passed <= _WIDEST
        and 2 * folds * (width + 2) ** 2 <= _MOST_KEPT
        and height * width**2 <= _PRODUCTS * max(data.stored.nnz, 2**16)
    )


def _gram(rows: Array, times: Array) -> Array:
    used = np.flatnonzero(times)
    rows, times = rows[used], times[used]
    return np.asarray(rows.T @ (rows if (times == 1).all() else rows * times[:, None]))


def _elastic_weights(family: Family, strengths: Array, width: int) -> tuple[Array, Array, bool] | None:
    """The L1 and L2 weights by strength and column, and whether x ≥ 0; or None for any other penalty."""
    shape, fixed = family.shape, family.fixed
    if not isinstance(shape, StandardPenalty):
        return None
    both = shape + fixed
    positive = not both.lower.any()
    if both.group_weight.any() or np.isfinite(both.upper).any() or (both.boxed and not positive):
        return None
    down = np.outer(strengths, np.ones(width))
    l1, l2 = down * shape.l1 + fixed.l1, down * shape.l2 + fixed.l2
    return (l1, l2, positive) if (l1 + l2).all(axis=1).any() else None
