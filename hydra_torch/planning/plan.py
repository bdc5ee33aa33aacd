"""A matrix as some planned ranks would hold it, measured from however many processes there are.

A *piece* is the part of one row that lies on one planned rank. Counting pieces gives ω′ and the shared
rows. And the matrix with a row for each piece has the block diagonal of AᵀA as its Gram matrix.
"""

import numpy as np
import torch
from torch import Tensor

from ..comm import Communicator
from ..comm.directory import Directory, distinct
from ..errors import InputError
from ..kernels.columns import INT32_MAX, Columns
from ..methods.hydra.costs import Workload
from ..methods.hydra.spectrum import Spectrum
from ..placement.partition import parts_of
from ..problem.base import Problem
from ..util.arrays import Array, ranges, to_numpy, to_tensor
from .loading import Loaded


class PlannedSpectrum(Spectrum):
    """σ′ and ω′ are those of the planned ranks. Every call is collective."""

    def __init__(self, problem: Problem, loaded: Loaded, seed: int) -> None:
        super().__init__(problem, False, seed, 1e-4)
        self.comm = problem.placement.comm
        self._widths, self._ranks = loaded.widths, len(loaded.widths)
        lengths = np.bincount(loaded.owners, problem.matrix.lengths, self._ranks).astype(np.float64)
        self._nonzeros = to_numpy(self.comm.all_reduce(to_tensor(lengths)))
        with self.comm.together():
            pieces, rows, owners = _pieces(loaded.data.columns, loaded.owners, self._ranks)
        self._pieces, ids = problem.backend.matrix(pieces), problem.placement.row_ids[rows]
        directory, self._keys, slots = _file(self.comm, ids, owners, self._ranks)
        # Only a piece whose columns lie on several processes needs a sum over them.
        self._cut = np.flatnonzero(directory.reply(np.bincount(slots)[slots] > 1))
        self._directory, _, self._slots = _file(self.comm, ids[self._cut], owners[self._cut], self._ranks)
        self.omega_prime = self.workload(self._ranks)[0].omega_prime

    def _times_blocks(self, vector: Tensor) -> Tensor:
        product = to_numpy(self._pieces.product(vector))
        sums = np.bincount(self._slots, self._directory.collect(product[self._cut])).astype(np.float64)
        product[self._cut] = self._directory.reply(sums[self._slots])
        return self._pieces.gradient(torch.from_numpy(product))

    def workload(self, ranks: int) -> tuple[Workload, int]:
        """And the most rows on any rank. `ranks` divides the planned number: neighbours are merged."""
        merged = self._ranks // ranks
        keys = self._keys // merged
        rows, owners = np.divmod(keys[np.diff(keys, prepend=-1) != 0], ranks)
        touches = np.bincount(rows)
        local = self.comm.all_reduce(to_tensor(np.bincount(owners[touches[rows] == 1], minlength=ranks)))
        shared = int(self.comm.sum((touches > 1).sum())[0])
        s, nonzeros = (
            int(each.reshape(ranks, merged).sum(axis=1).max()) for each in (self._widths, self._nonzeros)
        )
        omega_prime = self.comm.max(touches.max(initial=1))[0]
        return Workload(ranks, max(1, s), nonzeros, shared, omega_prime), shared + int(local.max())


def _pieces(columns: Columns, owners: Array, ranks: int) -> tuple[Columns, Array, Array]:
    """The matrix of pieces, and the row and planned rank of each."""
    entries, renumbered = columns.row_indices(), np.empty(columns.nnz, np.int32)
    rows, count, lengths = [], 0, columns.lengths
    for part in parts_of(owners, ranks):
        at = ranges(columns.starts[part], lengths[part])
        touched, places = distinct(entries[at].astype(np.int64))
        renumbered[at], count = count + places, count + len(touched)
        rows.append(touched)
    if count > INT32_MAX:
        raise InputError(f"this matrix is too large to plan {ranks} ranks on one process: use more processes")
    planned = np.repeat(np.arange(ranks), [len(touched) for touched in rows])
    return columns.on_rows(renumbered, count), np.concatenate(rows), planned


def _file(comm: Communicator, ids: Array, owners: Array, ranks: int) -> tuple[Directory, Array, Array]:
    """Send pieces to their rows' homes. There: the distinct ones, as row·ranks + rank, and their places."""
    directory = Directory(comm, ids)
    return directory, *distinct(directory.slot * ranks + directory.collect(owners))
