"""Compiled products of sparse columns with several vectors at once.

A table has a line for each row of the matrix, with one number for each vector, padded to whole `LANES`.
So an entry is read once, and meets all vectors in a few instructions.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.extending import intrinsic

from ..util.arrays import Array
from .helpers import fetch_ahead, row_of, value_of
from .jit import helper, summing_kernel

LANES = 8


def _define_add_lanes(
    _typing: Any, target: Any, to: Any, factor: Any, source: Any, at: Any
) -> tuple[Any, Any]:
    """target[to : to + LANES] += factor * source[at : at + LANES], as if both were flat."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes, word = ir.VectorType(context.get_value_type(target.dtype), LANES), ir.IntType(32)

        def address(kind: Any, array: Any, index: Any) -> Any:
            data = context.make_array(kind)(context, builder, array).data
            return builder.bitcast(builder.gep(data, [index]), lanes.as_pointer())

        first = builder.insert_element(ir.Constant(lanes, None), args[2], word(0))
        factors = builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(word, LANES), None))
        place, read = address(target, args[0], args[1]), builder.load(address(source, *args[3:]), align=4)
        change = builder.fmul(factors, read, flags=["contract"])
        builder.store(builder.fadd(builder.load(place, align=4), change, flags=["contract"]), place, align=4)
        return context.get_dummy_value()

    return types.void(target, types.int64, target.dtype, source, types.int64), emit


def _add_lanes_plainly(target: Array, to: int, factor: float, source: Array, at: int) -> None:
    target.reshape(-1)[to : to + LANES] += factor * source.reshape(-1)[at : at + LANES]


_add_lanes: Any = _add_lanes_plainly if config.DISABLE_JIT else intrinsic(_define_add_lanes)


@helper
def _gather(
    rows: Array, values: Array | None, begin: int, end: int, power: int, table: Array, sums: Array
) -> None:
    sums[:] = 0
    for k in range(np.uint64(begin), np.uint64(end)):
        value, at = value_of(values, k), np.int64(row_of(rows, k, begin)) * len(sums)
        factor = value * np.float64(value) if power == 2 else value
        for lane in range(0, len(sums), LANES):
            _add_lanes(sums, lane, factor, table, at + lane)


@helper
def _scatter(rows: Array, values: Array | None, begin: int, end: int, line: Array, table: Array) -> None:
    for k in range(np.uint64(begin), np.uint64(end)):
        value, at = value_of(values, k), np.int64(row_of(rows, k, begin)) * len(line)
        for lane in range(0, len(line), LANES):
            _add_lanes(table, at + lane, value, line, lane)


@summing_kernel
def gradients(
    begins: Array,
    ends: Array,
    rows: Array,
    values: Array | None,
    first: int,
    power: int,
    table: Array,
    out: Array,
) -> None:
    """out[:, first + i] is column i, to this power, times the table."""
    sums = np.empty(table.shape[1], table.dtype)
    for i in range(len(begins)):
        fetch_ahead(begins, ends, rows, values, i)
        _gather(rows, values, begins[i], ends[i], power, table, sums)
        for k in range(len(out)):
            out[k, first + i] = sums[k]


@summing_kernel
def sizes(
    begins: Array,
    ends: Array,
    rows: Array,
    values: Array | None,
    first: int,
    euclid: bool,
    table: Array,
    out: Array,
) -> None:
    """The norms of `gradients`, Euclidean or the largest entry."""
    sums = np.empty(table.shape[1], table.dtype)
    for i in range(len(begins)):
        fetch_ahead(begins, ends, rows, values, i)
        _gather(rows, values, begins[i], ends[i], 1, table, sums)
        size = 0.0
        for k in range(len(sums)):
            size = size + sums[k] * sums[k] if euclid else max(size, abs(sums[k]))
        out[first + i] = np.sqrt(size) if euclid else size


@summing_kernel
def products(
    begins: Array, ends: Array, rows: Array, values: Array | None, first: int, x: Array, table: Array
) -> None:
    """Add column i times x[:, first + i] to the table."""
    line = np.zeros(table.shape[1], table.dtype)
    for i in range(len(begins)):
        fetch_ahead(begins, ends, rows, values, i)
        for k in range(len(x)):
            line[k] = x[k, first + i]
        _scatter(rows, values, begins[i], ends[i], line, table)


@summing_kernel
def round_trip(
    begins: Array,
    ends: Array,
    rows: Array,
    values: Array | None,
    first: int,
    factors: Array,
    table: Array,
    out: Array,
) -> None:
    """Add A·diag(factors)·Aᵀ times the table to `out`, with nothing stored for the columns."""
    sums = np.empty(table.shape[1], table.dtype)
    for i in range(len(begins)):
        _gather(rows, values, begins[i], ends[i], 1, table, sums)
        for k in range(len(sums)):
            sums[k] *= factors[first + i]
        _scatter(rows, values, begins[i], ends[i], sums, out)
