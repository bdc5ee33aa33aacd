"""The standard deviations of a model's columns, which make its coefficients comparable."""

from collections.abc import Sequence

import numpy as np

from ..results.model import Model
from ..results.result import Result
from ..util.arrays import Array, distinct, to_numpy, to_tensor
from .fitting import Fit


def described(fit: Fit, result: Result) -> Result:
    """Collective. Measure the columns of a table's model. A plain matrix is spared the pass."""
    if fit.extent.schema.column_names is not None and result._gathered is not None:
        measure_columns(fit, [result.model])
    return result


def measure_columns(fit: Fit, models: Sequence[Model]) -> None:
    """Collective. Tell each model the deviations of its columns, by the weights of the loaded rows."""
    columns = distinct(np.concatenate([model._columns for model in models]))
    deviations = fit.team.run(lambda index: _deviations(fit, index, columns))[0] if len(columns) else columns
    for model in models:
        model._deviations = deviations[np.searchsorted(columns, model._columns)].astype(np.float64)


def _deviations(fit: Fit, index: int, columns: Array) -> Array:
    """Under any placement an entry lies on one rank, so the ranks' sums add up."""
    data, backend = fit.datasets[index], fit.backends[index]
    if (core := fit.core(index)) is not None and core.task.data.targets.weights is data.targets.weights:
        ids = data.column_ids
        order = ids.argsort(kind="stable")
        return core.coordinates.deviations(order[np.searchsorted(ids, columns, sorter=order)])
    ids = data.placement.row_ids if data.by_examples else data.column_ids
    own, sums = np.flatnonzero(np.isin(ids, columns)), np.zeros((2, len(columns)))
    matrix, weights = backend.matrix(data.stored), backend.tensor(np.array(data.targets.weights))
    if data.by_examples:
        found = matrix.product(weights), matrix.row_squares(weights)
    else:
        found = matrix.mass(weights), matrix.squares(weights)
    sums[:, np.searchsorted(columns, ids[own])] = [to_numpy(vector)[own] for vector in found]
    comm = data.placement.comm
    mean, squares = to_numpy(comm.all_reduce(to_tensor(sums))) / comm.sum(data.counted_weights.sum())[0]
    return np.asarray(np.sqrt(np.maximum(squares - mean**2, 0)))
