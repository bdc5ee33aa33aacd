"""Each built-in smooth loss, in one pass over the rows.

A pass replaces the predictions z by the weighted derivatives w·u, keeps the second derivatives, and sums
three numbers: the loss, and two that bound its Fenchel gap at a shrunken dual point. For 0 ≤ t ≤ 1,

    Σ_j w_j·[ℓ(z_j) + ℓ*((1 - t)·u_j) - (1 - t)·u_j·z_j]  ≤  t·LINEAR + t²·QUADRATIC

So a certificate needs no second pass. Where the gap is a Kullback-Leibler divergence, QUADRATIC is Pearson's
χ², which bounds it. A row whose χ² is huge adds its loss to LINEAR instead, which holds by convexity.
"""

from collections.abc import Callable

from ..native import Floats, Struct, c_function, summing_c_function, tail
from .elementary import HIGHEST, exp_and_expm1, log1p
from .vectors import fill

#: The places of the sums. LEAST is the infimum of the loss, which is 0 for all of these.
LOSS, LINEAR, QUADRATIC, LEAST = range(4)
TOTALS = 4
#: A χ² counts as huge from this many times the row's loss on.
_HUGE = 1e3
#: The rows that softmax takes at a time, so that all their classes stay in the cache.
SOFTMAX_ROWS = 256


class RowLoss(Struct):
    """Vectors with several outputs have those one after another."""

    height: int
    outputs: int
    #: Tweedie's power, or Huber's delta.
    parameter: float
    #: A class's number for softmax, and ±1 for two classes.
    y: Floats
    #: For the log links, and 0 where y is.
    log_y: Floats
    #: All above 0.
    weights: Floats
    z: Floats
    #: The second derivatives, without the weights. For softmax, the probabilities.
    curvatures: Floats
    #: 4·SOFTMAX_ROWS numbers.
    scratch: Floats


@summing_c_function
def square(rows: RowLoss, totals: Floats) -> None:
    """Its curvatures never change."""
    w, value = rows.weights, 0.0
    for k in range(rows.outputs):
        z, y = tail(rows.z, k * rows.height), tail(rows.y, k * rows.height)
        for j in range(rows.height):
            r = z[j] - y[j]
            z[j] = w[j] * r
            value += w[j] * r * r
    totals[LOSS], totals[LINEAR], totals[QUADRATIC] = value / 2, 0.0, value / 2


@summing_c_function
def squared_hinge(rows: RowLoss, totals: Floats) -> None:
    z, y, w, h, value = rows.z, rows.y, rows.weights, rows.curvatures, 0.0
    for j in range(rows.height):
        r = z[j] - y[j]
        inside = 0.0 if r * y[j] >= 0 else 1.0
        z[j], h[j] = w[j] * inside * r, inside
        value += w[j] * inside * r * r
    totals[LOSS], totals[LINEAR], totals[QUADRATIC] = value / 2, 0.0, value / 2


@summing_c_function
def huber(rows: RowLoss, totals: Floats) -> None:
    z, y, w, h, delta = rows.z, rows.y, rows.weights, rows.curvatures, rows.parameter
    linear = quadratic = 0.0
    for j in range(rows.height):
        r = z[j] - y[j]
        u = delta if r > delta else -delta if r < -delta else r
        z[j], h[j] = w[j] * u, 1.0 if u == r else 0.0
        linear += w[j] * u * (r - u)
        quadratic += w[j] * u * u
    totals[LOSS], totals[LINEAR], totals[QUADRATIC] = linear + quadratic / 2, linear, quadratic / 2


@summing_c_function
def logistic(rows: RowLoss, totals: Floats) -> None:
    z, y, w, h = rows.z, rows.y, rows.weights, rows.curvatures
    value = linear = quadratic = 0.0
    for j in range(rows.height):
        log_odds = -y[j] * z[j]  # of the wrong class
        odds, _ = exp_and_expm1(log_odds)
        loss = log_odds if log_odds > HIGHEST else log1p(odds)
        right = 1 / (1 + odds)
        wrong = odds * right
        z[j], h[j] = -w[j] * y[j] * wrong, wrong * right
        value += w[j] * loss
        linear += w[j] * (loss if odds > _HUGE else 0.0)
        quadratic += w[j] * (0.0 if odds > _HUGE else odds)
    totals[LOSS], totals[LINEAR], totals[QUADRATIC] = value, linear, quadratic


@summing_c_function
def poisson(rows: RowLoss, totals: Floats) -> None:
    """In z - log y, as are the other log links. That keeps the digits when y is large."""
    z, y, log_y, w, h = rows.z, rows.y, rows.log_y, rows.weights, rows.curvatures
    value = linear = quadratic = 0.0
    for j in range(rows.height):
        r, count = z[j] - log_y[j], y[j]
        ratio, excess = exp_and_expm1(r)
        mean = count * ratio if count > 0 else ratio
        u = count * excess if count > 0 else ratio
        loss, pearson = u - count * r, u * (u / mean)
        z[j], h[j] = w[j] * u, mean
        value += w[j] * loss
        linear += w[j] * (loss if ratio * _HUGE < 1 and count > 0 else 0.0)
        quadratic += w[j] * (0.0 if ratio * _HUGE < 1 and count > 0 else pearson)
    totals[LOSS], totals[LINEAR], totals[QUADRATIC] = value, linear, quadratic


