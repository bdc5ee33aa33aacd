"""One rank's part of the data."""

from dataclasses import dataclass

import numpy as np

from ..data.targets import Targets
from ..kernels.columns import Columns
from ..kernels.rows import Stored
from ..util.arrays import Array
from .base import Placement
from .columns import by_columns
from .layout import lay_out
from .transpose import transpose


@dataclass(frozen=True)
class Dataset:
    """Some columns of A, on the rows that this rank holds; or, if `by_examples`, some columns of Aᵀ.

    Under the row split it has all columns, and they may be stored by rows.
    """

    stored: Stored
    placement: Placement
    #: Of the examples held.
    targets: Targets
    #: Where the columns lie among those that the caller passed, and the global numbers of the latter.
    positions: slice | Array
    passed_ids: Array | None = None
    by_examples: bool = False
    #: From this global number on, the features are indicators, which standardising leaves as they are.
    first_indicator: int | None = None

    @property
    def unscaled(self) -> Array | None:
        """Which of the features held are such indicators."""
        return None if self.first_indicator is None else self.column_ids >= self.first_indicator

    @property
    def columns(self) -> Columns:
        """For the code that only the column split leads to."""
        assert isinstance(self.stored, Columns)
        return self.stored

    def place(self, local: Array) -> Array:
        return local + self.positions.start if isinstance(self.positions, slice) else self.positions[local]

    def number(self, local: Array) -> Array:
        """The global numbers of some of this rank's columns."""
        return self.place(local) if self.passed_ids is None else self.passed_ids[self.place(local)]

    @property
    def column_ids(self) -> Array:
        return self.number(np.arange(self.stored.width))

    @property
    def example_ids(self) -> Array:
        return self.column_ids if self.by_examples else self.placement.row_ids

    @property
    def counted_weights(self) -> Array:
        """The examples' weights, but 0 on those that another rank counts."""
        return self.targets.weights * (True if self.by_examples else self.placement.owned_mask)

    def transposed(self) -> "Dataset":
        """The same data by examples. Local rows stay on their rank, and shared ones are dealt out."""
        comm, ids, shared = (
            self.placement.comm,
            self.placement.row_ids,
            by_columns(self.placement).shared_rows,
        )
        destination = np.full(len(ids), comm.rank)
        destination[shared] = np.arange(len(shared)) % comm.size
        columns, examples, features = transpose(comm, self.columns, self.column_ids, ids, destination)
        columns, placement, _ = lay_out(comm, columns, features)
        own = np.flatnonzero(destination == comm.rank)
        own = own[np.argsort(ids[own])]
        return Dataset(columns, placement, self.targets[own], slice(0, len(own)), examples, True)
