"""The row split: each rank holds some rows with all their columns, and a copy of x."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from ..comm.base import Reduction
from ..util.arrays import Array, packed, unpacked
from .base import Placement

#: A rank adds up the sparse matrices of at most this many at a time.
_FAN_IN = 12


@dataclass(frozen=True)
class RowPlacement(Placement):
    """The copies of x stay equal bit for bit: what rounding could make differ is taken from rank 0."""

    split = "rows"

    @classmethod
    def like(cls, other: Placement) -> "RowPlacement":
        """For a row split, or a single rank, where the splits are the same."""
        assert other.ranks == 1 or other.replicates_columns
        return cls(other.comm, other.rows, device=other.device)

    @property
    def replicates_columns(self) -> bool:
        return self.ranks > 1

    @property
    def owned_mask(self) -> Array:
        return np.broadcast_to(True, len(self.rows))

    def complete_rows(self, vector: Tensor, extras: Sequence[float] = ()) -> list[float]:
        return self.comm.sum(*extras) if extras else []

    def complete_columns(self, vector: Tensor, op: Reduction = "sum") -> Tensor:
        return self.comm.all_reduce(vector, op)

    def join_rows(self, values: Array) -> Array:
        """From each rank's values for its rows, those of all ranks."""
        return self.comm.all_gather(values)

    def sum_on_leader(self, matrix: Any, vector: Array) -> tuple[Any, Array]:
        """The sums of a CSR array and of a vector over the ranks. Only rank 0's answer is whole."""
        index_type, reach = np.uint16 if matrix.shape[1] <= 2**16 else np.int32, 1
        while reach < self.ranks:
            parts = [np.zeros(0, np.uint8)] * self.ranks
            receiver = self.rank - self.rank % (reach * _FAN_IN)
            if self.rank % reach == 0 and receiver != self.rank:
                parts[receiver] = packed(
                    vector, matrix.data, matrix.indices.astype(index_type), matrix.indptr
                )
            for message in filter(len, self.comm.all_to_all(parts)):
                other, *arrays = unpacked(message)
                matrix, vector = matrix + sp.csr_array(tuple(arrays), matrix.shape), vector + other
            reach *= _FAN_IN
        return matrix, vector
