"""From rows, as files have them, to column shards. No rank holds the matrix, or a vector of its size."""

from dataclasses import replace

import numpy as np

from ..comm import Communicator
from ..comm.directory import Directory, look_up
from ..errors import require_choice
from ..kernels.columns import Columns
from ..kernels.scans import scrambled
from ..placement.partition import PARTITIONS, owners_from_rows, with_whole_groups
from ..placement.transpose import transpose
from ..util.arrays import Array, spans, to_tensor
from .source import Source


def drop_unused_features(source: Source) -> None:
    """Renumber the columns of a source of examples, in place, to those that have an entry on this rank."""
    source.matrix = source.matrix.turned(by_rows=True)
    examples = source.matrix.stored
    if examples.is_dense and examples.width:
        return
    features = examples.row_indices() if examples.width else np.zeros(0, np.int32)
    if examples.height <= examples.nnz // 2:  # a table of this width costs less than a sort
        used = examples.row_counts() > 0
        ids, table = np.flatnonzero(used), np.cumsum(used, dtype=np.int32) - 1
    else:
        ordered = np.sort(features)
        ids, table = np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]]), None
        del ordered
    if len(ids) == examples.height:
        return
    rows = np.empty_like(features)
    for span in spans(examples.nnz):
        rows[span] = np.searchsorted(ids, features[span]) if table is None else table[features[span]]
    source.matrix = replace(source.matrix, stored=examples.on_rows(rows, len(ids)))
    source.feature_ids = ids.astype(np.int64)


def deal_out_columns(
    comm: Communicator, source: Source, name: str, seed: int, groups: Array | None = None
) -> None:
    """Turn a source of examples, in place, into this rank's columns, with each group whole on one rank.

    Those with no entry are left out, unless the caller may have given values for them.
    """
    own_rows = source.list_rows()
    require_choice("partition", name, PARTITIONS)
    if source.is_row_shard:
        source.matrix = source.matrix.turned(by_rows=True)
    else:
        drop_unused_features(source)
    examples = source.matrix.stored
    ids = np.arange(examples.height) if source.feature_ids is None else source.feature_ids
    destination = _owners(comm, examples, ids, source.width, name, seed)
    if groups is not None:
        destination = with_whole_groups(destination, groups)
    columns, column_ids, row_ids = transpose(comm, examples, own_rows, ids, destination)
    empty = own_rows[examples.lengths == 0]
    del examples
    source.matrix = replace(source.matrix, stored=columns, by_rows=False)
    if comm.size > 1:
        # A row with no entry at all still counts in the loss, so it stays here.
        row_ids = np.concatenate([row_ids, empty])
        dense = columns.nnz == len(row_ids) * columns.width > 0
        columns = columns.on_rows(None if dense else columns.row_indices(), len(row_ids))
        source.matrix = replace(source.matrix, stored=columns)
        vectors = (look_up(comm, own_rows, vector, row_ids) for vector in source.targets.vectors())
        source.targets = source.targets.like(vectors)
    source.column_ids, source.row_ids, source.feature_ids = column_ids, row_ids, None


def _owners(comm: Communicator, examples: Columns, ids: Array, width: int, name: str, seed: int) -> Array:
    """The rank that gets each of this rank's features. `ids` are their global numbers, ascending."""
    if comm.size == 1:
        return np.zeros(len(ids), np.int64)
    if name == "random":
        return (scrambled(ids, seed) % np.uint64(comm.size)).astype(np.int64)
    if name == "clustered":
        # Clustering alone needs, on every rank, a few numbers for each column that has an entry.
        used = np.sort(comm.all_gather(Directory(comm, ids).ids))
        places = np.searchsorted(used, ids).astype(np.int32)
        examples = examples.renumbered(places, len(used))
        return owners_from_rows(comm, examples, comm.size, name, seed)[places]
    if name == "contiguous":
        size, larger = divmod(width, comm.size)
        cuts = np.array([rank * size + min(rank, larger) for rank in range(1, comm.size)])
    else:
        cuts = _balanced_cuts(comm, ids, examples.row_counts(), width)
    return np.searchsorted(cuts, ids, "right")


def _balanced_cuts(comm: Communicator, ids: Array, counts: Array, width: int) -> Array:
    """The column numbers that divide the entries of all ranks evenly, found by bisection."""
    below = np.append(0, np.cumsum(counts + 1))
    goals = comm.sum(below[-1])[0] * np.arange(1, comm.size) / comm.size
    low, high = np.zeros(comm.size - 1, np.int64), np.full(comm.size - 1, width)
    while (low < high).any():
        middle = (low + high) // 2
        enough = comm.all_reduce(to_tensor(below[np.searchsorted(ids, middle)])).numpy() >= goals
        low, high = np.where(enough, low, middle + 1), np.where(enough, middle, high)
    return low
