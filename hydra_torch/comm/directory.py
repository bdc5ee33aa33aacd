"""A table spread over the ranks, for facts about global ids that no rank can hold alone."""

import numpy as np

from ..util.arrays import Array
from .base import Communicator


class Directory:
    """Every rank lists some ids. Each id is filed at rank `id % size`, its home.

    At home, `ids` are the distinct ids filed there. Listing k of those that arrived came from rank
    `sender[k]` and is about `ids[slot[k]]`.
    """

    def __init__(self, comm: Communicator, listed: Array) -> None:
        self._comm = comm
        home = (listed % comm.size).astype(np.min_scalar_type(comm.size))
        self._order = np.argsort(home, kind="stable")
        self._cuts = np.cumsum(np.bincount(home, minlength=comm.size))[:-1]
        arrived = self._send(listed.astype(np.int64, copy=False))
        lengths = [len(part) for part in arrived]
        self._reply_cuts = np.cumsum(lengths)[:-1]
        self.sender = np.repeat(np.arange(comm.size, dtype=np.int32), lengths)
        self.ids, self.slot = distinct(np.concatenate(arrived) // comm.size)
        self.ids = self.ids * comm.size + comm.rank

    def _send(self, values: Array) -> list[Array]:
        return self._comm.all_to_all(np.split(values[self._order], self._cuts))

    def collect(self, values: Array) -> Array:
        """Send a value for each listed id home, and return one value for each listing that arrived."""
        return np.concatenate(self._send(values))

    def reply(self, values: Array) -> Array:
        """The reverse of `collect`."""
        answers = np.empty(len(self._order), values.dtype)
        answers[self._order] = np.concatenate(self._comm.all_to_all(np.split(values, self._reply_cuts)))
        return answers

    def total(self, values: Array) -> Array:
        """For each listed id, the sum of the values that all ranks give for it."""
        return self.reply(np.bincount(self.slot, self.collect(values))[self.slot].astype(np.float64))


def distinct(ids: Array) -> tuple[Array, Array]:
    """`np.unique` with the inverse, but with no sort where the ids are dense."""
    if not len(ids) or ids.max() > 8 * len(ids):
        return np.unique(ids, return_inverse=True)
    present = np.zeros(ids.max() + 1, bool)
    present[ids] = True
    return np.flatnonzero(present), (np.cumsum(present) - 1)[ids]


def look_up(comm: Communicator, ids: Array, values: Array, wanted: Array) -> Array:
    """The value that some rank gives for each wanted id, or 0. At most one rank gives each."""
    listed = np.concatenate([ids, wanted])
    return Directory(comm, listed).total(np.concatenate([values, np.zeros(len(wanted))]))[len(ids) :]
