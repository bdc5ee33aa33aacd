"""Choosing between the two splits, from the data's shape."""

import numpy as np

from ..comm import Communicator
from ..data.matrices import Checked
from ..util.arrays import Array, to_tensor
from ..util.memory import machine_memory

#: The bytes of the solver's vectors, at their peak, for each column and row that a rank holds.
COLUMN_BYTES, ROW_BYTES = 80, 32
#: A row split sends a dozen vectors as long as a row. A column split sends some hundreds with a number
#: for each shared row, and makes several times the passes.
_COLUMNS_FOR_EACH_ROW = 100
#: Up to this share of shared rows, a rank's passes are nearly as good as if it were alone.
FEW_SHARED = 0.1
#: About so many entries of each row are looked at; or, where they lie together, all of so many rows.
_SAMPLED, _SAMPLED_ROWS = 6, 2048


def cheaper_split(comm: Communicator, matrix: Checked, ranks: int, height: int | None = None) -> str:
    """Collective. "rows" or "columns", for so many ranks. Each process of `comm` passes other rows.

    `height` is for a matrix that is only a sample of them.
    """
    height, width = matrix.shape[0] if height is None else height, matrix.shape[1]
    sums = np.array([height, *_sample(matrix, ranks)], np.float64)
    total, sampled, shared, *loads = comm.all_reduce(to_tensor(sums)).tolist()
    if comm.max(too_wide(total, width))[0]:
        return "columns"
    return "columns" if shared <= FEW_SHARED * sampled and max(loads) * ranks <= 1.5 * sum(loads) else "rows"


def too_wide(height: float, width: int) -> bool:
    """Whether a copy of x on every rank would cost more than the rows do."""
    return COLUMN_BYTES * width > machine_memory() / 4 or width > _COLUMNS_FOR_EACH_ROW * height


def _sample(matrix: Checked, ranks: int) -> Array:
    """With equal ranges of columns: a sample's rows, the shared ones, and its entries in each range."""
    stored, (height, width) = matrix.stored, matrix.shape
    if stored.is_dense or not stored.nnz:
        return np.array([height, height * bool(stored.nnz), *[1] * ranks])
    if matrix.by_rows:
        some = stored.take(np.arange(0, height, 1 + height // _SAMPLED_ROWS))
        rows, columns = np.repeat(np.arange(some.width), some.lengths), some.row_indices()
    else:
        stride = 1 + stored.nnz // (_SAMPLED * height)
        rows = stored.row_indices()[::stride]
        # A hash picks the rows, as every k-th one might all be alike.
        bound = min(2**32 - 1, 2**32 * 4 * _SAMPLED_ROWS // height)
        kept = np.flatnonzero(rows.view(np.uint32) * np.uint32(2654435761) <= bound)
        entries, rows = kept * stride, rows[kept]
        edges = np.searchsorted(entries, stored.starts[-(-np.arange(ranks + 1) * width // ranks)])
        columns = np.repeat(-(-np.arange(ranks) * width // ranks), np.diff(edges))
    owners, last = columns.astype(np.int64) * ranks // width, np.full(rows.max(initial=0) + 1, -1)
    last[rows] = owners
    shared = np.zeros(len(last), bool)
    shared[rows[owners != last[rows]]] = True
    return np.array([(last >= 0).sum(), shared.sum(), *np.bincount(owners, minlength=ranks)])
