"""The change of variables that an intercept and standardisation call for. The matrix stays sparse."""

from dataclasses import dataclass

import numpy as np

from ..kernels.backend import Backend
from ..kernels.columns import Columns
from ..placement.dataset import Dataset
from ..util.arrays import Array, to_numpy


@dataclass(frozen=True)
class Conditioning:
    """`columns` is the matrix with `shift` taken from each column. `scale` is what standardises it."""

    columns: Columns
    shift: Array | None = None
    scale: Array | None = None

    def divided(self) -> Columns:
        """A copy of the columns, standardised."""
        return self.columns if self.scale is None else self.columns.divided(self.scale)


def condition(
    data: Dataset, backend: Backend, intercept: bool, standardize: bool, tolerated: float
) -> Conditioning:
    """Centre the full columns whose mean is more than `tolerated` standard deviations from 0.

    The methods centre all others by a rank-one correction, which on these would cancel every digit.
    """
    columns, shift, w = data.columns, None, data.targets.weights
    if not (intercept or standardize):
        return Conditioning(columns)
    owned = w[data.placement.owned_mask]
    total, used_rows = data.placement.sum_over_rows(owned.sum(), np.count_nonzero(owned))

    def moments(columns: Columns) -> tuple[Array, Array]:
        matrix = backend.matrix(columns)
        mean = to_numpy(matrix.gradient(backend.tensor(w))) / total if intercept else np.zeros(columns.width)
        return mean, to_numpy(matrix.squares(backend.weights(w))) / total - mean**2

    mean, variance = moments(columns)
    suspects = np.flatnonzero(
        (mean**2 > tolerated**2 * variance) & (mean != 0) & (columns.lengths >= used_rows)
    )
    if len(suspects):
        shift = np.zeros(columns.width)
        for i in suspects:
            rows, values = columns.take(slice(i, i + 1)).entries()
            weights = w[rows]
            values = values[weights > 0].astype(np.float64)
            if len(values) == used_rows:
                # Measured from one entry, so that a constant column becomes exactly 0.
                shift[i] = values[0] + (values - values[0]) @ weights[weights > 0] / total
        columns = columns.shifted(suspects, shift[suspects])
        variance = moments(columns)[1] if standardize else variance
    scale = np.sqrt(np.where(variance > 0, variance, 1.0)) if standardize else None
    return Conditioning(columns, shift, scale)
