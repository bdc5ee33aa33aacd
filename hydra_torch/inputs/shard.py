"""The ways to pass only a rank's own part of the matrix."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..comm import Communicator, Solo
from ..data.matrices import Checked, check_matrix
from ..data.vectors import as_ids
from ..errors import InputError, require_number
from ..kernels.columns import sparse_tensor
from ..kernels.workers import Workers
from ..tables.carriers import tag
from ..tables.encoding import Encoding
from ..tables.frames import is_frame, labelled_rows, matrix_and_schema
from ..tables.schema import Schema
from ..util.arrays import Array, to_tensor
from ..util.lazy import lazy


def checked(
    A: Any, workers: Workers | None = None, encoding: Encoding | None = None, like: Schema | None = None
) -> tuple[Checked, Schema]:
    """Any matrix or frame, or such a pair already. A frame is encoded `like` a model's data, or afresh."""
    if isinstance(A, tuple) and len(A) == 2 and isinstance(A[0], Checked):
        return A
    if isinstance(A, RowShard):
        return A._checked if A._frame is None else checked(A._frame, workers, encoding, like)
    matrix, schema = matrix_and_schema(A, encoding, like)
    return check_matrix(matrix, workers), schema


def _of_numbers(A: Any, what: str) -> tuple[Checked, Schema]:
    """Where a rank cannot learn an encoding by itself, nor the means of all columns."""
    matrix, schema = checked(A)
    if not is_frame(A):
        return matrix, schema
    if schema.coding is not None:
        raise InputError(
            f"{what} takes only a frame of complete numbers. Fit a RowShard of the frame instead"
        )
    return matrix, Schema(names=schema.names)


class Shard:
    """One rank's columns of a matrix that is divided over a process group.

    `columns` has the global number of each. With `rows`, the matrix, y and the weights cover only
    those global rows. `width` is the whole matrix's, where it goes beyond the last column of any rank.
    """

    def __init__(self, A: Any, columns: Any, rows: Any = None, *, width: int | None = None) -> None:
        self._matrix, self._schema = _of_numbers(A, "a Shard")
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
        #: A frame waits for the fit, where the ranks agree on its encoding.
        self._frame = A if is_frame(A) else None
        if self._frame is None:
            self._checked = checked(A)

    @lazy
    def _checked(self) -> tuple[Checked, Schema]:
        return _of_numbers(self._frame, "outside a fit, a RowShard")

    @property
    def _matrix(self) -> Checked:
        return self._checked[0]

    @property
    def _schema(self) -> Schema:
        return self._checked[1]

    @property
    def shape(self) -> tuple[int, int]:
        return self._matrix.shape if self._frame is None else self._frame.shape

    def __repr__(self) -> str:
        content = f"{self._matrix.stored.nnz} entries" if self._frame is None else "in a frame"
        return f"RowShard({self.shape[0]} rows, {self.shape[1]} columns, {content})"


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
    frame = A._frame if isinstance(A, RowShard) else A if is_frame(A) else None
    is_part = isinstance(A, RowShard) and frame is not None
    some, not_all = comm.max(is_part, not is_part)
    with comm.together():
        if not isinstance(encoding, Encoding | None):
            raise InputError(f"encoding must be an Encoding, not {encoding!r}")
        if some and not_all:
            raise InputError("some ranks have a RowShard of a frame, and others do not")
        if frame is None and encoding not in (None, Encoding()):
            raise InputError("an encoding applies to a frame. For a file, give it to read()")
    ranks = comm if is_part else Solo()
    with nullcontext() if is_part else comm.together():
        if frame is not None:
            frame, y, *rest = labelled_rows(ranks, frame, y, *vectors)
            A, vectors = tag(*matrix_and_schema(frame, encoding, comm=ranks)), tuple(rest)
    with ranks.together():
        return RowShard(A) if is_part else A, y, *vectors


class Loaded(NamedTuple):
    """A rank's part of stored data, and what belongs to each of its rows."""

    A: Examples | RowShard | Shard
    y: Array | None
    weights: Array | None = None
    offset: Array | None = None
