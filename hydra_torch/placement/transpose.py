"""Turning a matrix that is spread by columns into one spread by rows, or back, in bounded chunks."""

import numpy as np

from ..comm import Communicator
from ..kernels.columns import Columns
from ..kernels.jit import kernel
from ..kernels.workers import even_cuts
from ..util.arrays import Array

#: A rank sends about 1/64 of its entries at a time, within these bounds.
SMALLEST_CHUNK, LARGEST_CHUNK = 2**14, 2**20


@kernel
def _place(slots: Array, rows: Array, values: Array, fill: Array, new_rows: Array, new_values: Array) -> None:
    for k in range(len(slots)):
        at = fill[slots[k]]
        new_rows[at], new_values[at] = rows[k], values[k]
        fill[slots[k]] = at + 1


def transpose(
    comm: Communicator, columns: Columns, column_ids: Array, row_ids: Array, destination: Array
) -> tuple[Columns, Array, Array]:
    """Send row j to rank destination[j], where it joins the other ranks' parts of it as one column.

    An empty row may have the destination -1, to leave it out. Returns the new columns, their ids in
    ascending order, and their rows' ids: the old columns that have an entry here.
    """
    if comm.size == 1:
        kept = np.flatnonzero(destination == 0)
        kept = kept[np.argsort(row_ids[kept])]
        turned = columns.transposed()
        return (
            turned if np.array_equal(kept, np.arange(turned.width)) else turned.take(kept),
            row_ids[kept],
            column_ids,
        )
    counts = columns.row_counts()
    bound = [np.flatnonzero(destination == rank) for rank in range(comm.size)]
    announced = comm.all_to_all([row_ids[rows] for rows in bound])
    new_ids, slots = np.unique(np.concatenate(announced), return_inverse=True)
    lengths = np.bincount(
        slots, np.concatenate(comm.all_to_all([counts[rows] for rows in bound])), len(new_ids)
    )
    starts = np.append(0, np.cumsum(lengths.astype(np.int64)))
    slot_of_row = np.zeros(columns.height, np.int32)
    replies = comm.all_to_all(
        np.split(slots.astype(np.int32), np.cumsum([len(ids) for ids in announced])[:-1])
    )
    for rows, reply in zip(bound, replies, strict=True):
        slot_of_row[rows] = reply
    del counts, bound, announced, slots, lengths, replies

    chunk_size = min(max(columns.nnz // 64, SMALLEST_CHUNK), LARGEST_CHUNK)
    chunks, wide = comm.max(1 + columns.nnz // chunk_size, columns.dtype == np.float64)
    new_rows, new_values = (
        np.empty(starts[-1], np.int32),
        np.empty(starts[-1], np.float64 if wide else np.float32),
    )
    fill, new_row_ids, height = starts[:-1].copy(), [], 0
    rank_of_row = destination.astype(np.min_scalar_type(comm.size))
    cuts = even_cuts(columns.starts, int(chunks))
    for span in map(slice, cuts, cuts[1:]):
        chunk = columns.take(span)
        rows, values = chunk.entries()
        ranks = rank_of_row[rows]
        order, ends = (
            np.argsort(ranks, kind="stable"),
            np.cumsum(np.bincount(ranks, minlength=comm.size))[:-1],
        )
        entries = (
            np.repeat(column_ids[span], chunk.lengths),
            slot_of_row[rows],
            values.astype(new_values.dtype),
        )
        ids, slots, values = (
            np.concatenate(comm.all_to_all(np.split(field[order], ends))) for field in entries
        )
        # An old column arrives whole and becomes the next row, so the new columns come out sorted.
        begins = np.diff(ids, prepend=-1) != 0
        _place(slots, np.cumsum(begins) + (height - 1), values, fill, new_rows, new_values)
        new_row_ids.append(ids[begins])
        height += len(new_row_ids[-1])
    return Columns(starts, new_rows, new_values, height), new_ids, np.concatenate(new_row_ids)
