"""Rounds of Hydra, compiled: all of a round's steps come from one residual, which changes only at its end.

A round has two phases, and each phase a task for every thread. The first steps the columns. The second
brings their changes into the residual, by ranges of rows. Any thread takes the next task that is ready, so
one that the system has put aside holds up the others for one task at most. Who took which changes no bit.
"""

import sys
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..util.arrays import Array
from .helpers import _elastic_step, dot, prefetch, row_of, value_of
from .jit import helper, kernel

#: Whether a waiting thread can give its core away.
CAN_YIELD = sys.platform != "win32"
#: The counters in `tickets`.
TAKEN, DONE = range(2)
#: A line of `tally`: Σ v·h², the shift, that of all tasks when the round began, and where the movers are.
MOVED, SHIFT, SETTLED, SINCE, UNTIL = range(5)
#: So many columns are still in cache in the second phase.
_CACHED_COLUMNS = 64
#: A residual that is longer than this falls out of the caches.
_UNCACHED_ROWS = 2**19
#: How many columns ahead to fetch a column's entries; its first, which finds their page; its other numbers.
_ENTRIES_AHEAD, _PAGES_AHEAD, _NUMBERS_AHEAD = 3, 12, 24


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, args[0]).data, [args[1]])


def _define_read(_typing: Any, counters: Any, place: Any) -> tuple[Any, Any]:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_address(context, builder, signature, args), "acquire", 8)

    return types.int64(counters, types.int64), emit


def _define_advance(_typing: Any, counters: Any, place: Any, seen: Any) -> tuple[Any, Any]:
    """Add 1 to a counter if it still stands at `seen`, and say whether it did."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, following = (
            _address(context, builder, signature, args),
            builder.add(args[2], args[2].type(1)),
        )
        return builder.extract_value(builder.cmpxchg(address, args[2], following, "acq_rel", "acquire"), 1)

    return types.boolean(counters, types.int64, types.int64), emit


def _define_count(_typing: Any, counters: Any, place: Any) -> tuple[Any, Any]:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw(
            "add", _address(context, builder, signature, args), args[1].type(1), "acq_rel"
        )

    return types.int64(counters, types.int64), emit


def _define_yield(_typing: Any) -> tuple[Any, Any]:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if CAN_YIELD:
            shape = ir.FunctionType(ir.IntType(32), [])
            builder.call(cgutils.get_or_insert_function(builder.module, shape, "sched_yield"), [])
        return context.get_dummy_value()

    return types.void(), emit


_read, _advance, _count, _yield = map(
    intrinsic, (_define_read, _define_advance, _define_count, _define_yield)
)


@helper
def _next_task(tickets: Array, parts: int, tasks: int, last: int) -> int:
    """Hand in the last task, and wait for another. A task is ready once all earlier phases are done."""
    if parts == 1:
        return last + 1
    if last >= 0:
        _count(tickets, DONE)
    tries = 0
    while True:
        task: int = _read(tickets, TAKEN)
        if task >= tasks or (_read(tickets, DONE) >= task - task % parts and _advance(tickets, TAKEN, task)):
            return task
        tries += 1
        if tries > 100_000:
            _yield()


@helper
def _at(field: Array, i: int) -> float:
    """A field of one number holds for all."""
    return field[np.uint64(min(i, len(field) - 1))]  # type: ignore[no-any-return]


@helper
def _first_from(ascending: Array, low: int, high: int, bound: int) -> int:
    count = high - low
    while count > 1:
        low += (count // 2) * (ascending[np.uint64(low + count // 2 - 1)] < bound)
        count -= count // 2
    return low + 1 if count == 1 and ascending[np.uint64(low)] < bound else low


@helper
def _fetch(rows: Array | None, values: Array | None, k: Any) -> None:
    if rows is not None:
        prefetch(rows, k)
    if values is not None:
        prefetch(values, k)


@helper
def _fetch_rows(rows: Array | None, begin: int, end: int, u: Array) -> None:
    """Left to itself, the core would wait for a few of a column's rows at a time."""
    if rows is not None:
        for k in range(np.uint64(begin), np.uint64(min(end, begin + 256))):
            prefetch(u, np.uint64(np.uint32(rows[k])))


