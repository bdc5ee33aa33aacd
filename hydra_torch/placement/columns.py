"""The column split: each rank holds some columns, on the rows that they touch.

A row with entries on several ranks is shared: every rank holds it, and rank 0 owns it. Any other
row is local to the one rank that holds and owns it, and is never sent.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..comm import Communicator, Solo
from ..comm.base import Reduction
from ..protocols import PROTOCOLS, Protocol
from ..util.arrays import Array, to_tensor
from ..util.lazy import lazy
from .base import Placement


@dataclass(frozen=True)
class ColumnPlacement(Placement):
    #: Where the shared rows lie, in the same order on all ranks, and how many ranks touch each: ω′_j.
    shared_rows: Array
    sharers: Array
    split = "columns"

    @property
    def shared_count(self) -> int:
        return len(self.shared_rows)

    @classmethod
    def alone(cls, comm: Communicator, rows: Array | range) -> "ColumnPlacement":
        """For a single rank, which shares nothing."""
        return cls(comm, rows, np.zeros(0, np.int64), np.zeros(0, np.int64))

    @classmethod
    def like(cls, other: Placement) -> "ColumnPlacement":
        """On a single rank the splits are the same."""
        assert other.ranks == 1
        return cls.alone(other.comm, other.rows).to(other.device)

    @classmethod
    def apart(cls, other: Placement) -> "ColumnPlacement":
        """For work on one rank's rows alone."""
        return cls.alone(Solo(), other.rows).to(other.device)

    def extended(self) -> "ColumnPlacement":
        """With one more row, which all ranks touch."""
        longer = replace(self, rows=np.append(self.row_ids, -1))
        if self.ranks == 1:
            return longer
        shared_rows = np.append(self.shared_rows, len(self.rows))
        return replace(longer, shared_rows=shared_rows, sharers=np.append(self.sharers, self.ranks))

    @lazy
    def shared(self) -> slice | Tensor:
        """An index for the shared rows: a slice where they lie together."""
        if not len(self.shared_rows):
            return slice(0, 0)
        if (np.diff(self.shared_rows) == 1).all():
            return slice(int(self.shared_rows[0]), int(self.shared_rows[-1]) + 1)
        return to_tensor(self.shared_rows, self.device)

    @property
    def owned_mask(self) -> Array:
        mask = np.ones(len(self.rows), bool)
        mask[self.shared_rows] = self.rank == 0
        return mask

    @lazy
    def ranks_touching(self) -> Tensor:
        """ω′_j for every row held. An empty row counts as 1."""
        counts = np.ones(len(self.rows))
        counts[self.shared_rows] = self.sharers
        return to_tensor(counts, self.device)

    def protocol(self, name: str) -> Protocol:
        """A way for these ranks to tell each other their changes to the shared rows."""
        return PROTOCOLS[name](self.comm)

    def complete_rows(self, vector: Tensor, extras: Sequence[float] = ()) -> list[float]:
        if self.ranks == 1:
            return list(extras)
        message = self.comm.all_reduce(torch.cat([vector[self.shared], vector.new_tensor(extras)]))
        vector[self.shared] = message[: len(self.shared_rows)]
        return message[len(self.shared_rows) :].tolist()

    def complete_lines(self, lines: Tensor) -> Tensor:
        if self.ranks > 1 and self.shared_count:
            lines[:, self.shared] = self.comm.all_reduce(lines[:, self.shared].contiguous())
        return lines

    def complete_columns(self, vector: Tensor, op: Reduction = "sum") -> Tensor:
        return vector


def by_columns(placement: Placement) -> ColumnPlacement:
    """For the code that only the column split leads to."""
    assert isinstance(placement, ColumnPlacement)
    return placement
