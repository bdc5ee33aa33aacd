"""Cross-validating least squares on a tall table from one reading of its rows.

The square loss sees a set of rows only through their weighted means and covariances. So the rows that all
folds treat alike can be replaced by a few with the same moments: their sigma points.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..data.targets import Targets
from ..fit.fitting import Fit
from ..kernels.columns import Columns
from ..problem.losses import traits_of
from ..util.arrays import Array, distinct, spans, to_numpy
from .folds import Fold

#: The table must shrink so many times, and have at most so many places for each entry.
_SHRINKING, _SPARSEST = 8, 10
#: Rows are read in slabs of about so many numbers.
_SLAB = 2**17
#: The covariances' rounding error, as a share of the variances.
_ROUNDING = 1e-14


def condensed(fit: Fit, folds: Sequence[Fold]) -> tuple[Fit, Sequence[Fold]]:
    """A small table and its folds, which give the same scores; or else those that were given."""
    data = fit.datasets[0]
    height, width, outputs = data.stored.height, data.stored.width, fit.extent.outputs or 1
    most = height // (_SHRINKING * 2 * (width + outputs))
    suited = traits_of(fit.settings.loss).quadratic and fit.team.size == 1 and fit.backends[0].compiled
    if not suited or fit.dual or most < len(folds) or height * width > _SPARSEST * data.stored.nnz:
        return fit, folds
    times = [np.asarray(count(data.example_ids)) for fold in folds for count in (fold.training, fold.testing)]
    kinds = _kinds(times, most)
    if kinds is None:
        return fit, folds
    totals, means, scatters = _moments(fit, kinds)
    if not _errors_show(scatters.sum(0), outputs, fit.settings.tol):
        return fit, folds
    used, size = np.flatnonzero(totals), width + outputs
    points = np.concatenate([_sigma_points(totals[k], means[k], scatters[k]) for k in used])
    examples = np.zeros(len(totals), np.int64)
    examples[kinds] = np.arange(height)
    examples, y = (
        examples[used].repeat(2 * size),
        points[:, width:] if fit.extent.outputs else points[:, width],
    )
    targets, small = Targets(y, (totals[used] / (2 * size)).repeat(2 * size)), copy.copy(fit)
    placement = replace(data.placement, rows=range(len(points)))
    small.datasets = [
        replace(data, stored=Columns.dense(points[:, :width].T), placement=placement, targets=targets)
    ]
    pairs = zip(folds, times[::2], times[1::2], strict=True)
    return small, [
        Fold(training[examples].take, testing[examples].take, fold.share) for fold, training, testing in pairs
    ]


def _kinds(times: list[Array], most: int) -> Array | None:
    """A number for each row, the same for those that count equally often everywhere; if there are few."""
    kinds, count = np.zeros(len(times[0]), np.int64), 1
    for own in times:
        if own.dtype.kind not in "biu":
            return None
        base = int(own.max()) + 1
        kinds, count = kinds * base + own, count * base
        if count > 2**24 or own is times[-1]:
            found = distinct(kinds)
            kinds, count = found.searchsorted(kinds), len(found)
            if count > most:
                return None
    return kinds


def _moments(fit: Fit, kinds: Array) -> tuple[Array, Array, Array]:
    """For each kind of row: its weight, the means of [A, y - offset], and their scatter matrix.

    They are measured from one of its rows, so that a column that is constant there stays exactly so.
    """
    data, count = fit.datasets[0], int(kinds.max()) + 1
    matrix, targets = fit.backends[0].matrix(data.stored), data.targets
    size = matrix.width + (fit.extent.outputs or 1)
    origins, sums = np.full((count, size), np.nan), np.zeros((count, size + 1, size + 1))
    for span in spans(matrix.height, size=max(1024, _SLAB // size)):
        own, rows = targets[span], np.ones((span.stop - span.start, size + 1))
        rows[:, : matrix.width] = to_numpy(matrix.slab(span)).T
        rows[:, matrix.width : -1] = np.atleast_2d(own.y.T - (0.0 if own.offset is None else own.offset)).T
        for kind in distinct(kinds[span][own.weights > 0]):
            chosen = np.flatnonzero((kinds[span] == kind) & (own.weights > 0))
            some = rows[chosen]
            origins[kind] = some[0, :-1] if np.isnan(origins[kind, 0]) else origins[kind]
            some -= np.append(origins[kind], 0.0)
            if (own.weights != 1).any():
                some *= np.sqrt(own.weights[chosen, None])
            sums[kind] += some.T @ some
    totals = sums[:, -1, -1]
    shifts = sums[:, -1, :-1] / np.where(totals > 0, totals, 1.0)[:, None]
    return totals, origins + shifts, sums[:, :-1, :-1] - shifts[:, :, None] * sums[:, -1:, :-1]


def _correlations(scatter: Array) -> tuple[Array, Array]:
    norms = np.sqrt(np.maximum(scatter.diagonal(), 0.0))
    units = np.where(norms > 0, norms, 1.0)
    return scatter / np.outer(units, units), norms


def _errors_show(scatter: Array, outputs: int, tol: float) -> bool:
    """Whether even the best fit leaves errors that the rounding cannot hide."""
    if not np.isfinite(scatter).all():
        return False
    matrix = _correlations(scatter)[0]
    try:
        factor = np.linalg.cholesky(matrix + 100 * _ROUNDING * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return False
    return bool(factor.diagonal()[-outputs:].min() ** 2 * tol > _ROUNDING)


def _sigma_points(total: float, mean: Array, scatter: Array) -> Array:
    matrix, norms = _correlations(scatter)
    values, vectors = np.linalg.eigh(matrix)
    lines = (vectors * np.sqrt(np.maximum(values, 0.0) * len(mean) / total)).T * norms
    return np.concatenate([mean + lines, mean - lines])
