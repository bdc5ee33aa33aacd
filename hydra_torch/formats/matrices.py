"""What the formats that hold a bare matrix of a declared shape have in common."""

import tempfile
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError
from ..util.arrays import Array
from .blocks import Block, Reader, Share
from .files import DataFile
from .limits import check_extent, check_memory
from .options import Like, ReadOptions

#: Row numbers and column numbers, both from 0, and values.
Entries = tuple[Array, Array, Array]
_BAND_ENTRIES = 1 << 16


@dataclass(frozen=True)
class Declared:
    rows: int
    columns: int
    #: None for a dense matrix.
    entries: int | None
    dtype: Any = np.float64

    @property
    def stored(self) -> int:
        return self.rows * self.columns if self.entries is None else self.entries

    def stored_in(self, rows: int) -> int:
        """The entries to expect in so many rows."""
        return self.stored * rows // max(self.rows, 1)


class MatrixReader(Reader):
    def __init__(self, sources: list[DataFile], options: ReadOptions, like: Like | None) -> None:
        super().__init__(sources, options, like)
        self.first = self._checked(sources[0])
        if like is not None and self.first.columns != like.width:
            raise InputError(
                f"{sources[0].name} has {self.first.columns} columns, but the model has {like.width}"
            )

    @abstractmethod
    def declared(self, source: DataFile) -> Declared:
        """The header's claims. Nothing may be allocated on their word alone."""

    @abstractmethod
    def rows(self, source: DataFile, begin: int, end: int, size: int) -> Iterator[Any]:
        """Rows begin to end - 1, as arrays or sorted CSR matrices of about `size` bytes."""

    def empty(self) -> Block:
        kind: Any = np.empty if self.first.entries is None else sparse.csr_array
        return Block(kind((0, self.first.columns), dtype=self.first.dtype))

    def blocks(self, share: Share, size: int) -> Iterator[Block]:
        for source, row, end in share.ranges(self.sources, lambda source: self._checked(source).rows):
            shape = self._checked(source)
            if _described(shape) != _described(self.first):
                raise InputError(
                    f"{source.name} is {_described(shape)}, but the first file is {_described(self.first)}"
                )
            end = shape.rows if end is None else end
            needed = shape.stored_in(end - row) * np.dtype(shape.dtype).itemsize
            check_memory(source.name, share.kept * needed)
            for matrix in self.rows(source, row, end, size):
                matrix = matrix.astype(shape.dtype, copy=False)
                _check_finite(source, row, matrix)
                row += matrix.shape[0]
                yield Block(matrix)

    def _checked(self, source: DataFile) -> Declared:
        shape = self.declared(source)
        check_extent(source.name, "columns", shape.columns, shape.stored)
        check_extent(source.name, "rows", shape.rows, shape.stored)
        return shape


def _described(shape: Declared) -> str:
    kind = "dense" if shape.entries is None else "sparse"
    return f"{kind} {np.dtype(shape.dtype)} with {shape.columns} columns"


def _check_finite(source: DataFile, first_row: int, matrix: Any) -> None:
    if np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all():
        return
    entries = sparse.coo_array(matrix)
    bad = np.isfinite(entries.data).argmin()
    raise InputError(
        f"{source.name}, row {first_row + entries.row[bad] + 1}, column {entries.col[bad] + 1} "
        f"(counting from 1): {entries.data[bad]} is not a finite number"
    )


def row_cuts(indptr: Array, size: int) -> Iterator[tuple[int, int]]:
    """Consecutive ranges of CSR rows, each of about `size` bytes."""
    cost = 12 * (indptr.astype(np.int64) - indptr[0]) + 4 * np.arange(len(indptr))
    begin = 0
    while begin < len(indptr) - 1:
        end = max(int(np.searchsorted(cost, cost[begin] + size, "right")) - 1, begin + 1)
        yield begin, end
        begin = end


def rows_of_entries(
    batches: Iterable[Entries], shape: Declared, begin: int, end: int, size: int
) -> Iterator[Any]:
    """Some rows of a matrix whose entries come in any order. Repeats add up, as in SciPy.

    The last entry may belong to the first row, so all are first sorted into bands of rows, in a temporary
    file unless they are few. Memory then holds one band.
    """
    bands = min(shape.stored_in(end - begin) // max(size // 4, _BAND_ENTRIES) + 1, 256)
    height = max(-((begin - end) // bands), 1)
    record = np.dtype([("row", np.int32), ("column", np.int32), ("value", shape.dtype)])
    with tempfile.SpooledTemporaryFile(4 * size) as spill:
        offsets = []
        for rows, columns, values in batches:
            mine = np.flatnonzero((rows >= begin) & (rows < end))
            band = ((rows[mine] - begin) // height).astype(np.uint8)
            mine = mine[np.argsort(band, kind="stable")]
            records = np.empty(len(mine), record)
            records["row"], records["column"], records["value"] = rows[mine], columns[mine], values[mine]
            ends = np.cumsum(np.bincount(band, minlength=bands)) * record.itemsize
            offsets.append(spill.tell() + np.concatenate([[0], ends]))
            try:
                spill.write(records.tobytes())
                spill.flush()
            except OSError as error:
                raise InputError(
                    f"cannot sort the entries in {tempfile.gettempdir()}: {error.strerror}. Set TMPDIR"
                ) from error
        for number, first in enumerate(range(begin, end, height)):
            data = bytearray()
            for offset in offsets:
                spill.seek(offset[number])
                data += spill.read(offset[number + 1] - offset[number])
            records = np.frombuffer(data, record)
            matrix = sparse.csr_array(
                (records["value"], (records["row"] - first, records["column"])),
                shape=(min(height, end - first), shape.columns),
            )
            for low, high in row_cuts(matrix.indptr, size):
                yield matrix[low:high].toarray() if shape.entries is None else matrix[low:high]
