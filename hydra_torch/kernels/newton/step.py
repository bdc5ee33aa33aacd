"""One proximal Newton step: the move that the model proposes, and the line search along it."""

import math

from ..native import Floats, c_function, tail
from .certificate import ROUNDING
from .face import add_hessian_product, curvature_of, hessian_entry, nearest_on_side, settle
from .losses import LOSS, QUADRATIC
from .secants import diagonal_step, first_loop, remember, second_loop
from .state import ANSWERS, EPSILON, Newton
from .vectors import dot, fill

#: Armijo's share of the fall that the slope promises.
_SUFFICIENT = 1e-4


@c_function
def remember_answer(n: Newton) -> None:
    n.past_count = min(n.past_count + 1, ANSWERS)
    for answer in range(ANSWERS - 1, 0, -1):
        n.past_strengths[answer] = n.past_strengths[answer - 1]
    n.past_strengths[0] = n.penalty.strength
    for slot in range(n.working.size):
        c = n.working.coordinates[slot]
        past = tail(n.past, 2 * ANSWERS * c)
        for place in range(2 * ANSWERS - 1, 1, -1):
            past[place] = past[place - 2]
        past[0], past[1] = n.x[c], n.gradient[c]


@c_function
def lagrange(known: Floats, count: int, strength: float, shares: Floats) -> int:
    """Lagrange's weights of the known strengths at a new one. Says whether it is near enough for them."""
    total = 0.0
    for answer in range(count):
        shares[answer] = 1.0
        for other in range(count):
            if other != answer:
                shares[answer] *= (strength - known[other]) / (known[answer] - known[other])
        total += abs(shares[answer])
    return int(total < 1.5 * 2**ANSWERS)


@c_function
def _extrapolate(n: Newton) -> None:
    """Move x and the model's gradient to where the polynomial through the last answers points.

    The gradient is a smooth function of x, so the two still agree, even across a kink in the path.
    """
    shares, size = n.scores, n.working.size
    if not lagrange(n.past_strengths, n.past_count, n.penalty.strength, shares):
        return
    for slot in range(size):
        past, x, g = tail(n.past, 2 * ANSWERS * n.working.coordinates[slot]), 0.0, 0.0
        for answer in range(n.past_count):
            x, g = x + shares[answer] * past[2 * answer], g + shares[answer] * past[2 * answer + 1]
        n.model.aim[slot], n.model.gradient[slot] = x, g
    settle(n)


@c_function
def propose(n: Newton) -> None:
    """Move x to the model's minimum. If that is no descent, do without extrapolation and L-BFGS."""
    model, working, x = n.model, n.working, n.x
    largest = 0.0
    for slot in range(working.size):
        c = working.coordinates[slot]
        n.origin[slot], n.origin_gradient[slot] = x[c], n.gradient[c]
        largest = max(largest, x[c] * x[c] * curvature_of(n, slot))
    model.noise = 4 * EPSILON * math.sqrt(largest + abs(n.totals[LOSS]))
    n.origin_loss, n.length = n.totals[LOSS], 1.0
    while True:
        for slot in range(working.size):
            x[working.coordinates[slot]], model.gradient[slot] = n.origin[slot], n.origin_gradient[slot]
        if n.predicts:
            _extrapolate(n)
        elif model.pair_count:
            first_loop(n)
        if model.is_diagonal:
            diagonal_step(n)
        else:
            n.minimise_model(n)
        if model.pair_count and not n.predicts:
            second_loop(n)
        for slot in range(working.size):
            n.direction[slot] = x[working.coordinates[slot]] - n.origin[slot]
        n.descent = dot(n.origin_gradient, n.direction, working.size) + n.penalty_change(n, n.origin)
        if n.descent < 0 or not (n.predicts or model.pair_count):
            return
        n.predicts, model.pair_count = 0, model.pair_count * n.predicts


@c_function
def evaluate_from_hessian(n: Newton) -> int:
    """Under the square loss, with every coordinate in the set, a path needs no rows. Says whether it did so.

    The rows are read if the Hessian's rounding errors could matter at `tol`, or seem to have.
    """
    working, drift, reach = n.working, n.drift, 0.0
    if not (
        n.problem.quadratic
        and working.takes_all
        and working.known
        and n.stride == 1
        and n.point_count > 1
        and n.steps < 2
    ):
        return 0
    for slot in range(working.size):
        norm = math.sqrt(hessian_entry(working.hessian, slot, slot))
        drift += norm * abs(n.direction[slot])
        reach += norm * abs(n.x[working.coordinates[slot]])
    change = n.model.before
    fill(change, 0.0, working.size)
    add_hessian_product(n, n.direction, change, n.none)
    loss = n.origin_loss + dot(n.direction, n.origin_gradient, working.size)
    loss += dot(n.direction, change, working.size) / 2
    if (
        n.penalty.grouped
        or not ROUNDING * drift * (drift + reach + math.sqrt(abs(loss))) < 0.01 * n.tol * loss
    ):
        return 0
    for slot in range(working.size):
        n.gradient[working.coordinates[slot]] += change[slot]
    n.drift, n.totals[LOSS], n.totals[QUADRATIC] = drift, loss, loss
    return 1


@c_function
def accepts(n: Newton) -> int:
    """Backtracking, by quadratic interpolation. If it says no, x has moved to the next point to try.

    Where the fall is lost in rounding, a slope that still points down proves it, by convexity.
    """
    working, x = n.working, n.x
    change, size = n.penalty_change(n, n.origin), working.size
    rise, fall = n.totals[LOSS] - n.origin_loss + change, -n.length * min(n.descent, 0.0)
    slope = 0.0
    for slot in range(size):
        slope += n.length * n.direction[slot] * n.gradient[working.coordinates[slot]]
    rounding = 1e-14 * abs(n.objective) + n.problem.rounding_floor
    descends = rise <= 1e4 * rounding and slope + change <= 0
    if n.length and not (rise <= rounding - _SUFFICIENT * fall or descends):
        n.length *= min(fall / (2 * (rise + fall)), 0.5) if rise < 4 * fall else 0.1
        n.length = (
            n.length if n.length > 1e-30 and fall > rounding / 100 and n.rounds < n.round_limit else 0.0
        )
        for slot in range(size):
            c = working.coordinates[slot]
            x[c] = nearest_on_side(
                n, c, math.nan, n.origin[slot] + (n.length * n.direction[slot] if n.length else 0)
            )
        return 0
    remember(n)
    return 1
