"""The loop that lays a table's numbers and levels out as sparse rows."""

from ..kernels.jit import kernel
from ..util.arrays import Array


@kernel
def put_rows(measured: Array, columns: Array, indices: Array, values: Array, ends: Array, at: int) -> None:
    """Write the entries from `at` on: a row's nonzero numbers, then a 1 in each column that is not negative.

    `measured` has a line for each row, and `columns` one for each factor.
    """
    for row in range(len(ends)):
        for column in range(measured.shape[1]):
            if measured[row, column] != 0:
                indices[at], values[at] = column, measured[row, column]
                at += 1
        for factor in range(len(columns)):
            if columns[factor, row] >= 0:
                indices[at], values[at] = columns[factor, row], 1
                at += 1
        ends[row] = at
