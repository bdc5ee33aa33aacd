"""The least and the largest entry of some columns, within each of several kinds of row."""

import numpy as np

from ..util.arrays import Array
from .helpers import row_of, value_of
from .jit import kernel
from .rows import Rows, Stored


def extremes(stored: Stored, columns: Array, kinds: Array, count: int) -> tuple[Array, Array]:
    """A line for each column, with a place for each kind. A row of kind -1 is left out.

    Returns the largest entries and the largest negated ones, stacked, and how many entries are stored.
    """
    slots, own = np.full(stored.width, -1, np.int32), stored.turned if isinstance(stored, Rows) else stored
    slots[columns] = np.arange(len(columns))
    largest, counts = np.full((2, len(columns), count), -np.inf), np.zeros((len(columns), count))
    arrays = own.starts, own._stored_rows, own._stored_values
    _scan(*arrays, own is not stored, slots, kinds.astype(np.int32), largest, counts)
    return largest, counts


@kernel
def _scan(
    starts: Array,
    rows: Array | None,
    values: Array | None,
    turned: bool,
    slots: Array,
    kinds: Array,
    largest: Array,
    counts: Array,
) -> None:
    outer, inner = (kinds, slots) if turned else (slots, kinds)
    for i in range(len(outer)):
        if outer[i] < 0:
            continue
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            other, value = inner[row_of(rows, k, starts[i])], value_of(values, k)
            if other >= 0:
                slot, kind = (other, outer[i]) if turned else (outer[i], other)
                largest[0, slot, kind] = max(largest[0, slot, kind], value)
                largest[1, slot, kind] = max(largest[1, slot, kind], -value)
                counts[slot, kind] += 1
