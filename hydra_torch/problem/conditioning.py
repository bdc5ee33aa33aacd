"""The change of variables that an intercept and standardisation call for. The matrix stays sparse."""

from dataclasses import dataclass

import numpy as np

from ..kernels.backend import Backend
from ..kernels.contract import Matrix
from ..kernels.rows import Stored
from ..placement.base import Reduction
from ..placement.dataset import Dataset
from ..util.arrays import Array, to_numpy

#: A column whose mean is this many standard deviations from 0 is centred in a copy.
NEARLY_CONSTANT = 100.0


@dataclass(frozen=True)
class Conditioning:
    """`stored` is the matrix with `shift` taken from each column. `scale` is what standardises it."""

    stored: Stored
    shift: Array | None = None
    scale: Array | None = None

    def divided(self) -> Stored:
        """A copy of the columns, standardised."""
        return self.stored if self.scale is None else self.stored.divided(self.scale)


def condition(
    data: Dataset, backend: Backend, intercept: bool, standardize: bool, tolerated: float
) -> Conditioning:
    """Centre the full columns whose mean is more than `tolerated` standard deviations from 0.

    The methods centre all others by a rank-one correction, which on these would cancel every digit.
    """
    stored, shift, placement = data.stored, None, data.placement.to(backend.device)
    if not (intercept or standardize):
        return Conditioning(stored)
    weights = backend.weights(data.targets.weights)
    counted = placement.counted(weights).expand(stored.height)
    total, used_rows = placement.sum_over_rows(counted.sum(), counted.count_nonzero())

    def completed(values: Array, op: Reduction = "sum") -> Array:
        return to_numpy(placement.complete_columns(backend.tensor(values), op))

    def moments(matrix: Matrix) -> tuple[Array, Array]:
        mass = placement.complete_columns(matrix.mass(weights)) if intercept else matrix.zeros(matrix.width)
        mean = to_numpy(mass) / total
        return mean, to_numpy(placement.complete_columns(matrix.squares(weights))) / total - mean**2

    with placement.together():  # the device may be too small
        backend.matrix(stored)
    mean, variance = moments(backend.matrix(stored))
    suspects = np.flatnonzero((mean**2 > tolerated**2 * variance) & (mean != 0))
    if len(suspects):
        suspects = suspects[completed(stored.lengths[suspects]) >= used_rows]
    if len(suspects):
        shift, some = np.zeros(stored.width), stored.take(suspects)
        # Measured from one entry, so that a constant column becomes exactly 0.
        entry = completed(some.highest(data.targets.weights), "max")
        excess, counts = completed(some.excess(entry, data.targets.weights)).T
        del some  # a copy, like the one that follows
        shift[suspects] = np.where(counts == used_rows, entry + excess / total, 0.0)
        stored = stored.shifted(suspects, shift[suspects])
        variance = moments(backend.matrix(stored))[1] if standardize else variance
    return Conditioning(stored, shift, standardising_scale(data, variance) if standardize else None)


def standardising_scale(data: Dataset, variance: Array) -> Array:
    scale = np.sqrt(np.where(variance > 0, variance, 1.0))
    if (indicators := data.unscaled) is not None:
        # A level in k of n rows would be multiplied by √(n/k), and so all but escape the penalty.
        scale[indicators] = 1.0
    return scale
