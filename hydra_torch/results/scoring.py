"""Applying a model to shards."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..comm import Communicator
from ..inputs.shard import RowShard, Shard
from ..kernels.backend import Backend
from ..kernels.workers import even_cuts
from ..util.arrays import Array, to_tensor
from .model import Model


def scores_of_rows(comm: Communicator, model: Model, shard: RowShard) -> Array:
    """Collective. A x + intercept for row shards from disk, a piece at a time."""
    matrix = shard._matrix
    cuts = even_cuts(matrix.stored.starts, 1 + matrix.stored.nnz // 2**22)
    with comm.together():
        pieces = (replace(matrix, stored=matrix.stored.take(span)) for span in map(slice, cuts, cuts[1:]))
        return np.concatenate([model._scores((piece, shard._schema)) for piece in pieces])


def scores_by_rows(
    comm: Communicator, model: Model, shard: Shard, vectors: Sequence[Array | None]
) -> tuple[Array, list[Array | None]]:
    """Collective. A x + intercept and the rows' `vectors`, for consecutive rows. Rank order is row order."""
    assert shard._rows is not None
    with comm.together():
        places = model._places(shard._schema, shard._width)
    _, used, own = np.intersect1d(places, shard._columns, assume_unique=True, return_indices=True)
    matrix = Backend().matrix(shard._matrix.stored).take(own)

    height, order = int(comm.max(shard._rows.max(initial=-1))[0]) + 1, np.argsort(shard._rows)
    bounds = [height * rank // comm.size for rank in range(comm.size + 1)]
    cuts, count = np.searchsorted(shard._rows[order], bounds[1:-1]), bounds[comm.rank + 1] - bounds[comm.rank]

    def sent_home(vector: Array) -> Array:
        return np.concatenate(comm.all_to_all(np.split(vector[order], cuts)))

    rows = sent_home(shard._rows) - bounds[comm.rank]
    lines = [
        np.bincount(rows, sent_home(matrix.product(to_tensor(x[used])).numpy()), count)
        for x in np.atleast_2d(model._values)
    ]
    scores = (np.stack(lines, axis=1) if model._values.ndim == 2 else lines[0]) + model._intercept

    def in_order(vector: Array) -> Array:
        if vector.ndim == 2:
            return np.column_stack([in_order(output) for output in vector.T])
        ordered = np.zeros(count, vector.dtype)
        ordered[rows] = sent_home(vector)
        return ordered

    return scores, [None if vector is None else in_order(vector) for vector in vectors]
