"""Putting the ranks' parts of the data together again."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..comm import Communicator
from ..data.targets import Targets
from ..kernels.rows import Rows
from ..util.arrays import Array
from .dataset import Dataset


def gathered(processes: Communicator, datasets: Sequence[Dataset], width: int) -> tuple[Any, Targets]:
    """Collective. The whole matrix by rows and its targets, from the datasets of each process's ranks."""
    is_sparse, is_wide = processes.max(
        any(not _stored(data).is_dense and data.stored.nnz for data in datasets),
        any(data.stored.dtype == np.float64 and data.stored.nnz for data in datasets),
    )
    pieces = [_piece(data, np.float64 if is_wide else np.float32) for data in datasets]
    ids, lengths, features, values, counted, *vectors = (
        processes.all_gather(np.concatenate(parts)) for parts in zip(*pieces, strict=True)
    )
    matrix = sp.csr_array((values, features, np.append(0, np.cumsum(lengths))), (len(ids), width))
    order = np.flatnonzero(counted)[np.argsort(ids[counted], kind="stable")]
    if not np.array_equal(ids, np.arange(len(order))):  # a row may lie anywhere, and on several ranks
        places = np.ones(len(ids), values.dtype), (ids, np.arange(len(ids)))
        matrix = sp.csr_array(places, (len(order), len(ids))) @ matrix
    targets = datasets[0].targets.like(vector[order] for vector in vectors)
    return matrix if is_sparse else matrix.toarray(), targets


def _stored(data: Dataset) -> Any:
    return data.stored.turned if isinstance(data.stored, Rows) else data.stored


def _piece(data: Dataset, dtype: Any) -> list[Array]:
    lines = _stored(data)
    if not (data.by_examples or isinstance(data.stored, Rows)):
        lines = lines.transposed()
    features = data.placement.row_ids if data.by_examples else data.column_ids
    places, values = lines.entries()
    counted = np.ones(lines.width, bool) if data.by_examples else data.placement.owned_mask
    return [
        np.asarray(data.example_ids, np.int64),
        lines.lengths,
        features.astype(np.int32)[places],
        values.astype(dtype, copy=False),
        counted,
        *(np.asarray(vector, np.float64) for vector in data.targets.vectors()),
    ]
