"""The contract of a file format: it yields a rank's rows in blocks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..comm import Communicator
from ..tables.encoding import HeldOut
from ..tables.schema import Schema
from ..util.arrays import Array
from .files import DataFile
from .limits import check_memory
from .options import Like, ReadOptions
from .zip_members import Piece


@dataclass(frozen=True)
class Share:
    rank: int = 0
    ranks: int = 1
    #: Whether the caller keeps all its blocks, so that they must fit in memory together.
    kept: bool = False

    def of(self, total: int) -> tuple[int, int]:
        return total * self.rank // self.ranks, total * (self.rank + 1) // self.ranks

    def ranges(
        self, sources: list[DataFile], length: Callable[[DataFile], int], cut_freely: bool = False
    ) -> Iterator[tuple[DataFile, int, int | None]]:
        """This rank's range of each file, in the units of `length`. An end of None is the file's end.

        The files are laid end to end and divided by size. Where there are enough to go round, a file
        is cut only if it is plain text and `cut_freely`, so that none is unpacked or measured twice.
        """
        if self.ranks == 1:
            yield from ((source, 0, None) for source in sources)
            return
        low, high = self.of(sum(source.size for source in sources))
        for source in sources:
            begin, end = max(low, 0), min(high, source.size)
            low, high = low - source.size, high - source.size
            if begin >= end:
                continue
            if len(sources) < self.ranks or (cut_freely and source.is_plain):
                units = length(source)
                yield source, begin * units // source.size, end * units // source.size
            elif begin <= source.size // 2 < end:
                yield source, 0, None


@dataclass(frozen=True)
class Block:
    #: Consecutive rows, as sorted CSR or as an array.
    matrix: Any
    y: Array | None = None
    weights: Array | None = None
    offset: Array | None = None

    @property
    def nbytes(self) -> int:
        matrix = self.matrix
        return int(matrix.data.nbytes + matrix.indices.nbytes if sparse.issparse(matrix) else matrix.nbytes)


class Reader(ABC):
    """What its constructor learns must be the same on every rank."""

    #: Whether blocks number their columns as the file does, so that base and width are still open.
    numbered = False
    schema = Schema()

    def __init__(self, sources: list[DataFile], options: ReadOptions, like: Like | None) -> None:
        self.sources, self.options, self.like = sources, options, like
        #: The file of targets, if they are not among the data.
        self.target_file = options.target
        #: What has been read of a file whose checksum only all ranks together can check.
        self.pieces: list[Piece] = []

    @abstractmethod
    def blocks(self, share: Share, size: int) -> Iterator[Block]:
        """This rank's rows, about `size` bytes of the file at a time."""

    @abstractmethod
    def empty(self) -> Block:
        """A block with no rows, which has the types of all the others."""

    def part(self, comm: Communicator, size: int, held_out: HeldOut | None) -> Block:
        """Collective. All of this rank's rows."""
        with comm.together():
            blocks = self.blocks(Share(comm.rank, comm.size, kept=True), size)
            return stacked(self.sources[0].name, self.empty(), blocks)


def stacked(name: str, empty: Block, blocks: Iterator[Block]) -> Block:
    """Join blocks as they come. A bytearray grows in place, so the peak is the result plus one block."""
    is_sparse, dtype = sparse.issparse(empty.matrix), empty.matrix.dtype
    values, indices, lengths = bytearray(), bytearray(), bytearray(8)
    targets, (rows, width) = [empty.y], empty.matrix.shape
    for block in blocks:
        matrix = block.matrix
        if is_sparse:
            indices += _bytes(matrix.indices, np.int32)
            lengths += _bytes(np.diff(matrix.indptr), np.int64)
        values += _bytes(matrix.data if is_sparse else matrix, dtype)
        targets.append(block.y)
        rows, width = rows + matrix.shape[0], max(width, matrix.shape[1])
        check_memory(name, len(values) + len(indices) + len(lengths))
    y = None if empty.y is None else np.concatenate([part for part in targets if part is not None])
    data = np.frombuffer(values, dtype)
    if not is_sparse:
        return Block(data.reshape(rows, width), y)
    indptr = np.cumsum(np.frombuffer(lengths, np.int64), dtype=np.int32 if len(data) < 2**31 else np.int64)
    return Block(sparse.csr_array((data, np.frombuffer(indices, np.int32), indptr), shape=(rows, width)), y)


def _bytes(array: Array, dtype: Any) -> memoryview:
    return np.ascontiguousarray(array, dtype).reshape(-1).view(np.uint8).data
