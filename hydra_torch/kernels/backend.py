"""Choosing a rank's kernel set, device and threads."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, require_choice
from ..util.arrays import Array, to_tensor
from ..util.choices import KERNELS
from .contract import Matrix
from .device_columns import DeviceColumns
from .numba_matrix import NumbaMatrix
from .row_matrix import RowMatrix, SparseNumbaRowMatrix
from .rows import Rows, Stored
from .torch_dense import DenseTorchMatrix
from .torch_sparse import SparseTorchMatrix
from .workers import Workers

_CPU = torch.device("cpu")


@dataclass(frozen=True)
class Backend:
    compiled: bool = True
    device: torch.device = _CPU
    workers: Workers = field(default_factory=Workers)
    _uploaded: list[tuple[Stored, Matrix]] = field(
        default_factory=list, init=False, repr=False, compare=False
    )

    @classmethod
    def choose(cls, kernels: str, device: str | torch.device, workers: Workers) -> "Backend":
        require_choice("kernels", kernels, KERNELS)
        try:
            device = _CPU if device == _CPU else torch.empty(0, dtype=torch.float64, device=device).device
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(f"the device {device!r} cannot hold float64 tensors here: {cause}") from error
        if device.type == "meta":
            raise InputError("the device 'meta' holds no data to solve with")
        if kernels == "numba" and device.type != "cpu":
            raise InputError(f"the numba kernels run on the CPU only, not on {device}: use kernels='torch'")
        return cls(kernels != "torch" and device.type == "cpu", device, workers)

    def matrix(self, columns: Stored) -> Matrix:
        """Asked again for the same columns, it uploads nothing."""
        if self.compiled:
            return self.new_matrix(columns)
        if not (self._uploaded and self._uploaded[0][0] is columns):
            self._uploaded.clear()  # first, to make room
            self._uploaded.append((columns, self.new_matrix(columns)))
        return self._uploaded[0][1]

    def new_matrix(self, columns: Stored) -> Matrix:
        if isinstance(columns, Rows):
            if columns.turned.is_dense and not self.compiled:
                return self.new_matrix(DeviceColumns.of_rows(columns.turned, self.device))
            kind = SparseNumbaRowMatrix if self.compiled and not columns.turned.is_dense else RowMatrix
            return kind(columns, self.new_matrix(columns.turned))
        host = NumbaMatrix(columns, self.workers)
        if self.compiled:
            return host
        return (DenseTorchMatrix if columns.is_dense else SparseTorchMatrix).of(host, self.device)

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
