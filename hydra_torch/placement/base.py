"""The placement contract."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self, SupportsFloat

import numpy as np
import torch
from torch import Tensor

from ..comm import Communicator
from ..comm.base import Reduction as Reduction
from ..comm.directory import look_up
from ..kernels.contract import Matrix
from ..util.arrays import Array, read, to_tensor
from ..util.lazy import lazy


@dataclass(frozen=True)
class Placement(ABC):
    """Which rows and columns a rank holds, and every sum that crosses ranks.

    A column is a coordinate, so in the dual it is an example. Each method is a collective call.
    """

    comm: Communicator
    #: The global number of each row held.
    rows: Array | range
    device: torch.device = field(default_factory=lambda: torch.device("cpu"), kw_only=True)
    #: "rows" or "columns".
    split: ClassVar[str]

    @property
    def row_ids(self) -> Array:
        return np.arange(self.rows.start, self.rows.stop) if isinstance(self.rows, range) else self.rows

    @property
    def exchanges(self) -> int:
        return self.comm.exchanges

    @property
    def replicates_columns(self) -> bool:
        """Whether several ranks hold each column's coordinate, and so must keep in step."""
        return False

    @property
    def counts_columns(self) -> bool:
        """Whether this rank speaks for the columns that it holds. Every column has one such rank."""
        return self.rank == 0 or not self.replicates_columns

    @property
    def shared_count(self) -> int:
        """The rows that several ranks hold."""
        return 0

    @property
    def rank(self) -> int:
        return self.comm.rank

    @property
    def ranks(self) -> int:
        return self.comm.size

    def to(self, device: torch.device) -> Self:
        return replace(self, device=device)

    @property
    @abstractmethod
    def owned_mask(self) -> Array:
        """Which of the rows held this rank counts in a sum over rows. Every row has one owner."""

    @lazy
    def owned(self) -> Tensor:
        return to_tensor(self.owned_mask, self.device)

    def counted(self, weights: Tensor) -> Tensor:
        """The rows' weights, but 0 where another rank is the owner. A 0-d tensor stays so if it can."""
        return weights * self.owned if self.rank and self.shared_count else weights

    def sum_over_columns(self, *values: SupportsFloat) -> list[float]:
        """From each rank's sums over the columns that it holds."""
        return self.sum_over_both(*((0, value) for value in values))

    def sum_over_both(self, *pairs: tuple[SupportsFloat, SupportsFloat]) -> list[float]:
        """For each pair of a sum over rows and a sum over columns, their total. It takes one message."""
        counts, numbers = self.counts_columns, read(*(number for pair in pairs for number in pair))
        both = zip(numbers[::2], numbers[1::2], strict=True)
        return self.comm.sum(*(rows + (columns if counts else 0) for rows, columns in both))

    def largest_over_columns(self, *values: SupportsFloat, reproducible: bool) -> list[float]:
        """`reproducible` promises that any machine gets the same bits from the same columns."""
        return list(map(float, values)) if reproducible and self.replicates_columns else self.largest(*values)

    def join_columns(self, values: Array) -> Array:
        """From each rank's values for some of its columns, those of all ranks. There may be several lines."""
        if self.ranks == 1 or self.replicates_columns:
            return values
        return self.comm.all_gather(values.T.reshape(-1)).reshape(-1, *values.shape[:-1]).T

    def from_leader(self, values: Array) -> Array:
        """Rank 0's vector. The others give one of its type, and of any length."""
        return self.comm.all_gather(values[:0] if self.rank else values)

    @abstractmethod
    def complete_rows(self, vector: Tensor, extras: Sequence[float] = ()) -> list[float]:
        """Add, in place, what other ranks' columns give each row. `extras` are summed in the same message."""

    def complete_lines(self, lines: Tensor) -> Tensor:
        """`complete_rows` for each line, in place and in one message."""
        return lines

    @abstractmethod
    def complete_columns(self, vector: Tensor, op: Reduction = "sum") -> Tensor:
        """Take in, in place, what other ranks' rows give each column."""

    def sum_over_rows(self, *values: SupportsFloat) -> list[float]:
        """From each rank's sums over the rows that it owns."""
        return self.comm.sum(*values)

    def add_up(self, tensor: Tensor) -> Tensor:
        """Sum over the ranks in place, with nothing read back from the device."""
        return self.comm.all_reduce(tensor)

    def largest(self, *values: SupportsFloat) -> list[float]:
        return self.comm.max(*values)

    def anywhere(self, condition: object) -> bool:
        """Whether it holds on any rank."""
        return bool(self.largest(bool(condition))[0])

    def product(self, matrix: Matrix, x: Tensor) -> Tensor:
        """A x, on the rows held."""
        product = matrix.product(x)
        self.complete_rows(product)
        return product

    def gradient(self, matrix: Matrix, u: Tensor) -> Tensor:
        """Aᵀu, on the columns held."""
        return self.complete_columns(matrix.gradient(u))

    def look_up(self, ids: Array, values: Array, wanted: Array) -> Array:
        """The value that some rank gives for each wanted id, or 0. At most one rank gives each."""
        return look_up(self.comm, ids, values, wanted)

    def together(self) -> AbstractContextManager[None]:
        """Raise on every rank if the block raises on any."""
        return self.comm.together()
