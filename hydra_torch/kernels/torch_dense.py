"""Dense columns in torch ops."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..util.arrays import Array, spans, to_tensor
from .contract import Matrix
from .device_columns import lines_of
from .numba_matrix import NumbaMatrix
from .torch_matrix import TorchMatrix, add_weighted, copy_entries, piece_entries


class DenseTorchMatrix(TorchMatrix):
    """Some or all of `lines`, which has a line for each column, and may lie in memory by rows."""

    def __init__(self, host: NumbaMatrix, lines: Tensor, index: Tensor | None = None) -> None:
        super().__init__(host, lines.device)
        self._lines, self._index = lines, index

    @classmethod
    def of(cls, host: NumbaMatrix, device: torch.device) -> "DenseTorchMatrix":
        return cls(host, lines_of(host.columns).to(device))

    def row_counts(self) -> Array:
        return np.full(self.height, self.width, np.int64)

    def take(self, columns: Array, reuse: bool = False) -> Matrix:
        host = self._some(columns)
        if self._index is None and len(columns) and (np.diff(columns) == 1).all():
            return DenseTorchMatrix(host, self._lines[columns[0] : columns[-1] + 1])
        index = to_tensor(columns, self.device)
        index = index if self._index is None else self._index.index_select(0, index)
        if host.nnz > (copy_entries(host.columns.nnz, self.device) if reuse else piece_entries(0)):
            return DenseTorchMatrix(host, self._lines, index)
        return DenseTorchMatrix(host, self._picked(self._lines, index))

    @staticmethod
    def _picked(lines: Tensor, index: Tensor) -> Tensor:
        """In the same layout, which is the fast way."""
        return lines.index_select(0, index) if lines.stride(1) == 1 else lines.T.index_select(1, index).T

    def _blocks(self, in_place: bool) -> Iterator[tuple[slice, slice, Tensor]]:
        """Columns, rows, and their entries in float64. `in_place` says that the caller makes no copy."""
        every, size = slice(None), piece_entries(self.host.columns.nnz)
        if in_place and self._index is None and self._lines.dtype == torch.float64:
            yield every, every, self._lines
        elif self._lines.stride(1) == 1:
            for span in spans(self.width, size=max(1, size // max(1, self.height))):
                own = (
                    self._lines[span] if self._index is None else self._picked(self._lines, self._index[span])
                )
                yield span, every, own.double()
        else:
            for span in spans(self.height, size=max(1, size // max(1, self.width))):
                yield every, span, self.slab(span)

    def _column_sums(self, vector: Tensor, squared: bool) -> Tensor:
        out = self.zeros(self.width)
        for columns, rows, block in self._blocks(in_place=not squared):
            out[columns].addmv_(block.square() if squared else block, vector[rows])
        return out

    def _row_sums(self, vector: Tensor, squared: bool) -> Tensor:
        out = self.zeros(self.height)
        for columns, rows, block in self._blocks(in_place=not squared):
            out[rows].addmv_((block.square() if squared else block).T, vector[columns])
        return out

    def gradient(self, u: Tensor) -> Tensor:
        return self._column_sums(u, squared=False)

    def squares(self, weights: Tensor) -> Tensor:
        return self._column_sums(weights.expand(self.height).contiguous(), squared=True)

    def product(self, x: Tensor) -> Tensor:
        return self._row_sums(x, squared=False)

    def add(self, h: Tensor, out: Tensor, weights: Tensor | None = None) -> None:
        add_weighted(out, self.product(h), weights)

    def row_squares(self, weights: Tensor) -> Tensor:
        return self._row_sums(weights.expand(self.width).contiguous(), squared=True)

    def slab(self, rows: slice) -> Tensor:
        return self.slab_as(rows, torch.float64)

    def slab_as(self, rows: slice, dtype: torch.dtype) -> Tensor:
        lines = self._lines[:, rows]
        return (lines if self._index is None else self._picked(lines, self._index)).to(dtype)

    def touched_rows(self) -> Tensor:
        return torch.arange(self.height, device=self.device)
