"""Finding a rank's local and shared rows, once the columns are divided."""

from collections.abc import Sequence

import numpy as np

from ..comm import Communicator
from ..comm.directory import Directory
from ..errors import InputError
from ..kernels.columns import Columns
from ..util.arrays import Array, to_tensor
from .columns import ColumnPlacement


def lay_out(
    comm: Communicator, columns: Columns, ids: Array | None, values: Sequence[Array] = ()
) -> tuple[Columns, ColumnPlacement, list[Array]]:
    """Cut a rank's columns, and some `values` for each row, down to its local rows and the shared ones.

    `ids` are the rows' global numbers. None says that every rank has all rows, in order.
    """
    if comm.size == 1:
        return (
            columns,
            ColumnPlacement.alone(comm, range(columns.height) if ids is None else ids),
            list(values),
        )
    touched = columns.row_counts() > 0
    if ids is None:
        ids = np.arange(columns.height)
        counts = comm.all_reduce(to_tensor(touched.astype(np.int32))).numpy()
        shared_rows = np.flatnonzero(counts > 1)
        ranks_touching, keep = counts[shared_rows], touched | (counts > 1)
        empty = np.flatnonzero(counts == 0)
        keep[empty[comm.rank :: comm.size]] = True
    else:
        keep, shared_ids, ranks_touching, shared_values = _consult(comm, ids, touched, values)
        # Shared rows that this rank did not list go at the end, so that no entry has to move.
        missing = ~np.isin(shared_ids, ids)
        ids = np.concatenate([ids, shared_ids[missing]])
        values = [
            np.concatenate([own, more[missing]]) for own, more in zip(values, shared_values, strict=True)
        ]
        keep = np.concatenate([keep, np.ones(missing.sum(), bool)])
        order = np.argsort(ids, kind="stable")
        shared_rows = order[np.searchsorted(ids, shared_ids, sorter=order)]
    if len(keep) > columns.height or not keep.all():
        rows = columns.row_indices()
        if not keep.all():
            moved_to = (np.cumsum(keep) - 1).astype(np.int32)
            rows, shared_rows = moved_to[rows], moved_to[shared_rows].astype(np.int64)
        ids, values = ids[keep], [vector[keep] for vector in values]
        columns = columns.on_rows(rows, len(ids))
    return columns, ColumnPlacement(comm, ids, shared_rows, ranks_touching), list(values)


def _consult(
    comm: Communicator, ids: Array, touched: Array, values: Sequence[Array]
) -> tuple[Array, Array, Array, list[Array]]:
    """Which listed rows to keep; and the ids, ω′_j and values of all shared rows."""
    directory = Directory(comm, ids)
    slot, touches = directory.slot, directory.collect(touched)
    counts = np.bincount(slot[touches], minlength=len(directory.ids))
    first = np.full(len(directory.ids), len(slot))
    np.minimum.at(first, slot, np.arange(len(slot)))
    filed = [directory.collect(vector) for vector in values]
    with comm.together():
        for vector in filed:
            differs = np.flatnonzero(vector != vector[first][slot])
            if len(differs):
                raise InputError(
                    "the ranks disagree on y or the weight of row "
                    f"{directory.ids[slot[differs[0]]]}, or on its offset"
                )
    is_first = first[slot] == np.arange(len(slot))
    keep = directory.reply(touches | (counts[slot] > 1) | ((counts[slot] == 0) & is_first))
    shared = counts > 1
    shared_ids = comm.all_gather(directory.ids[shared])
    order = np.argsort(shared_ids)
    ranks_touching, *shared_values = (
        comm.all_gather(v[shared])[order] for v in (counts, *(v[first] for v in filed))
    )
    return keep, shared_ids[order], ranks_touching, shared_values
