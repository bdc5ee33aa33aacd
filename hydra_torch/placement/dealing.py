"""Dealing a few columns of a column split out by rows."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..kernels.columns import Columns
from ..util.arrays import Array, packed, unpacked
from .columns import ColumnPlacement
from .rows import RowPlacement


@dataclass(frozen=True)
class Dealt:
    """All ranks' columns, in rank order, on some of the rows that this rank holds."""

    columns: Columns
    placement: RowPlacement
    #: Where those rows lie among the rows held, and where this rank's columns lie among all.
    rows: Array
    own: slice
    #: The vectors that came with the columns, joined likewise.
    vectors: list[Array]


def deal(placement: ColumnPlacement, matrix: sp.csc_array, vectors: list[Array]) -> Dealt:
    """Collective. Local rows stay where they are, and each rank gets a range of the shared ones."""
    comm, shared, by_rows = placement.comm, placement.shared_rows, matrix.tocsr()
    cuts = [len(shared) * rank // comm.size for rank in range(comm.size + 1)]
    band, messages = by_rows[shared], []
    for low, high in pairwise(cuts):
        entries = slice(band.indptr[low], band.indptr[high])
        starts = band.indptr[low : high + 1] - entries.start
        messages.append(packed(band.data[entries], band.indices[entries], starts, *vectors))
    arrived = [unpacked(message) for message in comm.all_to_all(messages)]
    edges = np.append(0, np.cumsum([len(parts[3]) for parts in arrived]))
    own, share = (
        slice(int(edges[comm.rank]), int(edges[comm.rank + 1])),
        shared[cuts[comm.rank] : cuts[comm.rank + 1]],
    )
    local = np.setdiff1d(np.arange(matrix.shape[0]), shared, assume_unique=True)
    kept = by_rows[local]
    blocks: list[tuple[Any, ...]] = [
        (0, edge, *parts[:3]) for edge, parts in zip(edges, arrived, strict=False)
    ]
    blocks.append((len(share), own.start, kept.data, kept.indices, kept.indptr))
    triplets = [
        (values, top + np.repeat(np.arange(len(starts) - 1), np.diff(starts)), left + places)
        for top, left, values, places, starts in blocks
    ]
    values, rows, columns = map(np.concatenate, zip(*triplets, strict=True))
    joined = sp.csc_array((values, (rows, columns)), (len(share) + len(local), edges[-1]))
    held = np.concatenate([share, local])
    return Dealt(
        Columns.of(joined),
        RowPlacement(comm, placement.row_ids[held], device=placement.device),
        held,
        own,
        [np.concatenate(same) for same in zip(*(parts[3:] for parts in arrived), strict=True)],
    )