@helper
def _dot(
    rows: Array | None, values: Array | None, begin: int, end: int, u: Array, far: int, stop: int
) -> float:
    """Fetches the entries far:stop meanwhile. Asked for all at once, they would stall the core."""
    if rows is None:
        _fetch(rows, values, far)
        return dot(rows, values, begin, end, u)
    k, coming, last, a, b, c, d = np.uint64(begin), np.uint64(far), np.uint64(stop), 0.0, 0.0, 0.0, 0.0
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    _fetch(rows, values, coming)
    while k + four <= np.uint64(end):
        coming = min(coming + four + one, last)
        _fetch(rows, values, coming)
        a += value_of(values, k) * u[np.uint32(rows[k])]
        b += value_of(values, k + one) * u[np.uint32(rows[k + one])]
        c += value_of(values, k + two) * u[np.uint32(rows[k + two])]
        d += value_of(values, k + three) * u[np.uint32(rows[k + three])]
        k += four
    _fetch(rows, values, min(coming + four, last))
    for rest in range(k, np.uint64(end)):
        a += value_of(values, rest) * u[np.uint32(rows[rest])]
    return (a + b) + (c + d)


@helper
def _add(
    rows: Array | None, values: Array | None, begin: int, end: int, h: float, out: Array, top: Any
) -> None:
    """out[top:] += h·column."""
    k, four = np.uint64(begin), np.uint64(4)
    while k + four <= np.uint64(end):
        for lane in range(4):
            out[top + row_of(rows, k + np.uint64(lane), begin)] += h * value_of(values, k + np.uint64(lane))
        k += four
    for rest in range(k, np.uint64(end)):
        out[top + row_of(rows, rest, begin)] += h * value_of(values, rest)


@helper
def _place_of(rows: Array | None, begin: int, end: int, row: int) -> int:
    if rows is None:
        return begin + row
    return _first_from(rows, begin, end, row)


class Work(NamedTuple):
    """What the threads share. A field for the columns or rows may be one number, which holds for all."""

    #: τ ascending columns for each round. Those past the last column are padding.
    samples: Array
    tau: int
    #: Task p of a first phase steps the columns from cuts[p] to cuts[p + 1].
    cuts: Array
    #: Column i's gradient is linear + a·u + mean·(pull + stiffness·shift), where shift = -Σ mean·h so far.
    linear: Array
    u: Array
    mean: Array
    pull: float
    stiffness: float
    l1: Array
    l2: Array
    lower: Array
    upper: Array
    v: Array
    x: Array
    #: A step h adds weights·a·h to `out`, which may be `u`.
    weights: Array
    out: Array
    #: Empty, or a vector of zeros for each task, in which it sums its changes while a column is in cache.
    changes: Array
    #: Room for the τ columns that may move, and their steps. The second phase may read them again.
    movers: Array
    steps: Array
    #: A line for each task.
    tally: Array
    tickets: Array


@helper
def _step(starts: Array, rows: Array | None, values: Array | None, w: Work, top: int, part: int) -> None:
    """The first phase, for the round whose sample begins at `top`."""
    samples, x, v, final, widest = w.samples, w.x, w.v, len(w.samples) - 1, len(w.x) - 1
    low = _first_from(samples, top, top + w.tau, w.cuts[part]) if part else top
    count, moved, shift, common = low - top, 0.0, 0.0, w.pull + w.stiffness * w.tally[0, SETTLED]
    for place in range(low, _first_from(samples, low, top + w.tau, w.cuts[part + 1])):
        later = np.uint64(min(samples[np.uint64(min(place + _NUMBERS_AHEAD, final))], widest))
        prefetch(starts, later)
        prefetch(x, later)
        prefetch(v, later)
        if len(w.linear) > 1:
            prefetch(w.linear, later)
            prefetch(w.lower, later)
            prefetch(w.upper, later)
        if len(w.mean) > 1:
            prefetch(w.mean, later)
        head = starts[np.uint64(min(samples[np.uint64(min(place + _PAGES_AHEAD, final))], widest))]
        _fetch(rows, values, head)
        soon = np.uint64(min(samples[np.uint64(min(place + _ENTRIES_AHEAD, final))], widest))
        i: Any = np.int64(np.uint32(samples[np.uint64(place)]))
        begin, end, old, mean = starts[i], starts[i + 1], x[i], _at(w.mean, i)
        if len(w.u) > _UNCACHED_ROWS:
            following = np.uint64(min(samples[np.uint64(min(place + 1, final))], widest))
            _fetch_rows(rows, starts[following], starts[following + np.uint64(1)], w.u)
        g = _dot(rows, values, begin, end, w.u, starts[soon], starts[soon + np.uint64(1)])
        g += _at(w.linear, i) + mean * common
        new = _elastic_step(old, g, v[i], _at(w.l1, i), _at(w.l2, i), _at(w.lower, i), _at(w.upper, i))
        if new != old:
            h, x[i] = new - old, new
            moved, shift = moved + v[i] * h * h, shift - mean * h
            w.movers[count], w.steps[count], count = i, h, count + 1
            if len(w.changes):
                _add(rows, values, begin, end, h, w.changes, np.uint64(part * len(w.out)))
    w.tally[part, SINCE], w.tally[part, UNTIL] = low - top, count
    w.tally[part, MOVED] += moved
    w.tally[part, SHIFT] += shift


