"""The placement contract."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Self, SupportsFloat

import torch
from torch import Tensor

from ..comm import Communicator
from ..comm.directory import look_up
from ..kernels.contract import Matrix
from ..util.arrays import Array, to_tensor
from ..util.lazy import lazy


@dataclass(frozen=True)
class Placement(ABC):
    """Which rows and columns a rank holds, and every sum that crosses ranks.

    A column is a coordinate, so in the dual it is an example. Each method is a collective call.
    """

    comm: Communicator
    #: The global number of each row held.
    row_ids: Array
    device: torch.device = field(default_factory=lambda: torch.device("cpu"), kw_only=True)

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

    @abstractmethod
    def sum_over_columns(self, *values: SupportsFloat) -> list[float]:
        """From each rank's sums over the columns that it holds."""

    @abstractmethod
    def sum_over_both(self, *pairs: tuple[SupportsFloat, SupportsFloat]) -> list[float]:
        """For each pair of a sum over rows and a sum over columns, their total. It takes one message."""

    @abstractmethod
    def complete_rows(self, vector: Tensor, extras: Sequence[float] = ()) -> list[float]:
        """Add, in place, what other ranks' columns give each row. `extras` are summed in the same message."""

    @abstractmethod
    def complete_columns(self, vector: Tensor) -> Tensor:
        """Add, in place, what other ranks' rows give each column."""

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
