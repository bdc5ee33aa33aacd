"""Scoring a model on rows that are loaded already."""

from collections.abc import Callable

import numpy as np

from ..fit.fitting import Fit
from ..results.model import Model
from ..util.arrays import Array, to_numpy


def held_out_loss(fit: Fit, model: Model, positive: int, held_out: Callable[[Array], Array]) -> float:
    """Collective. The summed loss on the rows whose global numbers pass `held_out`.

    It uses the data as loaded, since a problem's own columns may be centred on its weighted rows alone.
    """
    loss = fit.settings.loss

    def score(index: int) -> float:
        data, backend = fit.datasets[index], fit.backends[index]
        if data.by_examples:
            z = backend.matrix(data.columns).gradient(backend.tensor(model._at(data.placement.row_ids)))
        else:
            x = model._at(data.column_ids)
            used = np.flatnonzero(x)
            matrix = backend.matrix(data.stored).take(used)
            z = data.placement.to(backend.device).product(matrix, backend.tensor(x[used]))
        y = np.where(data.targets.y == positive, 1.0, -1.0) if loss.classifies else data.targets.y
        values = to_numpy(loss.value(z + model.intercept, backend.tensor(y)))
        return data.placement.sum_over_rows(
            (values * (data.counted_weights * held_out(data.example_ids))).sum()
        )[0]

    return fit.team.run(score)[0]