@helper
def _merge(w: Work, part: int, low: int, high: int) -> None:
    """Bring what a task of the first phase has summed into some rows."""
    top, out, changes, weights, scale = (
        np.uint64(part * len(w.out)),
        w.out,
        w.changes,
        w.weights,
        w.weights[0],
    )
    for j in range(np.uint64(low), np.uint64(high)):
        out[j] += changes[top + j] * (weights[j] if len(weights) > 1 else scale)
        changes[top + j] = 0.0


@helper
def _apply(
    starts: Array, rows: Array | None, values: Array | None, w: Work, part: int, low: int, high: int
) -> None:
    """Add the columns that a task of the first phase has moved to some rows."""
    movers, out, weights, final = w.movers, w.out, w.weights, int(w.tally[part, UNTIL]) - 1
    for place in range(int(w.tally[part, SINCE]), final + 1):
        if w.tau > _CACHED_COLUMNS:
            prefetch(starts, movers[min(place + _NUMBERS_AHEAD, final)])
            soon = movers[min(place + _ENTRIES_AHEAD, final)]
            for coming in range(starts[soon], min(starts[soon + 1], starts[soon] + 128), 8):
                _fetch(rows, values, coming)
        begin, end, h = starts[movers[place]], starts[movers[place] + 1], w.steps[place]
        first = _place_of(rows, begin, end, low) if low else begin
        last = _place_of(rows, begin, end, high) if high < len(out) else end
        if len(weights) > 1:
            for k in range(np.uint64(first), np.uint64(last)):
                out[row_of(rows, k, begin)] += h * value_of(values, k) * weights[row_of(rows, k, begin)]
        else:
            h *= weights[0]
            for k in range(np.uint64(first), np.uint64(last)):
                out[row_of(rows, k, begin)] += h * value_of(values, k)


@kernel
def run(starts: Array, rows: Array | None, values: Array | None, w: Work) -> None:
    """Every thread calls this with the same arguments."""
    parts, height = len(w.cuts) - 1, len(w.out)
    tasks = 2 * parts * (len(w.samples) // w.tau)
    task: Any = np.int64(-1)
    while True:
        task = _next_task(w.tickets, parts, tasks, task)
        if task >= tasks:
            return
        phase, part = (task, 0) if parts == 1 else divmod(task, parts)
        if phase % 2 == 0:
            _step(starts, rows, values, w, phase // 2 * w.tau, part)
            continue
        low, high = (0, height) if parts == 1 else (height * part // parts, height * (part + 1) // parts)
        shift = 0.0
        for other in range(parts):
            shift += w.tally[other, SHIFT]
            if not len(w.changes):
                _apply(starts, rows, values, w, other, low, high)
            elif w.tally[other, SINCE] < w.tally[other, UNTIL]:
                _merge(w, other, low, high)
        if part == 0:
            w.tally[0, SETTLED] = shift


@kernel
def draw_subsets(uniforms: Array, s: int, out: Array) -> None:
    """Fill each line with a uniform subset of 0..s-1, by Floyd's algorithm."""
    taken, tau = np.zeros(s // 8 + 1, np.uint8), out.shape[1]
    for r in range(out.shape[0]):
        for k in range(tau):
            newest = s - tau + k
            pick = min(int(uniforms[r, k] * (newest + 1)), newest)
            pick = newest if taken[pick >> 3] >> (pick & 7) & 1 else pick
            taken[pick >> 3] |= 1 << (pick & 7)
            out[r, k] = pick
        for k in range(tau):
            taken[out[r, k] >> 3] = 0
