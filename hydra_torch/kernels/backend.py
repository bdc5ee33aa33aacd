"""Choosing a rank's kernel set, device and threads."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..errors import InputError, require_choice
from ..util.arrays import Array, to_tensor
from .columns import Columns
from .contract import Matrix
from .numba_matrix import NumbaMatrix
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

    def matrix(self, columns: Columns) -> Matrix:
        return NumbaMatrix(columns, self.workers) if self.compiled else TorchMatrix.on(self.device, columns)

    def tensor(self, array: Array) -> Tensor:
        return to_tensor(array, self.device)

    def weights(self, array: Array) -> Tensor:
        """As a 0-d tensor if all are equal, which spares the kernels a look-up for every entry."""
        uniform = array.ndim and len(array) and array.min() == array.max()
        return self.tensor(array[0] if uniform else array)
