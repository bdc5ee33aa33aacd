"""The compiled loops. Column i is the entries begins[i]:ends[i]; `rows` is None for a dense matrix.

Positions are unsigned, which spares Numba's check for negative indices.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..util.arrays import Array
from .jit import helper, kernel, summing_helper, summing_kernel

#: How many columns ahead to start fetching from memory.
_AHEAD = 3
#: The fields of `sweep`'s table, which has a line for each column.
ORIGIN, LINEAR, CURVATURE, MASS, MEAN, L1, L2, LOWER, UPPER, GAIN = range(10)


def _define_prefetch(_typing: Any, array: Any, index: Any) -> tuple[Any, Any]:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        word = ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])
        return context.get_dummy_value()

    return types.void(array, index), emit


_prefetch = intrinsic(_define_prefetch)


@helper
def _fetch(begins: Array, ends: Array, rows: Array | None, values: Array, i: int) -> None:
    """Start loading a column from memory."""
    for k in range(begins[i], min(ends[i], begins[i] + 128), 8):
        _prefetch(values, k)
        if rows is not None:
            _prefetch(rows, k)


@helper
def _fetch_ahead(begins: Array, ends: Array, rows: Array | None, values: Array, i: int) -> None:
    """Start loading a later column, unless it follows its predecessor, which the hardware foresees."""
    later = i + _AHEAD
    if later < len(begins) and begins[later] != ends[later - 1]:
        _fetch(begins, ends, rows, values, later)


@helper
def _row(rows: Array | None, k: Any, begin: int) -> Any:
    if rows is None:
        return k - np.uint64(begin)
    return np.uint64(np.uint32(rows[k]))


@summing_helper
def _dense_dot(values: Array, vector: Array) -> float:
    total = 0.0
    for j in range(len(values)):
        total += values[j] * vector[j]
    return total


@helper
def _dot(rows: Array | None, values: Array, begin: int, end: int, vector: Array) -> float:
    """Four plain sums beat the vector gathers that the compiler would choose."""
    if rows is None:
        return _dense_dot(values[begin:end], vector)
    k, stop, a, b, c, d = np.uint64(begin), np.uint64(end), 0.0, 0.0, 0.0, 0.0
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    while k + four <= stop:
        a += values[k] * vector[np.uint32(rows[k])]
        b += values[k + one] * vector[np.uint32(rows[k + one])]
        c += values[k + two] * vector[np.uint32(rows[k + two])]
        d += values[k + three] * vector[np.uint32(rows[k + three])]
        k += four
    for rest in range(k, stop):
        a += values[rest] * vector[np.uint32(rows[rest])]
    return (a + b) + (c + d)


@helper
def _add(
    rows: Array | None,
    values: Array,
    begin: int,
    end: int,
    factor: float,
    weights: Array | None,
    out: Array,
    coming: int | None,
) -> None:
    """After a `_dot` this finds all in cache, so it can fetch the entries from `coming` on meanwhile.

    Short `weights` are those of the last rows, and the first of them holds for all rows before.
    """
    for k in range(np.uint64(begin), np.uint64(end)):
        j = _row(rows, k, begin)
        if weights is None:
            out[j] += factor * values[k]
        else:
            skipped = np.uint64(len(out) - len(weights))
            out[j] += factor * values[k] * weights[max(j, skipped) - skipped]
        if rows is not None:  # noqa: SIM102 (Numba prunes only plain tests)
            if coming is not None:
                _prefetch(values, k + np.uint64(coming - begin))
                _prefetch(rows, k + np.uint64(coming - begin))


@kernel
def gradient(begins: Array, ends: Array, rows: Array | None, values: Array, u: Array, out: Array) -> None:
    for i in range(len(begins)):
        _fetch_ahead(begins, ends, rows, values, i)
        out[i] = _dot(rows, values, begins[i], ends[i], u)


@summing_kernel
def squares(
    begins: Array, ends: Array, rows: Array | None, values: Array, weights: Array | None, out: Array
) -> None:
    for i in range(len(begins)):
        _fetch_ahead(begins, ends, rows, values, i)
        total = 0.0
        for k in range(np.uint64(begins[i]), np.uint64(ends[i])):
            square = np.float64(values[k]) ** 2
            total += square if weights is None else square * weights[_row(rows, k, begins[i])]
        out[i] = total


@kernel
def add(
    begins: Array, ends: Array, rows: Array | None, values: Array, h: Array, weights: Array | None, out: Array
) -> None:
    for i in range(len(begins)):
        if i + _AHEAD < len(begins) and h[i + _AHEAD] != 0:
            _fetch_ahead(begins, ends, rows, values, i)
        if h[i] != 0:
            _add(rows, values, begins[i], ends[i], h[i], weights, out, None)


@helper
def _elastic_step(x: float, g: float, v: float, l1: float, l2: float, lower: float, upper: float) -> float:
    pull = v * x - g
    shrunk = pull - min(max(pull, -l1), l1)
    return min(max(shrunk / max(v + l2, 1e-300), lower), upper)


@helper
def _entropy(p: float) -> float:
    return p * math.log(p) + (1 - p) * math.log1p(-p) if 0 < p < 1 else 0.0


@helper
def _entropy_step(x: float, g: float, v: float, bound: float) -> float:
    """With p = x / bound, solve logit(p) + stiffness * p = pull by Newton's method on the logit."""
    if bound == 0:
        return 0.0
    p, stiffness = x / bound, v * abs(bound)
    pull = stiffness * p - (g if bound > 0 else -g)
    # Mirror the problem so that its root is negative. There it is convex, and Newton cannot fail.
    mirrored = pull > stiffness / 2
    if mirrored:
        p, pull = 1 - p, stiffness - pull
    logit = min(math.log(p / (1 - p)) if 0 < p < 0.5 else 0.0, pull)
    for _ in range(60):
        odds = math.exp(logit)
        p = odds / (1 + odds)
        change = (logit + stiffness * p - pull) / (1 + stiffness * p * (1 - p))
        if abs(change) < 1e-7:
            p -= change * p * (1 - p)
            break
        logit = min(logit - change, 0.0)
    return bound * (1 - p if mirrored else p)


