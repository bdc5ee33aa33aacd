"""What the caller passed, checked, and how each rank gets its `Dataset` from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..comm import Communicator
from ..comm.directory import Directory
from ..data.matrices import Checked, check_matrix
from ..data.targets import Targets
from ..data.vectors import as_targets, as_vector, as_weights
from ..errors import InputError
from ..kernels.rows import Rows
from ..kernels.scans import checksum
from ..kernels.workers import Workers
from ..placement.dataset import Dataset
from ..placement.layout import lay_out
from ..placement.partition import Part
from ..placement.rows import RowPlacement
from ..tables.schema import Schema
from ..util.arrays import Array, constant
from .shard import Examples, RowShard, Shard, checked


@dataclass
class Source:
    """The whole matrix, a `Shard`, a `RowShard` or `Examples`, with a target and a weight for each row."""

    matrix: Checked
    schema: Schema
    targets: Targets
    #: The model's width, as far as this rank knows it.
    width: int
    #: Global numbers, where they are not simply 0, 1, ...
    column_ids: Array | None = None
    row_ids: Array | None = None
    #: For examples whose unused columns have been dropped, the global numbers of the others.
    feature_ids: Array | None = None
    #: For a rank's consecutive rows, the global number of the first. A `RowShard` gets it from `number_rows`.
    first_row: int | None = None
    #: Whether values for each column cover all columns, although the matrix is only a part.
    is_row_shard: bool = False

    @classmethod
    def check(
        cls, A: Any, y: Any, weights: Any, classifies: bool, workers: Workers, offset: Any = None
    ) -> "Source":
        source = cls.unlabelled(A, workers)
        y = as_targets(y, source.matrix.shape[0], classifies)
        offset = None if offset is None else as_vector("offset", offset, len(y)).astype(np.float64)
        source.targets = Targets(y, as_weights(weights, len(y)), offset)
        return source

    @classmethod
    def unlabelled(cls, A: Any, workers: Workers) -> "Source":
        """With targets of 0."""
        column_ids = row_ids = first_row = None
        if isinstance(A, Shard):
            matrix, schema, column_ids, row_ids, width = A._matrix, A._schema, A._columns, A._rows, A._width
        elif isinstance(A, Examples):
            matrix, schema = check_matrix(A.release(), workers), A.schema
            first_row, width = A.first_row, matrix.shape[1]
        elif isinstance(A, RowShard):
            matrix, schema, first_row, width = A._matrix, A._schema, 0, A.shape[1]
        else:
            matrix, schema = checked(A, workers)
            width = matrix.shape[1]
        targets = Targets(constant(0.0, matrix.shape[0]), constant(1.0, matrix.shape[0]))
        return cls(
            matrix, schema, targets, width, column_ids, row_ids, None, first_row, isinstance(A, RowShard)
        )

    @property
    def kind(self) -> str:
        if self.is_shard:
            return "a Shard without rows" if self.row_ids is None else "a Shard with rows"
        return (
            "the whole matrix" if self.is_whole else "a RowShard" if self.is_row_shard else "rows of a file"
        )

    @property
    def is_whole(self) -> bool:
        return not (self.is_shard or self.is_examples)

    @property
    def is_shard(self) -> bool:
        return self.column_ids is not None

    @property
    def is_examples(self) -> bool:
        return self.column_ids is None and self.first_row is not None

    def number_rows(self, comm: Communicator) -> None:
        """Collective. Rank order is row order."""
        if self.is_row_shard:
            self.first_row = sum(comm.gather_json(len(self.targets))[: comm.rank])

    def row_number(self, place: int) -> int:
        """The global number of one of the rows that were passed."""
        return place + (self.first_row or 0) if self.row_ids is None else int(self.row_ids[place])

    def list_rows(self) -> Array:
        """Spell out the global numbers of a rank's consecutive rows, before they move."""
        assert self.first_row is not None
        self.row_ids = self.first_row + np.arange(len(self.targets))
        return self.row_ids

    def facts(self) -> dict[str, Any]:
        """What must be the same on all ranks of a process group."""
        facts: dict[str, Any] = {"the kind of data": self.kind}
        y, weights, offset = self.targets.y, self.targets.weights, self.targets.offset
        facts |= {"the columns of y": y.shape[1] if y.ndim == 2 else 1, "using an offset": offset is not None}
        if self.is_row_shard:
            facts |= {"the number of columns": self.width, "the columns' names": repr(self.schema.names)}
        if self.row_ids is None and not self.is_examples:
            labels = np.unique(y, return_inverse=True)[1] if y.dtype.kind == "U" else y
            facts["the number of rows"] = len(y)
            facts |= {"y": checksum(labels.astype(np.float64).ravel()), "sample_weight": checksum(weights)}
            facts["offset"] = checksum(offset)
        if self.is_whole:
            facts["the layout of A"] = (
                f"{self.matrix.shape} by {'rows' if self.matrix.by_rows else 'columns'}"
            )
            facts["A"] = self.matrix.stored.checksum()
        return facts

    def dataset(self, comm: Communicator, part: Part) -> Dataset:
        """This rank's data: a part of the stored columns, which are examples if A is stored by rows."""
        stored = self.matrix.stored
        whole = isinstance(part, slice) and part == slice(0, stored.width)
        columns = stored if whole else stored.take(part)
        if self.matrix.by_rows:
            columns, placement, _ = lay_out(comm, columns, self.feature_ids)
            return Dataset(columns, placement, self.targets[part], part, self.row_ids, True)
        columns, placement, vectors = lay_out(comm, columns, self.row_ids, self.targets.vectors())
        if self.is_row_shard and self.column_ids is not None:
            return Dataset(columns, placement, self.targets.like(vectors), self.column_ids)
        return Dataset(columns, placement, self.targets.like(vectors), part, self.column_ids)

    def row_dataset(self, comm: Communicator, rows: slice) -> Dataset:
        """This rank's data under the row split, in the layout that the matrix came in."""
        stored, by_rows, first = self.matrix.stored, self.matrix.by_rows, self.first_row or 0
        if rows != slice(0, len(self.targets)):
            stored = stored.take(rows) if by_rows else stored.row_range(rows)
        placement = RowPlacement(comm, range(first + rows.start, first + rows.stop))
        return Dataset(
            Rows(stored) if by_rows else stored, placement, self.targets[rows], slice(0, self.width)
        )


def require_one_owner(comm: Communicator, ids: Array, what: str) -> None:
    """Raise on all ranks if two of them list the same id."""
    directory = Directory(comm, ids)
    with comm.together():
        repeated = directory.ids[np.bincount(directory.slot, minlength=len(directory.ids)) > 1]
        if len(repeated):
            raise InputError(f"{what} {repeated[0]} lies on more than one rank: each must lie whole on one")
