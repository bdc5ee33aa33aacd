"""The compiled products with a matrix, and the loops that rearrange one."""

import numpy as np

from ..util.arrays import Array
from .helpers import AHEAD, add_column, dot, fetch_ahead, prefetch, row_of, value_of
from .jit import kernel, summing_kernel


@kernel
def gradient(
    begins: Array, ends: Array, rows: Array | None, values: Array | None, u: Array, out: Array
) -> None:
    for i in range(len(begins)):
        fetch_ahead(begins, ends, rows, values, i)
        out[i] = dot(rows, values, begins[i], ends[i], u)


@kernel
def tall_gradient(
    begins: Array, ends: Array, rows: Array, values: Array | None, u: Array, out: Array
) -> None:
    """For short columns and a `u` that fits in no cache: it fetches the next column's rows early."""
    for i in range(len(begins)):
        fetch_ahead(begins, ends, rows, values, i)
        following = min(i + 1, len(begins) - 1)
        for k in range(
            np.uint64(begins[following]), np.uint64(min(ends[following], begins[following] + 256))
        ):
            prefetch(u, np.uint64(np.uint32(rows[k])))
        out[i] = dot(rows, values, begins[i], ends[i], u)


@summing_kernel
def squares(
    begins: Array, ends: Array, rows: Array | None, values: Array | None, weights: Array | None, out: Array
) -> None:
    for i in range(len(begins)):
        fetch_ahead(begins, ends, rows, values, i)
        total = 0.0
        for k in range(np.uint64(begins[i]), np.uint64(ends[i])):
            square = np.float64(value_of(values, k)) ** 2
            total += square if weights is None else square * weights[row_of(rows, k, begins[i])]
        out[i] = total


@kernel
def add(
    begins: Array,
    ends: Array,
    rows: Array | None,
    values: Array | None,
    h: Array,
    weights: Array | None,
    out: Array,
) -> None:
    for i in range(len(begins)):
        if i + AHEAD < len(begins) and h[i + AHEAD] != 0:
            fetch_ahead(begins, ends, rows, values, i)
        if h[i] != 0:
            add_column(rows, values, begins[i], begins[i], ends[i], h[i], weights, out, None)


@kernel
def add_squares(
    begins: Array, ends: Array, rows: Array | None, values: Array | None, h: Array, out: Array
) -> None:
    """`add`, with every entry squared."""
    for i in range(len(begins)):
        for k in range(np.uint64(begins[i]), np.uint64(ends[i])):
            out[row_of(rows, k, begins[i])] += h[i] * np.float64(value_of(values, k)) ** 2


@kernel
def gather(begins: Array, entries: Array, starts: Array, out: Array) -> Array:
    for i in range(len(begins)):
        source, target = np.uint64(begins[i]), np.uint64(starts[i])
        for k in range(np.uint64(starts[i + 1] - starts[i])):
            out[target + k] = entries[source + k]
    return out


@kernel
def first_from(begins: Array, ends: Array, rows: Array, row: int) -> Array:
    """In each column, the place of the first entry in this row or a later one."""
    places = np.empty_like(begins)
    for i in range(len(begins)):
        low, high = begins[i], ends[i]
        while low < high and row:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if rows[middle] < row else (low, middle)
        places[i] = low
    return places


@kernel
def transpose(
    starts: Array, rows: Array, values: Array | None, fill: Array, new_rows: Array, new_values: Array | None
) -> None:
    """`fill` begins as the start of each new column."""
    for i in range(len(starts) - 1):
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            j = np.uint32(rows[k])
            at = np.uint64(fill[j])
            new_rows[at] = i
            if new_values is not None:
                new_values[at] = value_of(values, k)
            fill[j] += 1


@kernel
def count_kept(starts: Array, rows: Array, places: Array, counts: Array) -> None:
    """For each column, its entries in rows whose place is not -1."""
    for i in range(len(counts)):
        count = 0
        for k in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            count += places[np.uint32(rows[k])] >= 0
        counts[i] = count


@kernel
def keep(
    starts: Array,
    rows: Array,
    values: Array | None,
    places: Array,
    new_starts: Array,
    new_rows: Array,
    new_values: Array | None,
) -> None:
    """Copy the entries that `count_kept` counted. Writing every one spares a branch that nothing predicts."""
    for i in range(len(new_starts) - 1):
        k, at, end = np.uint64(starts[i]), np.uint64(new_starts[i]), np.uint64(new_starts[i + 1])
        while at < end:
            place = places[np.uint32(rows[k])]
            new_rows[at] = place
            if new_values is not None:
                new_values[at] = value_of(values, k)
            at += np.uint64(place >= 0)
            k += np.uint64(1)


@kernel
def count_rows(rows: Array, counts: Array) -> None:
    for k in range(len(rows)):
        counts[np.uint32(rows[k])] += 1


@kernel
def compress(lines: Array, starts: Array, rows: Array, values: Array) -> None:
    """The nonzeros of a dense array's lines. `rows` and `values` need one place to spare."""
    at = np.uint64(0)
    for i in range(len(lines)):
        line = lines[i]
        for j in range(len(line)):
            rows[at], values[at] = j, line[j]
            at += np.uint64(line[j] != 0)
        starts[i + 1] = at
