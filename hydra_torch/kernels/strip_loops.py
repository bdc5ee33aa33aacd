"""The compiled loops on a strip: some rows, with their entries in the slots of a working set."""

import numpy as np

from ..util.arrays import Array
from .helpers import prefetch, value_of
from .jit import helper, kernel

#: How many rows ahead to start fetching from memory.
_AHEAD = 8


@kernel
def count_entries(begins: Array, ends: Array, rows: Array, top: int, counts: Array) -> None:
    """Add the entries of some columns to their rows' counts. The first count is that of row `top`."""
    for i in range(len(begins)):
        for k in range(np.uint64(begins[i]), np.uint64(ends[i])):
            counts[np.uint32(rows[k] - top)] += 1


@kernel
def fill_from_columns(
    begins: Array,
    ends: Array,
    rows: Array,
    values: Array | None,
    top: int,
    step: int,
    starts: Array,
    slots: Array,
    new_values: Array | None,
) -> None:
    """`step` rows at a time, so that the places being written stay in cache."""
    cursors, fill = begins.copy(), starts[:-1].copy()
    for first in range(0, len(fill), step):
        bottom = top + first + step
        for i in range(len(cursors)):
            coming = cursors[min(i + 4, len(cursors) - 1)]
            prefetch(rows, coming)
            if values is not None:
                prefetch(values, coming)
            k, end = np.uint64(cursors[i]), np.uint64(ends[i])
            while k < end and rows[k] < bottom:
                j = np.uint32(rows[k] - top)
                at = np.uint64(fill[j])
                slots[at] = i
                if new_values is not None:
                    new_values[at] = value_of(values, k)
                fill[j] += 1
                k += np.uint64(1)
            cursors[i] = k


@kernel
def sort_rows(starts: Array, slots: Array, values: Array | None) -> None:
    """By insertion, as the rows are short and nearly in order."""
    for j in range(len(starts) - 1):
        for k in range(starts[j] + 1, starts[j + 1]):
            at = k
            while at > starts[j] and slots[at - 1] > slots[at]:
                slots[at - 1], slots[at] = slots[at], slots[at - 1]
                if values is not None:
                    values[at - 1], values[at] = values[at], values[at - 1]
                at -= 1


@kernel
def hessian_times(
    starts: Array, slots: Array, values: Array | None, weights: Array | None, h: Array, out: Array
) -> None:
    """out += Aᵀ(weights·A h), reading each row once."""
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    for j in range(len(starts) - 1):
        begin, end, a, b, c, d = np.uint64(starts[j]), np.uint64(starts[j + 1]), 0.0, 0.0, 0.0, 0.0
        if weights is not None and weights[j] == 0:
            continue
        k = begin
        while k + four <= end:
            a += value_of(values, k) * h[np.uint32(slots[k])]
            b += value_of(values, k + one) * h[np.uint32(slots[k + one])]
            c += value_of(values, k + two) * h[np.uint32(slots[k + two])]
            d += value_of(values, k + three) * h[np.uint32(slots[k + three])]
            k += four
        for rest in range(k, end):
            a += value_of(values, rest) * h[np.uint32(slots[rest])]
        u = (a + b) + (c + d)
        if weights is not None:
            u *= weights[j]
        for entry in range(begin, end):
            out[np.uint32(slots[entry])] += u * value_of(values, entry)


@helper
def _add_rows(
    begin: int,
    end: int,
    rows: Array,
    column_values: Array | None,
    top: int,
    starts: Array,
    slots: Array,
    values: Array | None,
    weights: Array | None,
    own: int,
    line: Array,
) -> None:
    """Add the rows of the column in slot `own`, up to that slot, each times its entry and weight."""
    for k in range(begin, end):
        far = np.uint32(rows[np.uint64(min(k + 2 * _AHEAD, end - 1))] - top)
        prefetch(starts, far)
        near = np.uint32(rows[np.uint64(min(k + _AHEAD, end - 1))] - top)
        for coming in range(starts[near], min(starts[near + np.uint32(1)], starts[near] + 128), 16):
            prefetch(slots, coming)
            if values is not None:
                prefetch(values, coming)
        j, factor = np.uint32(rows[np.uint64(k)] - top), np.float64(value_of(column_values, np.uint64(k)))
        if weights is not None:
            prefetch(weights, far)
            factor *= weights[j]
        at = np.uint64(starts[j])
        while True:
            slot = np.uint32(slots[at])
            line[slot] += factor * value_of(values, at)
            if slot == own:
                break
            at += np.uint64(1)


@kernel
def gram_lines(
    begins: Array,
    ends: Array,
    rows: Array,
    column_values: Array | None,
    top: int,
    starts: Array,
    slots: Array,
    values: Array | None,
    weights: Array | None,
    first: int,
    lengths: Array | None,
    found: Array | None,
    sums: Array,
) -> int:
    """Lines of AᵀWA up to the diagonal, by Gustavson's method, for the columns in the slots from `first` on.

    Slots must ascend within each row. Each line's nonzeros are listed, and their number is returned.
    Without those lists, whole lines are added to `sums`, one after another.
    """
    line, count = np.zeros(first + len(begins)), 0
    for i in range(len(begins)):
        own, before = first + i, count
        _add_rows(begins[i], ends[i], rows, column_values, top, starts, slots, values, weights, own, line)
        if found is None:
            for other in range(np.uint64(own + 1)):
                sums[np.uint64(count) + other] += line[other]
                line[other] = 0.0
            count += own + 1
        else:
            for other in range(np.uint64(own + 1 if begins[i] < ends[i] else 0)):
                found[np.uint64(count)], sums[np.uint64(count)] = other, line[other]
                count += line[other] != 0
                line[other] = 0.0
        if lengths is not None:
            lengths[i] = count - before
    return count


@kernel
def fill_slab(begins: Array, ends: Array, rows: Array, values: Array | None, top: int, slab: Array) -> None:
    """Write some columns into the lines of a dense array, whose first place is row `top`."""
    for i in range(len(begins)):
        for k in range(np.uint64(begins[i]), np.uint64(ends[i])):
            slab[i, np.uint32(rows[k] - top)] = value_of(values, k)
