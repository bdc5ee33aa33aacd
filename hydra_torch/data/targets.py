"""What a loss is given for each row, besides the prediction."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..util.arrays import Array


@dataclass(frozen=True)
class Targets:
    #: A classifier's are its classes' numbers once loaded, and +1 or -1 in a problem of two classes.
    #: With several outputs under the square loss, it has a column for each.
    y: Array
    weights: Array
    #: Added to each row's prediction.
    offset: Array | None = None

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice | Array) -> "Targets":
        return Targets(self.y[rows], self.weights[rows], None if self.offset is None else self.offset[rows])

    def vectors(self) -> list[Array]:
        """All that it holds, as vectors with one number for each row."""
        outputs = [self.y] if self.y.ndim == 1 else list(self.y.T)
        return [*outputs, self.weights, *(() if self.offset is None else (self.offset,))]

    def like(self, vectors: Iterable[Array]) -> "Targets":
        """The reverse of `vectors`, for other rows."""
        outputs = list(vectors)
        offset = None if self.offset is None else outputs.pop()
        weights = outputs.pop()
        return Targets(outputs[0] if self.y.ndim == 1 else np.stack(outputs, 1), weights, offset)