@helper
def _shuffle(order: Array, seed: Array) -> None:
    """With a 64-bit linear congruential generator, whose state is seed[0]."""
    for place in range(len(order) - 1, 0, -1):
        seed[0] = seed[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        other = (seed[0] >> np.uint64(32)) * np.uint64(place + 1) >> np.uint64(32)
        order[place], order[other] = order[other], order[place]


@helper
def _cost(begins: Array, ends: Array, i: int) -> float:
    return ends[i] - begins[i] + 16.0  # type: ignore[no-any-return]


@helper
def _keep_lively(begins: Array, ends: Array, table: Array, order: Array, rate: float) -> int:
    """Move to the front the columns that gain more than `rate` for their cost, and count them."""
    kept = 0
    for place, i in enumerate(order):
        if table[i, GAIN] > rate * _cost(begins, ends, i):
            order[kept], order[place] = i, order[kept]
            kept += 1
    return kept


@helper
def _separable_value(table: Array, entropic: bool, x: Array) -> float:
    value = 0.0
    for i in range(len(x)):
        old, new = table[i, ORIGIN], x[i]
        value += table[i, LINEAR] * (new - old)
        if entropic:
            bound = table[i, LOWER] + table[i, UPPER]
            value += abs(bound) * (_entropy(new / bound) - _entropy(old / bound))
        else:
            value += (abs(new) - abs(old)) * (table[i, L1] + table[i, L2] / 2 * (abs(new) + abs(old)))
    return value


@kernel
def sweep(
    begins: Array,
    ends: Array,
    rows: Array | None,
    values: Array,
    weights: Array | None,
    scale: float,
    table: Array,
    entropic: bool,
    order: Array,
    seed: Array,
    x: Array,
    u: Array,
    damping: float,
    thorough: bool,
) -> tuple[float, float]:
    """A `Sweeper` of exact coordinate steps, one after another.

    The order is new each time: a fixed one is several times slower on correlated columns. What
    converges last is a few clusters of nearly equal columns, often short ones. So, if `thorough`, the
    columns that gained most for their cost are stepped again, for up to as much work.
    """
    count, moved, shift, allowance = len(order), 0.0, 0.0, 0.0
    for visit in range(100):
        _shuffle(order[:count], seed)
        gain = work = 0.0
        for place in range(count):
            _fetch(begins, ends, rows, values, order[min(place + _AHEAD, count - 1)])
            i = order[place]
            v, lower, upper = table[i, CURVATURE] * damping, table[i, LOWER], table[i, UPPER]
            g = table[i, LINEAR] + _dot(rows, values, begins[i], ends[i], u) - table[i, MASS] * shift
            if entropic:
                new = _entropy_step(x[i], g, v, lower + upper)
            else:
                new = _elastic_step(x[i], g, v, table[i, L1], table[i, L2], lower, upper)
            h, x[i] = new - x[i], new
            if h != 0:
                shift += h * table[i, MEAN]
                coming = begins[order[min(place + 1, count - 1)]]
                _add(rows, values, begins[i], ends[i], h * scale, weights, u, coming)
            table[i, GAIN] = (v + table[i, L2]) * h * h + (table[i, GAIN] / 2 if visit else 0.0)
            gain += table[i, GAIN]
            work += _cost(begins, ends, i)
        if visit == 0:
            moved, allowance = gain, 2 * work if thorough else 0.0
        allowance -= work
        count = _keep_lively(begins, ends, table, order[:count], gain / work * (0.4 if visit else 1.0))
        if count < 2 or allowance < work / 4:
            break
    return moved, _separable_value(table, entropic, x)


@kernel
def gather(
    begins: Array, rows: Array, values: Array, starts: Array, new_rows: Array, new_values: Array
) -> None:
    for i in range(len(begins)):
        source, target = np.uint64(begins[i]), np.uint64(starts[i])
        for k in range(np.uint64(starts[i + 1] - starts[i])):
            new_rows[target + k] = rows[source + k]
            new_values[target + k] = values[source + k]


@kernel
def count_rows(rows: Array, counts: Array) -> None:
    for k in range(len(rows)):
        counts[np.uint32(rows[k])] += 1


@kernel
def partial_shuffles(order: Array, picks: Array) -> None:
    """Turn each line of `picks`, with picks[r, k] uniform on k..s-1, into a uniform subset of `order`."""
    for r in range(picks.shape[0]):
        for k in range(picks.shape[1]):
            other = picks[r, k]
            order[k], order[other] = order[other], order[k]
            picks[r, k] = order[k]
