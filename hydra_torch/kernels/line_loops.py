"""Compiled products of sparse columns with several vectors at once.

A table has a line for each row of the matrix, with one number for each vector, padded to whole `LANES`.
So an entry is read once, and meets all vectors in a few instructions. `lanes` is a tuple of zeros, of
the table's type and as long as its lines: Numba compiles for its length, and the sums stay in registers.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from ..util.arrays import Array
from .helpers import fetch_ahead, row_of, value_of
from .jit import helper, intrinsic, summing_kernel

#: A table's lines are a multiple of the first long, and the registers hold about the second.
LANES, MOST_LANES = 8, 32

Lanes = tuple[Any, ...]


class _Line(types.Type):  # type: ignore[misc]
    """A line of a table, as a value."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Line({dtype}, {count})")


@register_model(_Line)
class _LineModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, line: _Line) -> None:
        # LLVM would take one vector apart, unless its length were a power of two.
        part = ir.VectorType(manager[line.dtype].get_value_type(), LANES)
        super().__init__(manager, line, ir.ArrayType(part, line.count // LANES))


def _address(context: Any, builder: Any, line: _Line, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    first = builder.gep(data, [builder.mul(args[1], ir.IntType(64)(line.count))])
    return builder.bitcast(first, context.get_value_type(line).as_pointer())


def _define_zeros(_typing: Any, lanes: Any) -> tuple[Any, Any]:
    line = _Line(lanes.dtype, lanes.count)
    return line(lanes), lambda context, *_: ir.Constant(context.get_value_type(line), None)


def _define_read(_typing: Any, table: Any, _row: Any, lanes: Any) -> tuple[Any, Any]:
    line = _Line(table.dtype, lanes.count)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, line, signature, args), align=4)

    return line(table, types.uint64, lanes), emit


def _define_write(_typing: Any, table: Any, _row: Any, line: Any) -> tuple[Any, Any]:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, line, signature, args), align=4)
        return context.get_dummy_value()

    return types.void(table, types.uint64, line), emit


def _define_added(_typing: Any, line: Any, _factor: Any, _other: Any) -> tuple[Any, Any]:
    """line + factor * other."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word, total = ir.IntType(32), args[0]
        first = builder.insert_element(ir.Constant(total.type.element, None), args[1], word(0))
        factors = builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(word, LANES), None))
        for part in range(total.type.count):
            change = builder.fmul(factors, builder.extract_value(args[2], part), flags=["contract"])
            summed = builder.fadd(builder.extract_value(total, part), change, flags=["contract"])
            total = builder.insert_value(total, summed, part)
        return total

    return line(line, line.dtype, line), emit


_zeros, _write = intrinsic(_define_zeros, np.array), intrinsic(_define_write, np.ndarray.__setitem__)
_read = intrinsic(_define_read, lambda table, row, lanes: table[row].copy())
_added = intrinsic(_define_added, lambda line, factor, other: line + factor * other)


@helper
def _gather(rows: Array, values: Array | None, begin: int, end: int, table: Array, lanes: Lanes) -> Any:
    """Two sums, so that neither waits for the other."""
    k, stop, one, even, odd = np.uint64(begin), np.uint64(end), np.uint64(1), _zeros(lanes), _zeros(lanes)
    while k + one < stop:
        even = _added(even, value_of(values, k), _read(table, row_of(rows, k, begin), lanes))
        odd = _added(odd, value_of(values, k + one), _read(table, row_of(rows, k + one, begin), lanes))
        k += one + one
    if k < stop:
        even = _added(even, value_of(values, k), _read(table, row_of(rows, k, begin), lanes))
    return _added(even, 1.0, odd)


@helper
def _scatter(
    rows: Array, values: Array | None, begin: int, end: int, line: Any, table: Array, lanes: Lanes
) -> None:
    for k in range(np.uint64(begin), np.uint64(end)):
        row = row_of(rows, k, begin)
        _write(table, row, _added(_read(table, row, lanes), value_of(values, k), line))


@summing_kernel
def gradients(
    begins: Array,
    ends: Array,
    rows: Array,
    values: Array | None,
    first: int,
    lanes: Lanes,
    table: Array,
    squared: bool,
    out: Array,
) -> None:
    """out[:, first + i] is column i, or its square, times the table."""
    sums = np.empty((1, len(lanes)), table.dtype)
    for i in range(len(begins)):
        fetch_ahead(begins, ends, rows, values, i)
        line = _zeros(lanes) if squared else _gather(rows, values, begins[i], ends[i], table, lanes)
        for entry in range(np.uint64(begins[i]), np.uint64(ends[i] if squared else 0)):
            value = np.float64(value_of(values, entry))
            line = _added(line, value * value, _read(table, row_of(rows, entry, begins[i]), lanes))
        _write(sums, 0, line)
        for k in range(len(out)):
            out[k, first + i] = sums[0, k]


@summing_kernel
def sizes(
    begins: Array,
    ends: Array,
    rows: Array,
    values: Array | None,
    first: int,
    lanes: Lanes,
    table: Array,
    euclid: bool,
    out: Array,
) -> None:
    """Take `gradients` into each column's norm, which is Euclidean or the largest entry."""
    sums = np.empty((1, len(lanes)), table.dtype)
    for i in range(len(begins)):
        fetch_ahead(begins, ends, rows, values, i)
        _write(sums, 0, _gather(rows, values, begins[i], ends[i], table, lanes))
        size = out[first + i] ** 2 if euclid else out[first + i]
        for k in range(len(lanes)):
            size = size + sums[0, k] * sums[0, k] if euclid else max(size, abs(sums[0, k]))
        out[first + i] = np.sqrt(size) if euclid else size


@summing_kernel
def products(
    begins: Array,
    ends: Array,
    rows: Array,
    values: Array | None,
    first: int,
    lanes: Lanes,
    x: Array,
    out: Array,
) -> None:
    """Add column i times x[:, first + i] to the table `out`."""
    line = np.zeros((1, len(lanes)), out.dtype)
    for i in range(len(begins)):
        fetch_ahead(begins, ends, rows, values, i)
        for k in range(len(x)):
            line[0, k] = x[k, first + i]
        _scatter(rows, values, begins[i], ends[i], _read(line, 0, lanes), out, lanes)


@summing_kernel
def round_trip(
    begins: Array,
    ends: Array,
    rows: Array,
    values: Array | None,
    first: int,
    lanes: Lanes,
    factors: Array,
    table: Array,
    out: Array,
) -> None:
    """Add A·diag(factors)·Aᵀ times the table to `out`, with nothing stored for the columns."""
    for i in range(len(begins)):
        sums = _gather(rows, values, begins[i], ends[i], table, lanes)
        _scatter(
            rows, values, begins[i], ends[i], _added(_zeros(lanes), factors[first + i], sums), out, lanes
        )


@summing_kernel
def fill_table(lines: Array, table: Array) -> None:
    for row in range(len(table)):
        for k in range(table.shape[1]):
            table[row, k] = lines[k, row] if k < len(lines) else 0.0


@summing_kernel
def add_table(table: Array, lines: Array) -> None:
    for first in range(0, len(table), 128):
        some = table[first : first + 128]
        for k in range(len(lines)):
            line = lines[k, first : first + 128]
            for row in range(len(some)):
                line[row] += some[row, k]
