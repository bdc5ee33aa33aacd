"""The torch kernel set: vectorised ops on any device.

Column bounds are also kept on the host, so that no size is ever read back from the device. Work goes
in pieces, so that its temporaries are small beside the matrix.
"""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from ..util.arrays import Array
from .batches import BatchSweeper
from .columns import INT32_MAX, Columns
from .contract import Matrix, Quadratic, Sweeper
from .numba_matrix import NumbaMatrix

#: A piece has this many entries, or this share of the whole matrix if that is more.
_PIECE, _PIECE_SHARE = 2**16, 1 / 48
#: A working set's copies may have this share of the matrix's entries; on the CPU, this many in any case.
_COPY_SHARE, _CPU_COPY = 1 / 3, 2**24


def piece_entries(nnz: int) -> int:
    return min(max(_PIECE, int(nnz * _PIECE_SHARE)), INT32_MAX // 2)


def copy_entries(nnz: int, device: torch.device) -> int:
    return max(int(nnz * _COPY_SHARE), _CPU_COPY if device.type == "cpu" else _PIECE)


class TorchMatrix(Matrix):
    """What sparse and dense storage share. `host` has the same entries, in host memory."""

    def __init__(self, host: NumbaMatrix, device: torch.device) -> None:
        self.host, self.device = host, device
        self.height, self.width, self.nnz = host.height, host.width, host.nnz

    @classmethod
    @abstractmethod
    def of(cls, host: NumbaMatrix, device: torch.device) -> "TorchMatrix":
        """Upload a whole matrix."""

    @property
    def lengths(self) -> Array:
        return self.host.lengths

    def _host(self) -> Columns:
        return self.host._host()

    def like(self, columns: Columns) -> Matrix:
        """For columns that are dense if these are, and sparse if not."""
        return self.of(NumbaMatrix(columns, self.host.workers), self.device)

    def _some(self, columns: Array) -> NumbaMatrix:
        some = self.host.take(columns)
        assert isinstance(some, NumbaMatrix)
        return some

    def sparse_gram(self, weights: Tensor, first: int) -> Any:
        """On the host, where it is used. torch's sparse product takes several times the matrix's memory."""
        return self.host.sparse_gram(weights.cpu(), first)

    def packed_gram(self, weights: Tensor, first: int, dtype: Any) -> Array:
        return self.host.packed_gram(weights.cpu(), first, dtype)

    def sweeper(self, model: Quadratic) -> Sweeper:
        return BatchSweeper(self, model)


def add_weighted(out: Tensor, change: Tensor, weights: Tensor | None) -> None:
    if weights is None:
        out += change
    else:
        out.addcmul_(change, weights)
