"""Choosing a rank's kernel set, device and threads."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, require_choice
from ..util.arrays import Array, to_tensor
from .contract import Matrix
from .numba_matrix import NumbaMatrix
from .row_matrix import RowMatrix, SparseNumbaRowMatrix
from .rows import Rows, Stored
from .torch_matrix import TorchMatrix
from .workers import Workers

KERNELS = ("auto", "numba", "torch")


@dataclass(frozen=True)
class Backend:
    compiled: bool = True
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    workers: Workers = field(default_factory=Workers)

    @classmethod
    def choose(cls, kernels: str, device: str | torch.device, workers: Workers) -> "Backend":
        require_choice("kernels", kernels, KERNELS)
        try:
            device = torch.empty(0, dtype=torch.float64, device=device).device
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(f"the device {device!r} cannot hold float64 tensors here: {cause}") from error
        if device.type == "meta":
            raise InputError("the device 'meta' holds no data to solve with")
        if kernels == "numba" and device.type != "cpu":
            raise InputError(f"the numba kernels run on the CPU only, not on {device}: use kernels='torch'")
        return cls(kernels != "torch" and device.type == "cpu", device, workers)

    def matrix(self, columns: Stored) -> Matrix:
        if isinstance(columns, Rows):
            kind = SparseNumbaRowMatrix if self.compiled and not columns.turned.is_dense else RowMatrix
            return kind(columns, self.matrix(columns.turned))
        return NumbaMatrix(columns, self.workers) if self.compiled else TorchMatrix.on(self.device, columns)

    def empty(self, length: int) -> Tensor:
        """NumPy asks for huge pages, which are quicker to come by."""
        if self.device.type == "cpu":
            return torch.from_numpy(np.empty(length))
        return torch.empty(length, dtype=torch.float64, device=self.device)

    def tensor(self, array: Array) -> Tensor:
        return to_tensor(array, self.device)

    def weights(self, array: Array) -> Tensor:
        """As a 0-d tensor if all are equal, which spares the kernels a look-up for every entry."""
        uniform = array.ndim and len(array) and (not array.strides[0] or array.min() == array.max())
        return self.tensor(array[0] if uniform else array)
