"""Changing the weights of rows that are loaded already."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..fit.fitting import Fit
from ..placement.dataset import Dataset
from ..util.arrays import Array


def multiply_weights(fit: Fit, factors: Callable[[Dataset], Array]) -> None:
    """For all that is set up from now on."""
    fit.datasets = [
        replace(data, targets=replace(data.targets, weights=data.targets.weights * factors(data)))
        for data in fit.datasets
    ]


def class_weights(fit: Fit, among: Callable[[Array], Array] | None = None) -> Array:
    """Collective. Each class's total, in the rows whose global numbers pass the test `among`."""
    assert fit.extent.classes is not None
    count = len(fit.extent.classes)

    def weigh(index: int) -> list[float]:
        data = fit.datasets[index]
        weights = data.counted_weights if among is None else data.counted_weights * among(data.example_ids)
        return data.placement.comm.sum(*np.bincount(data.targets.y, weights, count))

    return np.array(fit.team.run(weigh)[0])


def balance_classes(fit: Fit) -> None:
    """Collective. Give every class the same total weight, and keep the total of all."""
    totals = class_weights(fit)
    factors = np.divide(totals.sum(), np.count_nonzero(totals) * totals, 0 * totals, where=totals > 0)
    multiply_weights(fit, lambda data: factors[data.targets.y])
