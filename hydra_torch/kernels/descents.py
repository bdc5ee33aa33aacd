"""Compiled coordinate descent on a model whose Hessian is at hand, so that no row is read."""

import math

import numpy as np

from ..util.arrays import Array
from .helpers import (
    CURVATURE,
    L2,
    LINEAR,
    MASS,
    MEAN,
    ORIGIN,
    RANK,
    coordinate_step,
    line_add,
    line_dot,
    separable_value,
    shuffle,
)
from .jit import helper, kernel

#: A pass is quick if its weighted squared step is at most this share of the last one's.
QUICK = 0.3
_TILE = 32


@kernel
def mirrored(
    starts: Array, places: Array, values: Array, slots: Array, count: int
) -> tuple[Array, Array, Array]:
    """From a lower triangle in CSR, the symmetric matrix of the lines whose slot is not -1."""
    new_starts = np.zeros(count + 2, np.int32)
    for i in range(len(slots)):
        for k in range(starts[i], starts[i + 1] if slots[i] >= 0 else 0):
            if slots[places[k]] >= 0:
                new_starts[slots[i] + 2] += 1
                new_starts[slots[places[k]] + 2] += places[k] != i
    for i in range(count):
        new_starts[i + 2] += new_starts[i + 1]
    new_places, new_values, fill = (
        np.empty(new_starts[-1], np.int32),
        np.empty(new_starts[-1]),
        new_starts[1:],
    )
    for i in range(len(slots)):
        for k in range(starts[i], starts[i + 1] if slots[i] >= 0 else 0):
            own, other = slots[i], slots[places[k]]
            if other >= 0:
                new_places[fill[own]], new_values[fill[own]] = other, values[k]
                fill[own] += 1
                if other != own:
                    new_places[fill[other]], new_values[fill[other]] = own, values[k]
                    fill[other] += 1
    return new_values, new_places, new_starts[:-1]


