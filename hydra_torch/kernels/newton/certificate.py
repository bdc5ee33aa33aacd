"""The duality gap, from the loss's sums and its gradient alone.

The dual point is the loss's derivatives u, changed twice. With an intercept it must sum to 0 for each output,
so it is mixed with a share θ of an anchor: the derivatives v of a model without columns, whose sum has the
other sign. Then it is scaled by s ≤ 1 into the domain of the penalty's conjugate. A Fenchel gap is convex in
the dual point, so that of the rows is at most the pass's bound for s·u, plus θ times that of s·v. And the gap
of v is the height of the loss above the anchor's plane.
"""

import math

from ..native import Floats, Ints, c_function, tail
from .losses import LEAST, LINEAR, LOSS, QUADRATIC
from .state import EPSILON, Newton

#: The rounding error of a Hessian's entry, as a share of the norms of its two columns.
ROUNDING = 1e-14
#: Scaling by this much less than the exact ratio keeps a dual point feasible after rounding.
INSIDE = 1 - 2e-15
#: A coordinate at 0 is near if its gradient is above this share of its L1 weight.
_NEAR = 0.6


@c_function
def _balance(n: Newton, listed: Ints, count: int) -> float:
    """Set `dual` on the listed coordinates. Returns what balancing adds to the rows' gap, at most.

    What the mixture leaves of each output's sum is taken from all rows alike. For the square loss that is all
    of it. For softmax it changes the anchor's class probabilities, and θ keeps those at least 0.
    """
    problem, g, x, imbalance = n.problem, n.gradient, n.x, n.imbalance
    outputs, sums, theta, side = problem.outputs, tail(n.gradient, problem.intercepts), 0.0, 0
    anchor = problem.anchor_gradients
    if problem.has_intercept and problem.softmax:
        for k in range(outputs):
            room = max(problem.class_weights[k] + abs(sums[k]), 1e-16 * problem.total_weight)
            theta = max(theta, sums[k] / room)
    elif problem.has_intercept and not problem.quadratic:
        side = 1 if sums[0] < 0 else 0
        anchor = tail(anchor, side * (problem.intercepts + 1))
        theta = sums[0] / (sums[0] - anchor[problem.intercepts])
    added = theta * (n.totals[LOSS] - problem.anchor_constants[side])
    for k in range(outputs):
        imbalance[k] = (
            (1 - theta) * sums[k] + theta * anchor[problem.intercepts + k]
        ) * problem.has_intercept
        added += imbalance[k] * imbalance[k] / (2 * problem.total_weight) * problem.quadratic
    for slot in range(0 if problem.quadratic else n.working.size):
        c = n.working.coordinates[slot]
        added += (imbalance[c % outputs] * problem.means[c] - theta * anchor[c]) * x[c]
    dual, means = n.dual, problem.means
    for place in range(count):
        c = listed[place]
        dual[c] = (
            means[c] * imbalance[c % outputs if outputs > 1 else 0] - (1 - theta) * g[c] - theta * anchor[c]
        )
    n.theta = theta
    return float(abs(added))


@c_function
def rows_gap(n: Newton, scale: float) -> float:
    """The rows' part of the gap at this multiple of the dual point, but for what `_balance` returns."""
    totals, t, theta = n.totals, 1 - scale, n.theta
    most = t * (totals[LOSS] - totals[LEAST])
    return float(min(t * (totals[LINEAR] + t * totals[QUADRATIC]) + theta * most, most))


@c_function
def relative(gap: float, size: float, floor: float) -> float:
    return 0.0 if gap <= floor else gap / abs(size) if size else math.inf


@c_function
def _list_near(n: Newton) -> None:
    """Any other coordinate adds nothing to the gap, until the strength has fallen by _NEAR."""
    problem, penalty, dual, near, count = n.problem, n.penalty, n.dual, n.near, 0
    slots, l1, norms, noise = n.working.slots, penalty.l1, problem.norms, ROUNDING * n.drift
    for c in range(problem.width * problem.outputs):
        near[count] = c
        count += (abs(dual[c]) + noise * norms[c] >= _NEAR * l1[c]) | (slots[c] >= 0) | penalty.grouped
    n.near_count, n.near_down_to = count, _NEAR * penalty.strength


@c_function
def certify(n: Newton) -> None:
    """Measure the point. Without the whole gradient, this is for the problem on the working set alone."""
    problem, working, totals = n.problem, n.working, n.totals
    listed, count = working.coordinates, working.size
    if n.complete and not n.near_down_to <= n.penalty.strength:
        _balance(n, problem.numbers, problem.width * problem.outputs)
        _list_near(n)
    if n.complete:
        listed, count = n.near, n.near_count
    n.objective, n.nonzeros = totals[LOSS] + n.penalty_change(n, n.zeros), 0
    for slot in range(working.size):
        c = working.coordinates[slot]
        n.nonzeros += n.x[c] != 0 and c < problem.intercepts
    gap = _balance(n, listed, count) + n.penalty_gap(n, listed, count)
    gap += ROUNDING * n.drift * (n.drift + 2 * math.sqrt(abs(totals[LOSS])))
    n.gap = max(min(gap, n.objective - totals[LEAST]), 0.0) + 8 * EPSILON * abs(n.objective)
    n.error = relative(n.gap, n.objective, problem.rounding_floor)
    if not n.penalty.has_gap:
        usual = n.usual_step if n.usual_step else math.sqrt(abs(n.objective))
        n.error = relative(n.largest_step, usual, problem.step_floor)


@c_function
def threshold(scores: Floats, count: int, wanted: int) -> float:
    """A value that about `wanted` of the scores reach, and no fewer, by bisection."""
    low, high = math.inf, -math.inf
    for place in range(count):
        low, high = min(low, scores[place]), max(high, scores[place])
    for _ in range(40 if wanted < count else 0):
        middle, reached = (low + high) / 2, 0
        for place in range(count):
            reached += scores[place] >= middle
        if reached < wanted:
            high = middle
        else:
            low = middle
            if 8 * reached <= 9 * wanted:
                break
    return low
