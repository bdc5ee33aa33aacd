"""A dense matrix that stays on the device where it was given."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..util.arrays import Array, spans, to_numpy, to_tensor
from ..util.lazy import lazy
from .columns import Columns

#: Its entries are checked in about this many blocks, so that the temporaries are small.
_BLOCKS = 32


class DeviceColumns(Columns):
    """`lines` has a line for each column, in float32 or float64 and in any layout. It is never written to.

    What a fit needs is done on the device. Anything else downloads the entries, once.
    """

    lines: Tensor

    def __init__(self, lines: Tensor) -> None:
        width, height = lines.shape
        vars(self).update(starts=np.arange(width + 1) * height, _stored_rows=None, height=height, lines=lines)

    @classmethod
    def of_rows(cls, turned: Columns, device: torch.device) -> "DeviceColumns":
        """From a dense transpose, which keeps its layout."""
        return cls(lines_of(turned).to(device).T)

    @lazy
    def _stored_values(self) -> Array:
        return np.ascontiguousarray(to_numpy(self.lines)).reshape(-1)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.float32 if self.lines.dtype == torch.float32 else np.float64)

    @property
    def has_values(self) -> bool:
        return True

    def _there(self, values: Array) -> Tensor:
        return to_tensor(values, self.lines.device)

    def _blocks(self) -> Iterator[tuple[slice, Tensor]]:
        size = max(self.width // _BLOCKS, 2**16 // max(1, self.height), 1)
        return ((span, self.lines[span].double()) for span in spans(self.width, size=size))

    def take(self, columns: slice | Array) -> Columns:
        return DeviceColumns(self.lines[columns if isinstance(columns, slice) else self._there(columns)])

    def some_rows(self, rows: Array) -> Columns:
        return DeviceColumns(self.lines[:, self._there(rows)])

    def row_range(self, span: slice) -> Columns:
        return DeviceColumns(self.lines[:, span])

    def transposed(self) -> Columns:
        return DeviceColumns(self.lines.T)

    def divided(self, divisors: Array) -> Columns:
        return self._changed(np.divide, divisors[:, None])

    def shifted(self, columns: Array, shifts: Array) -> Columns:
        every = np.zeros((self.width, 1))
        every[columns, 0] = shifts
        return self._changed(np.subtract, every)

    def mapped(self, operation: np.ufunc, by_row: Array) -> Columns:
        return self._changed(operation, by_row[None])

    def _changed(self, operation: np.ufunc, operands: Array) -> Columns:
        copy = self.lines.to(torch.float64, copy=True)
        return DeviceColumns(getattr(copy, f"{operation.__name__}_")(self._there(operands)))

    def with_last_row(self, entry: float) -> Columns:
        return DeviceColumns(torch.cat([self.lines, self.lines.new_full((self.width, 1), entry)], 1))

    def squares(self) -> float:
        """The sum of the squares of all entries."""
        return float(sum(block.square().sum() for _, block in self._blocks()))

    def highest(self, weights: Array) -> Array:
        if not self.height:
            return np.full(self.width, -np.inf)
        unused = self._there(weights <= 0)
        return to_numpy(
            torch.cat([block.masked_fill(unused, -np.inf).amax(1) for _, block in self._blocks()])
        )

    def excess(self, levels: Array, weights: Array) -> Array:
        level, w = self._there(levels), self._there(np.array(weights, np.float64))
        sums = to_numpy(torch.cat([(block - level[span, None]) @ w for span, block in self._blocks()]))
        return np.column_stack([sums, np.full(self.width, np.count_nonzero(weights))])

    def checksum(self) -> str:
        """Sums of integers wrap round alike in any order, and so on any device."""
        rng = np.random.default_rng(0)
        by_column, by_row = (self._there(rng.integers(2**62, size=size) * 2 + 1) for size in self.lines.shape)
        total = by_row.new_zeros(())
        for span, block in self._blocks():
            bits = block.view(torch.int64)
            mixed = (bits ^ (bits >> 31)) * by_row + by_column[span, None]
            total += ((mixed ^ (mixed >> 29)) * by_column[span, None]).sum()
        return f"{int(total) % 2**64:016x}"


def lines_of(columns: Columns) -> Tensor:
    """A dense matrix's entries where they are, with a line for each column."""
    if isinstance(columns, DeviceColumns):
        return columns.lines
    return to_tensor(columns._values).view(columns.width, columns.height)
