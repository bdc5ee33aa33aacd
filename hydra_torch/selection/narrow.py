"""Least squares on few columns, where one reading of the rows serves every fit of a path and its folds.

A fold's Gram matrix is the whole one less that of the rows left out, and the held-out rows' own gives
their error. A point whose duality gap cannot be shown to meet `tol` is left for the general solver to fit.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..fit.fitting import Fit
from ..kernels.gram_path import ROUNDING, gram_path
from ..methods.block.method import BlockHydra
from ..problem.losses import traits_of
from ..problem.penalties import StandardPenalty
from ..results.model import Model
from ..results.result import Record, Result, SparseVector
from ..util.arrays import Array, spans, to_numpy
from .folds import Folds
from .strengths import Family

_WIDEST = 512
#: The most numbers in all folds' Gram matrices, and the numbers in a slab of rows that stays in the cache.
_MOST_KEPT, _SLAB = 2**24, 2**17
#: A fit by the general solver costs at least this many of a Gram matrix's products for each stored entry.
_PRODUCTS = 40

#: From rows' global numbers, how often each one counts.
Times = Callable[[Array], Array]


class _Points(NamedTuple):
    """The certified points of a path, and their places in it."""

    places: Array
    #: A line for each, whose product with a row of the shifted [A, y, 1] is that row's residual.
    lines: Array
    objectives: Array
    gaps: Array


@dataclass(frozen=True)
class FoldGrams:
    """Weighted Gram matrices of [A, y, 1] − shift. The shift is 0 without an intercept."""

    fit: Fit
    shift: Array
    whole: Array
    left_out: Array
    held_out: Array

    @classmethod
    def of(cls, fit: Fit, folds: Sequence[tuple[Times, Times]], points: int) -> "FoldGrams | None":
        """For each fold's training and held-out rows; or None, if paths of so many points are not suited."""
        if not _suits(fit, len(folds), points):
            return None
        data = fit.datasets[0]
        matrix, ids = fit.backends[0].matrix(data.stored), data.example_ids
        size = matrix.width + 2
        shift, whole = np.zeros(size), np.zeros((size, size))
        left_out, held_out = np.zeros((2, len(folds), size, size))
        for span in spans(matrix.height, size=max(1024, _SLAB // size)):
            weights, rows = data.targets.weights[span], np.ones((span.stop - span.start, size))
            if not weights.any():
                continue
            rows[:, :-2], rows[:, -2] = to_numpy(matrix.slab(span)).T, data.targets.y[span]
            if data.targets.offset is not None:
                rows[:, -2] -= data.targets.offset[span]
            if fit.settings.intercept:
                if not whole[-1, -1]:  # measured from one row, so that a constant column becomes exactly 0
                    first = rows[weights.argmax()]
                    shift[:-1] = (first + weights @ (rows - first) / weights.sum())[:-1]
                rows -= shift
            if (weights != 1).any():
                rows *= np.sqrt(weights)[:, None]
            whole += rows.T @ rows
            for fold, (training, testing) in enumerate(folds):
                left, held = 1 - training(ids[span]), testing(ids[span])
                gram = _gram(rows, held)
                held_out[fold] += gram
                left_out[fold] += gram if np.array_equal(left, held) else _gram(rows, left)
        return cls(fit, shift, whole, left_out, held_out) if np.isfinite(whole).all() else None

    def mean_squared_errors(self, fold: int, family: Family, strengths: Array, share: float = 1.0) -> Array:
        """On the held-out rows, of the fit with `family.at(strength, share)` for each strength; or NaN."""
        errors, held = np.full(len(strengths), np.nan), self.held_out[fold]
        if found := self._path(self.left_out[fold], family, strengths, share):
            errors[found.places] = _squares(found.lines, held) / held[-1, -1]
        return errors

    def _path(self, left_out: Array, family: Family, strengths: Array, share: float) -> _Points | None:
        settings, data, fitted = self.fit.settings, self.fit.datasets[0], self.whole - left_out
        total, weights = fitted[-1, -1], _elastic_weights(family, strengths, len(fitted) - 2)
        if weights is None or not total > ROUNDING * self.whole[-1, -1] / settings.tol:
            return None
        mean = fitted[-1, :-1] / total * settings.intercept
        norms = np.sqrt(self.whole.diagonal()[:-1] + np.abs(left_out.diagonal()[:-1]))
        norms += np.abs(mean) * np.sqrt(self.whole[-1, -1])
        gram = fitted[:-1, :-1] - total * np.outer(mean, mean)
        l1, l2 = (share * np.ascontiguousarray(values[:, data.positions]) for values in weights[:2])
        squares, noise = gram.diagonal()[:-1].copy(), ROUNDING * norms[:-1] ** 2
        if settings.standardize:
            scaled = np.ones(len(squares), bool)
            if data.unscaled is not None:
                scaled[data.unscaled] = False
            if (squares * settings.tol < noise).any(where=scaled):
                return None
            variance = np.where(scaled & (squares > 0), squares / total, 1.0)
            l1, l2 = l1 * np.sqrt(variance), l2 * variance
        lost = np.flatnonzero(squares <= noise)
        gram[lost, lost] = 0.0  # which holds their coefficients at 0
        path, gaps = np.empty(l1.shape), np.empty(len(l1))
        gram_path(gram, norms, l1, l2, weights[2], float(settings.tol), path, gaps)
        places = np.flatnonzero(gaps <= settings.tol)
        x = path[places]
        lines = np.column_stack([x, -np.ones(len(x)), mean[-1] - x @ mean[:-1]])
        objectives = _squares(lines, fitted) / 2 + (abs(x) * l1[places] + x**2 * l2[places] / 2).sum(1)
        return _Points(places, lines, objectives, np.maximum(gaps[places], 0.0) * objectives)


def mean_squared_errors(fit: Fit, family: Family, strengths: Array, folds: Folds) -> Array:
    """By fold and strength, with the penalty scaled by each fold's share of the weight. It sends nothing."""
    numbers = range(folds.count)
    grams = FoldGrams.of(
        fit, [(partial(folds.leaves, k), partial(folds.holds, k)) for k in numbers], len(strengths)
    )
    if grams is None:
        return np.full((folds.count, len(strengths)), np.nan)
    return np.array([grams.mean_squared_errors(k, family, strengths, folds.share(k)) for k in numbers])


def whole_path(fit: Fit, family: Family, strengths: Array) -> dict[int, Result]:
    """The fits to all rows that can be certified, by their places. They share the time and the one epoch."""
    started, grams = time.perf_counter(), FoldGrams.of(fit, [], len(strengths))
    found = grams and grams._path(np.zeros_like(grams.whole), family, strengths, 1.0)
    if not (grams and found):
        return {}
    data, extent, results = fit.datasets[0], fit.extent, {}
    seconds, epochs = (time.perf_counter() - started) / len(strengths), 1 / len(strengths)
    details = {"method": "BlockHydra", "orientation": "primal", "kernels": "numba", "threads": 1}
    for place, line, objective, gap in zip(*found, strict=True):
        support, intercept = np.flatnonzero(line[:-2]), float(line[-1] - line @ grams.shift)
        record = Record(1, epochs, seconds, float(objective), float(gap), len(support))
        facts = extent.width, "square", None, extent.schema
        results[int(place)] = Result(
            _x=SparseVector(data.place(support), line[support], extent.passed, fit.backends[0].device),
            _names=extent.schema.column_names,
            intercept=intercept,
            objective=record.objective,
            gap=record.gap,
            converged=True,
            rounds=1,
            epochs=epochs,
            seconds=seconds,
            history=[record],
            stop_reason="converged",
            ranks=1,
            split=extent.split,
            bytes_sent=0,
            beta_raised=1.0,
            details=details | {"shared_rows": 0, "inner_solvers": {"gram path": 1}},
            _model=Model(data.number(support), line[support], intercept, *facts),
        )
    return results


def _suits(fit: Fit, folds: int, points: int) -> bool:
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
        and height * width**2 <= _PRODUCTS * points * max(folds, 1) * max(data.stored.nnz, 2**16)
    )


def _gram(rows: Array, times: Array) -> Array:
    used = np.flatnonzero(times)
    rows, times = rows[used], times[used]
    return np.asarray(rows.T @ (rows if (times == 1).all() else rows * times[:, None]))


def _squares(lines: Array, gram: Array) -> Array:
    return np.asarray(np.maximum(((lines @ gram) * lines).sum(1), 0.0))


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
    l1 = down * (shape.l1 + shape.column_weight) + fixed.l1 + fixed.column_weight
    l2 = down * shape.l2 + fixed.l2
    return (l1, l2, positive) if (l1 + l2).all(axis=1).any() else None