@summing_c_function
def gamma(rows: RowLoss, totals: Floats) -> None:
    z, log_y, w, h = rows.z, rows.log_y, rows.weights, rows.curvatures
    value = linear = quadratic = 0.0
    for j in range(rows.height):
        r = log_y[j] - z[j]
        ratio, excess = exp_and_expm1(r)
        loss, pearson = excess - r, excess * (excess / ratio)
        z[j], h[j] = -w[j] * excess, ratio
        value += w[j] * loss
        linear += w[j] * (loss if ratio * _HUGE < 1 else 0.0)
        quadratic += w[j] * (0.0 if ratio * _HUGE < 1 else pearson)
    totals[LOSS], totals[LINEAR], totals[QUADRATIC] = value, linear, quadratic


@summing_c_function
def tweedie(rows: RowLoss, totals: Floats) -> None:
    """A rising and a falling exponential. The χ² is that of the steeper, which does all the shrinking."""
    z, y, log_y, w, h = rows.z, rows.y, rows.log_y, rows.weights, rows.curvatures
    up, down = 2 - rows.parameter, rows.parameter - 1
    value = quadratic = 0.0
    for j in range(rows.height):
        r, (size, _) = z[j] - log_y[j], exp_and_expm1(up * log_y[j])
        rising, rise = exp_and_expm1(up * r)
        falling, fall = exp_and_expm1(-down * r)
        if y[j] == 0:
            rise, falling, fall = rising, 0.0, 0.0
        u = rise - fall
        z[j], h[j] = w[j] * size * u, size * (up * rising + down * falling)
        value += w[j] * size * (rise / up + fall / down)
        quadratic += w[j] * size * u * (u / (up * rising if u > 0 else down * falling))
    totals[LOSS], totals[LINEAR], totals[QUADRATIC] = value, 0.0, quadratic


@summing_c_function
def _softmax_rows(rows: RowLoss, first: int, count: int, totals: Floats) -> None:
    """The row's own class is left out of the sum of the odds, which keeps the digits of a tiny loss."""
    y, w = tail(rows.y, first), tail(rows.weights, first)
    top, others = rows.scratch, tail(rows.scratch, SOFTMAX_ROWS)
    margin, inverse = tail(others, SOFTMAX_ROWS), tail(others, 2 * SOFTMAX_ROWS)
    fill(top, -1e308, count)
    fill(others, 0.0, 2 * SOFTMAX_ROWS)
    for k in range(rows.outputs):
        z = tail(rows.z, k * rows.height + first)
        for j in range(count):
            top[j] = top[j] if top[j] > z[j] else z[j]
    for k in range(rows.outputs):
        z, p = tail(rows.z, k * rows.height + first), tail(rows.curvatures, k * rows.height + first)
        for j in range(count):
            log_odds, own = z[j] - top[j], 1.0 if y[j] == k else 0.0
            odds, _ = exp_and_expm1(log_odds)
            p[j], others[j], margin[j] = odds, others[j] + (1 - own) * odds, margin[j] + own * log_odds
    value = linear = quadratic = 0.0
    for j in range(count):
        odds, excess = exp_and_expm1(margin[j])
        loss, pearson = log1p(abs(others[j] + excess)) - margin[j], others[j] / odds
        inverse[j] = 1 / (others[j] + odds)
        value += w[j] * loss
        linear += w[j] * (loss if pearson > _HUGE else 0.0)
        quadratic += w[j] * (0.0 if pearson > _HUGE else pearson)
    for k in range(rows.outputs):
        z, p = tail(rows.z, k * rows.height + first), tail(rows.curvatures, k * rows.height + first)
        for j in range(count):
            odds, rest = p[j], others[j]
            z[j], p[j] = w[j] * inverse[j] * (-rest if y[j] == k else odds), odds * inverse[j]
    totals[LOSS] += value
    totals[LINEAR] += linear
    totals[QUADRATIC] += quadratic


@c_function
def softmax(rows: RowLoss, totals: Floats) -> None:
    fill(totals, 0.0, LEAST)
    for first in range(0, rows.height, SOFTMAX_ROWS):
        _softmax_rows(rows, first, min(SOFTMAX_ROWS, rows.height - first), totals)


PASSES: dict[str, Callable[[RowLoss, Floats], None]] = {
    "square": square,
    "squared_hinge": squared_hinge,
    "huber": huber,
    "logistic": logistic,
    "poisson": poisson,
    "gamma": gamma,
    "tweedie": tweedie,
    "softmax": softmax,
}
LOG_LINKS = ("poisson", "gamma", "tweedie")
