"""The compiled pass of exact coordinate steps over columns of the matrix."""

from ..util.arrays import Array
from .helpers import (
    AHEAD,
    CURVATURE,
    GAIN,
    L2,
    LINEAR,
    MASS,
    MEAN,
    add_column,
    coordinate_step,
    dot,
    fetch,
    separable_value,
    shuffle,
)
from .jit import helper, kernel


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


@kernel
def sweep(
    begins: Array,
    ends: Array,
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
) -> tuple[float, float]:
    """A `Sweeper` of exact coordinate steps, one after another.

    The order is new each time: a fixed one is several times slower on correlated columns. What
    converges last is a few clusters of nearly equal columns, often short ones. So, if `thorough`, the
    columns that gained most for their cost are stepped again, for up to as much work.
    """
    count, moved, shift, allowance = len(order), 0.0, 0.0, 0.0
    for visit in range(100):
        shuffle(order[:count], seed)
        gain = work = 0.0
        for place in range(count):
            fetch(begins, ends, rows, values, order[min(place + AHEAD, count - 1)])
            i = order[place]
            g = table[i, LINEAR] + dot(rows, values, begins[i], ends[i], u) - table[i, MASS] * shift
            v = table[i, CURVATURE] * damping
            new = coordinate_step(table, i, entropic, x[i], g, v)
            h, x[i] = new - x[i], new
            if h != 0:
                shift += h * table[i, MEAN]
                coming = begins[order[min(place + 1, count - 1)]]
                add_column(rows, values, begins[i], ends[i], h * scale, weights, u, coming)
            table[i, GAIN] = (v + table[i, L2]) * h * h + (table[i, GAIN] / 2 if visit else 0.0)
            gain += table[i, GAIN]
            work += _cost(begins, ends, i)
        if visit == 0:
            moved, allowance = gain, 2 * work if thorough else 0.0
        allowance -= work
        count = _keep_lively(begins, ends, table, order[:count], gain / work * (0.4 if visit else 1.0))
        if count < 2 or allowance < work / 4:
            break
    return moved, separable_value(table, entropic, x)
