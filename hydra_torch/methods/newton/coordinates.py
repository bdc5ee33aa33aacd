"""From the caller's coefficients to the core's coordinates, and back."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...problem.base import Coefficients
from ...problem.losses import traits_of
from ...util.arrays import Array
from .null_model import NullModel
from .penalty import Weights
from .sums import RowSums, Task


@dataclass(frozen=True)
class Coordinates:
    task: Task
    sums: RowSums
    null: NullModel

    def of(self, x0: Array, intercept: Any) -> Array:
        """Without an intercept, the mean prediction is the null model's."""
        own, sums = np.atleast_2d(x0)[:, self.task.data.positions].T.astype(np.float64), self.sums
        x = self.null.x.reshape(len(own) + 1, -1).copy()
        x[:-1] = own * sums.divisors[:, None]
        x[:-1][(sums.squares == 0) & (self.task.intercept | (sums.means == 0))] = 0.0
        if self.task.intercept and intercept is None:
            x[-1] -= np.einsum("i,ik", sums.means, x[:-1])
        elif self.task.intercept:
            x[-1] = np.ravel(intercept) + np.einsum("i,ik", sums.shifts, own)
        return x.ravel()

    def of_answers(self, ends: Array, coordinates: Array, values: Array) -> tuple[Array, Array]:
        """From a log's nonzeros: the columns in use, and x there by answer, column and output."""
        outputs = self.task.outputs or 1
        listed = np.zeros((len(self.sums.lengths), outputs), bool)
        listed.reshape(-1)[coordinates] = listed[-1] = True
        used = np.nonzero(listed if outputs == 1 else listed.any(1))[0]
        places, size = np.empty(listed.shape, np.int64), len(used) * outputs
        places[used] = np.arange(size).reshape(-1, outputs)
        x, counts = np.zeros(len(ends) * size), ends.copy()
        counts[1:] -= ends[:-1]
        x[np.arange(0, len(x), size).repeat(counts) + places.take(coordinates)] = values
        return used[:-1], x.reshape(len(ends), -1, outputs)

    def coefficients(self, used: Array, x: Array, weights: Weights, strength: float) -> Coefficients:
        """The last axes of x are for the used columns, with the intercept's last, and for the outputs."""
        task, sums, joint = self.task, self.sums, traits_of(self.task.loss).joint
        intercept: Any = x[..., -1, :]
        x = x[..., :-1, :].swapaxes(-1, -2)
        x = x / sums.divisors[used] if task.divides else x.copy()
        if joint:  # of what softmax cannot see, and no penalty decides, take the shortest
            free = weights.unpenalised(strength, len(self.null.x)) & np.isinf(weights.bounds).all(0)
            x -= x.mean(-2, keepdims=True) * free[used * x.shape[-2]]
        intercept = intercept - np.add.reduce(x * sums.shifts[used], -1)
        if joint:
            intercept -= intercept[..., self.null.class_weights > 0].mean(-1, keepdims=True)
        if not task.outputs:
            x, intercept = x[..., 0, :], intercept[..., 0] if x.ndim > 2 else float(intercept[0])
        return Coefficients(task.data.number(used), task.data.place(used), x, intercept)

    def deviations(self, columns: Array) -> Array:
        """The standard deviations of some of the dataset's columns."""
        sums = self.sums
        return np.asarray(np.sqrt(sums.squares[columns] / sums.total_weight) * sums.divisors[columns])
