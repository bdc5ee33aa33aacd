"""What the caller passed, checked, and how each rank gets its `Dataset` from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..comm import Communicator
from ..comm.directory import Directory
from ..data.matrices import Checked, check_matrix
from ..data.targets import Targets
from ..data.vectors import as_vector, as_weights
from ..errors import InputError
from ..kernels.scans import checksum
from ..kernels.workers import Workers
from ..placement.dataset import Dataset
from ..placement.layout import lay_out
from ..placement.partition import Part
from ..tables.schema import Schema
from ..util.arrays import Array
from .shard import Examples, Shard, checked


@dataclass
class Source:
    """The whole matrix, a `Shard`, or `Examples`, with a target and a weight for each row."""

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

    @classmethod
    def check(cls, A: Any, y: Any, weights: Any, classifies: bool, workers: Workers) -> "Source":
        source = cls.unlabelled(A, workers)
        y = as_vector("y", y, source.matrix.shape[0], text=classifies)
        source.targets = Targets(y if classifies else y.astype(np.float64), as_weights(weights, len(y)))
        return source

    @classmethod
    def unlabelled(cls, A: Any, workers: Workers) -> "Source":
        """With targets of 0."""
        column_ids = row_ids = None
        if isinstance(A, Shard):
            matrix, schema, column_ids, row_ids, width = A._matrix, A._schema, A._columns, A._rows, A._width
        elif isinstance(A, Examples):
            matrix, schema = check_matrix(A.release(), workers), A.schema
            row_ids, width = A.ids(matrix.shape[0]), matrix.shape[1]
        else:
            matrix, schema = checked(A, workers)
            width = matrix.shape[1]
        height = matrix.shape[0]
        return cls(matrix, schema, Targets(np.zeros(height), np.ones(height)), width, column_ids, row_ids)

    @property
    def kind(self) -> str:
        if self.column_ids is None:
            return "the whole matrix" if self.row_ids is None else "rows of a file"
        return "a Shard without rows" if self.row_ids is None else "a Shard with rows"

    @property
    def is_whole(self) -> bool:
        return self.column_ids is None and self.row_ids is None

    @property
    def is_shard(self) -> bool:
        return self.column_ids is not None

    @property
    def is_examples(self) -> bool:
        return self.column_ids is None and self.row_ids is not None

    def facts(self) -> dict[str, Any]:
        """What must be the same on all ranks of a process group."""
        facts: dict[str, Any] = {"the kind of data": self.kind}
        if self.row_ids is None:
            y, weights = self.targets.vectors()
            labels = np.unique(y, return_inverse=True)[1] if y.dtype.kind == "U" else y
            facts["the number of rows"] = len(y)
            facts |= {"y": checksum(labels.astype(np.float64)), "sample_weight": checksum(weights)}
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
        return Dataset(columns, placement, Targets(*vectors), part, self.column_ids)


def require_one_owner(comm: Communicator, ids: Array, what: str) -> None:
    """Raise on all ranks if two of them list the same id."""
    directory = Directory(comm, ids)
    with comm.together():
        repeated = directory.ids[np.bincount(directory.slot, minlength=len(directory.ids)) > 1]
        if len(repeated):
            raise InputError(f"{what} {repeated[0]} lies on more than one rank: each must lie whole on one")
