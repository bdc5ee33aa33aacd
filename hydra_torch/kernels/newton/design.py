"""The design matrix of the core: each column dense, sparse or 0/1, whichever is quickest to read.

With K outputs, the coefficient of column i for output k is coordinate i·K + k.
"""

import numpy as np

from ..jit import helper
from ..native import Floats, Int32s, Ints, Struct, c_function, summing_c_function, tail
from .moments import Plain
from .vectors import add_multiple, dot, dots_4x3, fill

#: A column is stored with its zeros if at least one entry in so many is not 0. A sparse entry takes about as
#: long as so many dense ones.
DENSE_FROM = 4
#: Dense columns are read in runs of so many rows, so that those rows of z stay in the cache.
_RUN = 2048
#: A dense matrix with more entries is read where it lies, if that is possible.
_LARGEST_COPY = 2**22


class Design(Struct):
    """Column i is factors[i] times its stored values. The last column, the intercept's, is all ones."""

    height: int
    #: A dense column has `height` entries, and no rows.
    lengths: Ints
    nonzeros: Ints
    row_starts: Ints
    #: -1 where every stored value is 1.
    value_starts: Ints
    rows: Int32s
    values: Floats
    factors: Floats
    ones: Floats
    #: Scratch: a place for each column, and 12 numbers.
    listed: Ints
    tile: Floats


@helper
def values_of(design: Design, column: int) -> Floats:
    start = design.value_starts[column]
    return design.ones if start < 0 else tail(design.values, start)


