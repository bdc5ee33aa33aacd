"""The compiled pass of exact coordinate steps over columns of the matrix.

Threads share it by rows. Each takes every step, in its own copy of x, but reads and updates only its part
of a column. They meet once for each column, to add up their parts of its gradient.
"""

from typing import Any

import numpy as np
from numba import types

from ..util.arrays import Array
from .helpers import (
    AHEAD,
    CURVATURE,
    L2,
    LINEAR,
    MASS,
    MEAN,
    add_column,
    coordinate_step,
    dot,
    fetch,
    prefetch,
    separable_value,
    shuffle,
)
from .jit import helper, intrinsic, kernel

#: The words on the board for each part. For even and for odd meetings there is a count and a sum, and
#: no two parts share a pair of cache lines. A last slot says whether the others have given up, and why.
SLOT = 16
GAVE_UP, FAILED = 1, 2
#: A wait of so many looks at the board is long. A thread gives up after such waits of some milliseconds.
_LONG, _PATIENCE = 200_000, 4_000_000


def _address(context: Any, builder: Any, kind: Any, args: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, args[0]).data, [args[1]])


def _define_look(_typing: Any, board: Any, at: Any) -> tuple[Any, Any]:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_address(context, builder, board, args), "acquire", 8)

    return types.int64(board, at), emit


def _define_post(_typing: Any, board: Any, at: Any, word: Any) -> tuple[Any, Any]:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store_atomic(args[2], _address(context, builder, board, args), "release", 8)
        return context.get_dummy_value()

    return types.void(board, at, types.int64), emit


_look, _post = (
    intrinsic(_define_look, np.ndarray.__getitem__),
    intrinsic(_define_post, np.ndarray.__setitem__),
)


@helper
def _meet(
    board: Array, sums: Array, own: int, part: float, count: int, tired: bool
) -> tuple[float, int, bool]:
    """Returns the total, the looks in long waits, and whether any thread was `tired`."""
    at, total, waited, parting = 2 * (count % 2), 0.0, 0, tired
    sums[own * SLOT + at + 1] = part
    _post(board, own * SLOT + at, 2 * count + tired)
    for other in range(len(board) // SLOT - 1):
        looks, word = 0, _look(board, other * SLOT + at)
        while word < 2 * count:
            looks, word = looks + 1, _look(board, other * SLOT + at)
            if looks > _LONG and _look(board, len(board) - SLOT) == FAILED:
                return 0.0, 0, True
        total += sums[other * SLOT + at + 1]
        waited, parting = waited + looks * (looks > _LONG), parting or word % 2 == 1
    return total, waited, parting


@helper
def _part_dot(rows: Array | None, values: Array | None, top: int, begin: int, end: int, u: Array) -> float:
    if rows is None:
        return dot(rows, values, begin, end, u[begin - top :])
    return dot(rows, values, begin, end, u)


@helper
def _cost(bounds: Array, i: int) -> float:
    return bounds[i, -1] - bounds[i, 0] + 16.0  # type: ignore[no-any-return]


@helper
def _keep_lively(bounds: Array, gains: Array, order: Array, rate: float) -> int:
    """Move to the front the columns that gain more than `rate` for their cost, and count them."""
    kept = 0
    for place in range(len(order)):
        i = order[place]
        if gains[i] > rate * _cost(bounds, i):
            order[kept], order[place] = i, order[kept]
            kept += 1
    return kept


@kernel
def sweep(
    bounds: Array,
    rows: Array | None,
    values: Array | None,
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
    board: Array,
    sums: Array,
    own: int,
) -> tuple[float, float]:
    """A `Sweeper` of exact coordinate steps, one after another.

    The order is new each time: a fixed one is several times slower on correlated columns. What
    converges last is a few clusters of nearly equal columns, often short ones. So, if `thorough`, the
    columns that gained most for their cost are stepped again, for up to as much work.

    Part p of column i is the entries bounds[i, p]:bounds[i, p + 1]. This thread does the part `own`, or
    with -1 all of them, which gives the same bits. So thread 0 can go on alone once any has waited long.
    `sums` is the board, read as floats.
    """
    count, parts, moved, shift, allowance = len(order), bounds.shape[1] - 1, 0.0, 0.0, 0.0
    gains, meetings, waited = np.empty(count if thorough else 0), 0, 0
    for visit in range(100):
        shuffle(order[:count], seed)
        gain = work = 0.0
        for place in range(count):
            first, last = (0, parts) if own < 0 else (own, own + 1)
            far, near = order[min(place + 3 * AHEAD, count - 1)], order[min(place + AHEAD, count - 1)]
            prefetch(bounds, far * (parts + 1))
            prefetch(x, far)
            prefetch(table, far * table.shape[1])
            prefetch(table, (far + 1) * table.shape[1] - 1)
            fetch(bounds[near, first], bounds[near, last], rows, values)
            i, pull = order[place], 0.0
            for part in range(first, last):
                pull += _part_dot(rows, values, bounds[i, 0], bounds[i, part], bounds[i, part + 1], u)
            parting = False
            if own >= 0:
                meetings += 1
                pull, looks, parting = _meet(board, sums, own, pull, meetings, waited > _PATIENCE)
                waited += looks
            v = table[i, CURVATURE] * damping
            new = coordinate_step(
                table, i, entropic, x[i], table[i, LINEAR] + pull - table[i, MASS] * shift, v
            )
            if parting:  # all parts of u are whole up to this column
                if own:
                    return 0.0, 0.0
                own, first, last, board[-SLOT] = -1, 0, parts, max(GAVE_UP, board[-SLOT])
            h, x[i] = new - x[i], new
            if h != 0:
                shift += h * table[i, MEAN]
                coming = bounds[order[min(place + 1, count - 1)], first]
                add_column(
                    rows,
                    values,
                    bounds[i, 0],
                    bounds[i, first],
                    bounds[i, last],
                    h * scale,
                    weights,
                    u,
                    coming,
                )
            step = (v + table[i, L2]) * h * h
            if thorough:
                step = gains[i] = step + (gains[i] / 2 if visit else 0.0)
            gain += step
            work += _cost(bounds, i)
        if visit == 0:
            moved, allowance = gain, 2 * work if thorough else 0.0
        allowance -= work
        if allowance < work / 4:
            break
        count = _keep_lively(bounds, gains, order[:count], gain / work * (0.4 if visit else 1.0))
        if count < 2:
            break
    return moved, separable_value(table, entropic, x) if own <= 0 else 0.0