@kernel
def unpack_lines(packed: Array, first: int, last: int, square: Array) -> None:
    """Write the lines first:last of a lower triangle, which lie one after another, and their mirror image."""
    for top in range(first, last, _TILE):
        bottom = min(top + _TILE, last)
        for i in range(top, bottom):
            source, line = packed[(i * (i + 1) - first * (first + 1)) // 2 :], square[i]
            for j in range(i + 1):
                line[j] = source[j]
        for j in range(bottom):
            for i in range(np.uint64(max(top, j + 1)), np.uint64(bottom)):
                square[np.uint64(j), i] = square[i, np.uint64(j)]


@kernel
def pick_lines(square: Array, lines: Array, places: Array, out: Array) -> None:
    for i in range(len(lines)):
        source, line = square[lines[i]], out[i]
        for j in range(len(places)):
            line[j] = source[np.uint64(places[j])]


@helper
def _add_line(begin: int, end: int, places: Array | None, values: Array, factor: float, out: Array) -> None:
    if places is None:
        line = values[begin:end]
        for k in range(len(line)):
            out[k] += factor * line[k]
    else:
        for k in range(np.uint64(begin), np.uint64(end)):
            out[np.uint32(places[k])] += factor * values[k]


@kernel
def on_gram(
    begins: Array,
    ends: Array,
    places: Array | None,
    values: Array,
    slots: Array,
    table: Array,
    entropic: bool,
    seed: Array,
    x: Array,
    pull: Array,
    most: int,
    reduction: float,
    enough: float,
) -> tuple[float, float, float, int]:
    """Passes with momentum, from x, where the Gram matrix times x - origin is `pull`. Both end at the best.

    Coordinate i has the line begins[i]:ends[i], and the place slots[i] in other lines and in `pull`.
    The passes end once the weighted squared step of one is `reduction` times the first's, or `enough`.
    Returns the model's value, the first and last of those steps, and the number of passes.
    """
    count = len(x)
    order, trial, trial_pull = np.arange(count), x.copy(), pull.copy()
    best, first, last, streak, setbacks, passes = math.inf, 0.0, math.inf, 0, 0, 0
    while passes < most and setbacks < 5:
        moved = shift = 0.0
        for i in range(count):
            shift += table[i, MEAN] * (trial[i] - table[i, ORIGIN])
        shuffle(order, seed)
        for place in range(count):
            i = int(order[place])
            g = table[i, LINEAR] + trial_pull[slots[i]] - table[i, MASS] * shift
            new = coordinate_step(table, i, entropic, trial[i], g, table[i, CURVATURE])
            h, trial[i] = new - trial[i], new
            if h != 0:
                _add_line(begins[i], ends[i], places, values, h, trial_pull)
                shift += h * table[i, MEAN]
                moved += (table[i, CURVATURE] + table[i, L2]) * h * h
        value = separable_value(table, entropic, trial)
        for i in range(count):
            value += (trial[i] - table[i, ORIGIN]) * (trial_pull[slots[i]] - table[i, MASS] * shift) / 2
        passes, quick, plain = passes + 1, moved <= QUICK * last, streak < 2
        first, last, better = moved if passes == 1 else first, moved, value < best
        # Nesterov's extrapolation may leave the box: the next pass brings every coordinate back.
        streak, setbacks = (streak + (not quick), 0) if better else (0, setbacks + 1)
        reach = max(0, streak - 1) / (streak + 1)
        best = value if better or plain else best
        _go_on(x, trial, better or plain, reach)
        _go_on(pull, trial_pull, better or plain, reach)
        if moved <= max(enough, reduction * first):
            break
    return best, first, last, passes


@helper
def _go_on(kept: Array, trial: Array, accepted: bool, reach: float) -> None:
    """Keep the trial and start the next beyond it, or start again from what was kept."""
    for i in range(len(kept)):
        new = trial[i] if accepted else kept[i]
        trial[i], kept[i] = new + reach * (new - kept[i]), new


@kernel
def on_low_rank(
    base: Array,
    units: Array,
    factors: Array,
    signs: Array,
    table: Array,
    seed: Array,
    x: Array,
    most: int,
    reduction: float,
) -> None:
    """Passes from x = origin, where the Hessian is diag(base) + F·diag(signs)·Fᵀ, with F = units·factors.

    `factors` is flat, and it and `signs` are float32.
    """
    order, first, scale, rank = np.arange(len(x)).astype(np.uint32), 0.0, 1e-300, np.uint64(RANK)
    sums, signed = np.zeros_like(signs), np.zeros_like(signs)
    for i in range(len(x)):
        for k in range(RANK):
            signed[k] = signs[k] * factors[np.uint64(i * RANK + k)]
        low_rank = line_dot(factors, np.uint64(i) * rank, signed)
        table[i, CURVATURE] = max(base[i] + units[i] ** 2 * low_rank, 1e-6 * base[i])
        step = coordinate_step(table, i, False, x[i], table[i, LINEAR], table[i, CURVATURE]) - x[i]
        scale = max(scale, abs(step) * units[i])  # which keeps the sums within the range of float32
    # A few steps among many hardly affect each other, and at once they need not wait for each other.
    steps = np.empty(min(8, 1 + len(x) // 256), np.float32)
    for passes in range(most):
        if passes % 4 == 0:
            shuffle(order, seed)
        moved = 0.0
        for top in range(0, len(x), len(steps)):
            count = min(len(steps), len(x) - top)
            for k in range(RANK):
                signed[k] = signs[k] * sums[k]
            for place in range(count):
                steps[place] = line_dot(factors, order[top + place] * rank, signed)
            for place in range(count):
                j = order[top + place]
                g = table[j, LINEAR] + base[j] * (x[j] - table[j, ORIGIN]) + units[j] * scale * steps[place]
                new = coordinate_step(table, j, False, x[j], g, table[j, CURVATURE])
                h, x[j] = new - x[j], new
                steps[place] = h * units[j] / scale
                moved += table[j, CURVATURE] * h * h
            for place in range(count):
                line_add(factors, order[top + place] * rank, steps[place], sums)
        first = first if passes else moved
        if moved <= reduction * first:
            break