def design_of(columns: Plain, rows: Ints, shifts: Floats, divisors: Floats) -> Design:
    """Some ascending rows of the matrix whose columns are (columns - shifts)/divisors."""
    width = columns.width + 1
    height = len(rows)
    entries = len(columns.rows if not columns.dense else columns.values)
    design = Design(height=height).allocate(
        np.empty,
        lengths=width,
        nonzeros=width,
        row_starts=width,
        value_starts=width,
        factors=width,
        listed=width,
        ones=height,
        tile=12,
    )
    consecutive = height and rows[-1] - rows[0] == height - 1
    if columns.dense and entries > _LARGEST_COPY and consecutive and not shifts.any():
        design.values, design.lengths[:], design.ones[:] = columns.values, height, 1.0
        design.value_starts[:] = np.append(columns.starts[:-1] + rows[0], -1)
        design.factors[:] = 1 / np.append(divisors, 1)
        design.rows, design.row_starts[:], design.nonzeros[:] = columns.rows, 0, height
        return design
    # Only the pages that are written to take memory.
    room = min(width * height, DENSE_FROM * entries + height * int(np.count_nonzero(shifts))) + height + 1
    design.allocate(np.empty, values=room, rows=room // 2 + 1)
    _copy(design, columns, rows, np.empty(columns.height, np.int64), shifts, divisors)
    return design


@c_function
def _copy(
    design: Design, columns: Plain, wanted: Ints, places: Ints, shifts: Floats, divisors: Floats
) -> None:
    """`places` is scratch, for each row's new number."""
    starts = columns.starts
    rows = columns.rows
    values = columns.values
    dense = columns.dense
    valued = columns.valued
    width, height, row_end, value_end = columns.width, design.height, 0, 0
    for row in range(columns.height):
        places[row] = -1
    for place in range(height):
        places[wanted[place]], design.ones[place] = place, 1.0
    design.lengths[width], design.row_starts[width], design.value_starts[width] = height, 0, -1
    design.factors[width], design.nonzeros[width] = 1.0, height
    for i in range(width):
        design.factors[i] = 1 / divisors[i]
        out, out_rows = tail(design.values, value_end), tail(design.rows, row_end)
        start, length, count = starts[i], starts[i + 1] - starts[i], 0
        expands = dense or shifts[i] != 0 or DENSE_FROM * length >= height
        if dense:
            own, shift = tail(values, start), shifts[i]
            for place in range(height):
                out[place] = own[wanted[place]] - shift
        elif expands:
            fill(out, -shifts[i], height)
        for entry in range(0 if dense else length):
            place = places[rows[start + entry]]
            if place >= 0:
                value = values[start + entry] if valued else 1.0
                if expands:
                    out[place] += value
                else:
                    out_rows[count], out[count] = place, value
                    count += 1
        design.nonzeros[i] = _compress(out, out_rows, height) if expands else count
        count = height if expands and DENSE_FROM * design.nonzeros[i] >= height else design.nonzeros[i]
        design.lengths[i], design.row_starts[i], design.value_starts[i] = count, row_end, value_end
        equal = 0
        while equal < count and out[equal] == out[0]:
            equal += 1
        if count and equal == count:
            design.value_starts[i], design.factors[i] = -1, design.factors[i] * out[0]
        else:
            value_end += count
        row_end += count if count < height else 0


@c_function
def _compress(values: Floats, rows: Int32s, height: int) -> int:
    """Leave a column's zeros out, in place, if they are many. Returns its nonzeros."""
    count = 0
    for j in range(height):
        count += values[j] != 0
    if DENSE_FROM * count >= height:
        return count
    count = 0
    for j in range(height):
        value = values[j]
        rows[count], values[count] = j, value
        count += value != 0
    return count


@summing_c_function
def _add_four(out: Floats, factors: Floats, a: Floats, b: Floats, c: Floats, d: Floats, length: int) -> None:
    p, q, r, s = factors[0], factors[1], factors[2], factors[3]
    for j in range(length):
        out[j] += p * a[j] + q * b[j] + r * c[j] + s * d[j]


@c_function
def add_product(design: Design, x: Floats, outputs: int, columns: Ints, count: int, z: Floats) -> None:
    """z += A x for one output, whose coefficients are x[i·outputs], on the listed columns."""
    height, dense, factors, listed = design.height, design.listed, design.tile, 0
    for place in range(count):
        i = columns[place]
        factor = x[i * outputs] * design.factors[i]
        if factor != 0 and design.lengths[i] == height:
            dense[listed] = i
            listed += 1
        elif factor != 0:
            rows, values = tail(design.rows, design.row_starts[i]), values_of(design, i)
            for entry in range(design.lengths[i]):
                z[rows[entry]] += factor * values[entry]
    for first in range(0, height, _RUN):
        out, length = tail(z, first), min(_RUN, height - first)
        for place in range(listed):
            i, fourth = dense[place], place % 4 == 3
            factors[place % 4], d = x[i * outputs] * design.factors[i], tail(values_of(design, i), first)
            if fourth:
                a, b = values_of(design, dense[place - 3]), values_of(design, dense[place - 2])
                c = values_of(design, dense[place - 1])
                _add_four(out, factors, tail(a, first), tail(b, first), tail(c, first), d, length)
            elif place >= listed - listed % 4:
                add_multiple(out, factors[place % 4], d, length)


@helper
def _gather(rows: Int32s, values: Floats, u: Floats, length: int) -> float:
    """A sparse dot product, in four sums that do not wait for each other."""
    a = b = c = d = 0.0
    entry = 0
    while entry + 4 <= length:
        a += values[entry] * u[rows[entry]]
        b += values[entry + 1] * u[rows[entry + 1]]
        c += values[entry + 2] * u[rows[entry + 2]]
        d += values[entry + 3] * u[rows[entry + 3]]
        entry += 4
    while entry < length:
        a += values[entry] * u[rows[entry]]
        entry += 1
    return a + b + c + d


@c_function
def transposed_product(design: Design, u: Floats, outputs: int, columns: Ints, count: int, g: Floats) -> None:
    """Aᵀu for each output, on the coordinates of the listed columns."""
    height, dense, tile, listed = design.height, design.listed, design.tile, 0
    for place in range(count):
        i = columns[place]
        length, rows = design.lengths[i], tail(design.rows, design.row_starts[i])
        if length == height:
            dense[listed] = i
            listed, length = listed + 1, 0
        for k in range(outputs):
            found = _gather(rows, values_of(design, i), tail(u, k * height), length)
            g[i * outputs + k] = found * design.factors[i]
    tiled = listed - listed % 4 if outputs > 2 else 0
    for first in range(0, height, _RUN):
        length, last = min(_RUN, height - first), outputs - 1
        for place in range(0, tiled, 4):
            a = tail(values_of(design, dense[place]), first)
            b = tail(values_of(design, dense[place + 1]), first)
            c = tail(values_of(design, dense[place + 2]), first)
            d = tail(values_of(design, dense[place + 3]), first)
            for k in range(0, outputs, 3):
                p, q = tail(u, k * height + first), tail(u, min(k + 1, last) * height + first)
                dots_4x3(a, b, c, d, p, q, tail(u, min(k + 2, last) * height + first), length, tile)
                for cell in range(12):
                    i, output = dense[place + cell // 3], k + cell % 3
                    if output < outputs:
                        g[i * outputs + output] += tile[cell] * design.factors[i]
        for place in range(tiled, listed):
            i = dense[place]
            for k in range(outputs):
                found = dot(tail(values_of(design, i), first), tail(u, k * height + first), length)
                g[i * outputs + k] += found * design.factors[i]
