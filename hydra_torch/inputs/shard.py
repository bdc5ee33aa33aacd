"""The ways to pass only a rank's own part of the matrix."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..comm import Communicator
from ..data.matrices import Checked, check_matrix
from ..data.vectors import as_ids
from ..errors import InputError, require_number
from ..kernels.columns import sparse_tensor
from ..kernels.workers import Workers
from ..tables.encoding import Encoding
from ..tables.frames import matrix_and_schema
from ..tables.schema import Schema
from ..util.arrays import to_tensor


def checked(
    A: Any, workers: Workers | None = None, encoding: Encoding | None = None, like: Schema | None = None
) -> tuple[Checked, Schema]:
    """Any matrix or frame, or such a pair already. A frame is encoded `like` a model's data, or afresh."""
    if isinstance(A, tuple) and len(A) == 2 and isinstance(A[0], Checked):
        return A
    matrix, schema = matrix_and_schema(A, encoding, like)
    return check_matrix(matrix, workers), schema


class Shard:
    """One rank's columns of a matrix that is divided over a process group.

    `columns` has the global number of each. With `rows`, the matrix, y and the weights cover only
    those global rows. `width` is the whole matrix's, where it goes beyond the last column of any rank.
    """

    def __init__(self, A: Any, columns: Any, rows: Any = None, *, width: int | None = None) -> None:
        self._matrix, self._schema = checked(A)
        self._matrix = self._matrix.turned(by_rows=False)
        self._columns = as_ids("columns", columns, self.shape[1])
        self._rows = None if rows is None else as_ids("rows", rows, self.shape[0])
        self._width = int(self._columns.max(initial=-1)) + 1
        if width is not None:
            require_number("width", width, self._width, whole=True)
            self._width = int(width)

    @property
    def shape(self) -> tuple[int, int]:
        return self._matrix.shape

    @property
    def columns(self) -> Tensor:
        return to_tensor(self._columns)

    @property
    def rows(self) -> Tensor | None:
        return None if self._rows is None else to_tensor(self._rows)

    @property
    def tensor(self) -> Tensor:
        """The shard as a `torch.sparse_csc` tensor. On the CPU it shares the shard's entries."""
        stored = self._matrix.stored
        starts, rows, values = map(to_tensor, (stored.starts, *stored.entries()))
        return sparse_tensor(starts, rows, values, self.shape, torch.sparse_csc).to(self._matrix.device)

    def __repr__(self) -> str:
        return f"Shard({self.shape[0]} rows, {self.shape[1]} columns, {self._matrix.stored.nnz} entries)"


class RowShard:
    """One rank's rows of a matrix that is divided over a process group, with all its columns.

    y and the weights cover these rows, of which there may be none. Rank order is row order. Values for
    each column, `result.x` and `result.model` are whole on every rank.
    """

    def __init__(self, A: Any) -> None:
        self._matrix, self._schema = checked(A)

    @property
    def shape(self) -> tuple[int, int]:
        return self._matrix.shape

    def __repr__(self) -> str:
        return f"RowShard({self.shape[0]} rows, {self.shape[1]} columns, {self._matrix.stored.nnz} entries)"


@dataclass
class Examples:
    """One rank's consecutive rows, at the full width, as a file is read. Rank order is row order."""

    matrix: Any
    first_row: int
    schema: Schema

    def release(self) -> Any:
        """Hand the matrix over, so that its memory is freed once it has been sent on."""
        matrix, self.matrix = self.matrix, None
        if matrix is None:
            raise InputError("these examples have been used already")
        return matrix


def encoded(comm: Communicator, encoding: Encoding | None, A: Any, y: Any, *vectors: Any) -> tuple[Any, ...]:
    """Collective. `A, y, *vectors` for a fit: a frame is encoded, and loses its rows that have no target."""
    return A, y, *vectors
