"""A matrix stored row by row in host memory."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..util.arrays import Array
from .columns import Columns


@dataclass(frozen=True)
class Rows:
    """Has the part of `Columns`' interface that a problem needs, with the same meanings."""

    #: The transpose: a column for each row.
    turned: Columns

    @property
    def height(self) -> int:
        return self.turned.width

    @property
    def width(self) -> int:
        return self.turned.height

    @property
    def nnz(self) -> int:
        return self.turned.nnz

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.turned.dtype

    @property
    def lengths(self) -> Array:
        return self.turned.row_counts()

    def take(self, columns: Array) -> Columns:
        """A copy of the listed columns."""
        return self.turned.some_rows(columns).transposed()

    def divided(self, divisors: Array) -> "Rows":
        return Rows(self.turned.mapped(np.divide, divisors))

    def shifted(self, columns: Array, shifts: Array) -> "Rows":
        every = np.zeros(self.width)
        every[columns] = shifts
        return Rows(self.turned.mapped(np.subtract, every))

    def hash_entries(self, column_keys: Array, row_keys: Array) -> int:
        return self.turned.hash_entries(row_keys, column_keys)


#: A rank's part of the matrix, in either layout.
Stored = Columns | Rows
