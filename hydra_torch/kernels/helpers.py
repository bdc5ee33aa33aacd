"""What the compiled loops share.

Column i is the entries begins[i]:ends[i]. `rows` is None for a dense matrix, and `values` where all
are 1. Positions are unsigned, which spares Numba's check for negative indices.
"""

import math
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from ..util.arrays import Array
from .jit import helper, intrinsic, summing_helper

#: How many columns ahead to start fetching from memory.
AHEAD = 3
#: The fields of a model's table, which has a line for each column.
ORIGIN, LINEAR, CURVATURE, MASS, MEAN, L1, L2, LOWER, UPPER = range(9)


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


prefetch = intrinsic(_define_prefetch, lambda array, index: None)

#: The float32 numbers in a line of a low-rank factor. The compiler makes poor code of such short loops.
RANK = 40
_LINE = ir.VectorType(ir.FloatType(), RANK)


def _line_at(context: Any, builder: Any, kind: Any, array: Any, at: Any = None) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(data if at is None else builder.gep(data, [at]), _LINE.as_pointer())


def _load(builder: Any, address: Any) -> Any:
    return builder.load(address, align=4)


def _define_line_dot(_typing: Any, lines: Any, at: Any, vector: Any) -> tuple[Any, Any]:
    """lines[at : at + RANK] @ vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        line = _load(builder, _line_at(context, builder, lines, args[0], args[1]))
        products = builder.fmul(line, _load(builder, _line_at(context, builder, vector, args[2])))

        def lanes(values: Any, first: int, count: int) -> Any:
            mask = ir.Constant(ir.VectorType(ir.IntType(32), count), list(range(first, first + count)))
            return builder.shuffle_vector(values, values, mask)

        total = reduce(builder.fadd, (lanes(products, first, 8) for first in range(0, RANK, 8)))
        for half in (4, 2, 1):
            total = builder.fadd(lanes(total, 0, half), lanes(total, half, half))
        return builder.extract_element(total, ir.IntType(32)(0))

    return types.float32(lines, at, vector), emit


def _define_line_add(_typing: Any, lines: Any, at: Any, factor: Any, vector: Any) -> tuple[Any, Any]:
    """vector += factor * lines[at : at + RANK]."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(ir.Constant(_LINE, None), args[2], ir.IntType(32)(0))
        factors = builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), RANK), None))
        change = builder.fmul(factors, _load(builder, _line_at(context, builder, lines, args[0], args[1])))
        target = _line_at(context, builder, vector, args[3])
        builder.store(builder.fadd(_load(builder, target), change), target, align=4)
        return context.get_dummy_value()

    return types.void(lines, at, types.float32, vector), emit


def _plain_line_add(lines: Array, at: int, factor: float, vector: Array) -> None:
    vector += np.float32(factor) * lines[at:][:RANK]


line_dot = intrinsic(_define_line_dot, lambda lines, at, vector: lines[at:][:RANK] @ vector)
line_add = intrinsic(_define_line_add, _plain_line_add)


@helper
def fetch(begin: int, end: int, rows: Array | None, values: Array | None) -> None:
    """Start loading some entries from memory."""
    for k in range(begin, min(end, begin + 128), 8):
        if values is not None:
            prefetch(values, k)
        if rows is not None:
            prefetch(rows, k)


@helper
def fetch_ahead(begins: Array, ends: Array, rows: Array | None, values: Array | None, i: int) -> None:
    """Start loading a later column, unless it follows its predecessor, which the hardware foresees."""
    later = i + AHEAD
    if later < len(begins) and begins[later] != ends[later - 1]:
        fetch(begins[later], ends[later], rows, values)


@helper
def row_of(rows: Array | None, k: Any, begin: int) -> Any:
    if rows is None:
        return k - np.uint64(begin)
    return np.uint64(np.uint32(rows[k]))


@helper
def value_of(values: Array | None, k: Any) -> Any:
    if values is None:
        return 1.0
    return values[k]


@summing_helper
def dense_dot(values: Array, vector: Array) -> float:
    total = 0.0
    for j in range(len(values)):
        total += values[j] * vector[j]
    return total


@helper
def dot(rows: Array | None, values: Array | None, begin: int, end: int, vector: Array) -> float:
    """Four plain sums beat the vector gathers that the compiler would choose."""
    if rows is None:
        if values is None:  # never, but Numba must be told
            return 0.0
        return dense_dot(values[begin:end], vector)
    k, stop, a, b, c, d = np.uint64(begin), np.uint64(end), 0.0, 0.0, 0.0, 0.0
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    while k + four <= stop:
        a += value_of(values, k) * vector[np.uint32(rows[k])]
        b += value_of(values, k + one) * vector[np.uint32(rows[k + one])]
        c += value_of(values, k + two) * vector[np.uint32(rows[k + two])]
        d += value_of(values, k + three) * vector[np.uint32(rows[k + three])]
        k += four
    for rest in range(k, stop):
        a += value_of(values, rest) * vector[np.uint32(rows[rest])]
    return (a + b) + (c + d)


@helper
def add_column(
    rows: Array | None,
    values: Array | None,
    top: int,
    begin: int,
    end: int,
    factor: float,
    weights: Array | None,
    out: Array,
    coming: int | None,
) -> None:
    """Add the entries begin:end of the column that starts at `top`.

    After a `dot` this finds all in cache, so it can fetch the entries from `coming` on meanwhile.

    Short `weights` are those of the last rows, and the first of them holds for all rows before.
    """
    for k in range(np.uint64(begin), np.uint64(end)):
        j = row_of(rows, k, top)
        if weights is None:
            out[j] += factor * value_of(values, k)
        else:
            skipped = np.uint64(len(out) - len(weights))
            out[j] += factor * value_of(values, k) * weights[max(j, skipped) - skipped]
        if rows is not None:  # noqa: SIM102 (Numba prunes only plain tests)
            if coming is not None:
                if values is not None:
                    prefetch(values, k + np.uint64(coming - begin))
                prefetch(rows, k + np.uint64(coming - begin))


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
        if abs(change) < 1e-2:  # the error is its square, and vanishes as the steps do
            p -= change * p * (1 - p)
            break
        logit = min(logit - change, 0.0)
    return bound * (1 - p if mirrored else p)


@helper
def shuffle(order: Array, seed: Array) -> None:
    """With a 64-bit linear congruential generator, whose state is seed[0]."""
    for place in range(len(order) - 1, 0, -1):
        seed[0] = seed[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        other = (seed[0] >> np.uint64(32)) * np.uint64(place + 1) >> np.uint64(32)
        order[place], order[other] = order[other], order[place]


@helper
def coordinate_step(table: Array, i: int, entropic: bool, x: float, g: float, v: float) -> float:
    """The best new value of one coordinate, given its gradient and curvature."""
    if entropic:
        return _entropy_step(x, g, v, table[i, LOWER] + table[i, UPPER])
    return _elastic_step(x, g, v, table[i, L1], table[i, L2], table[i, LOWER], table[i, UPPER])


@helper
def separable_value(table: Array, entropic: bool, x: Array) -> float:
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
