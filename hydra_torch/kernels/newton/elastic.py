"""The penalty without groups: l1·|x| + l2·x²/2 on [lower, upper]."""

import math

from ..jit import helper
from ..native import Floats, Ints, c_function
from .certificate import INSIDE, ROUNDING, rows_gap, threshold
from .cholesky import extend
from .face import (
    add_hessian_product,
    descent_rate,
    hessian_entry,
    is_free,
    join_face,
    leave_face,
    set_residual,
    walk,
)
from .state import Newton

#: The most walks on one model.
_WALKS = 30
#: Further walks are left to the next model once the worst violation has shrunk by this factor.
_ENOUGH = 0.03


@c_function
def change(n: Newton, old: Floats) -> float:
    """The penalty at x less that at `old`, which is by slot. It is free of cancellation."""
    penalty, total = n.penalty, 0.0
    for slot in range(n.working.size):
        c = n.working.coordinates[slot]
        new, before = abs(n.x[c]), abs(old[slot])
        total += (new - before) * (penalty.l1[c] + penalty.l2[c] * (new + before) / 2)
    return total


@c_function
def violation(n: Newton, c: int) -> float:
    """For a coordinate at 0: by how much its gradient is above its L1 weight."""
    return descent_rate(n, c, n.gradient[c])


@helper
def _prox(n: Newton, c: int, pull: float, curvature: float) -> float:
    """The t that minimises curvature·t²/2 - pull·t + penalty(t)."""
    penalty = n.penalty
    excess = abs(pull) - penalty.l1[c]
    best = math.copysign(excess, pull) / (curvature + penalty.l2[c]) if excess > 0 else 0.0
    best = best if best > penalty.lower[c] else penalty.lower[c]
    return best if best < penalty.upper[c] else penalty.upper[c]


@c_function
def gap(n: Newton, listed: Ints, count: int) -> float:
    """The gap at the better of two scales, with the rows' part. It also sets `largest_step`.

    The first is the largest at which the conjugate is finite. With a small L2 weight it is finite but steep,
    and the scale that L1 alone would need is better. Where the gradient has an error, the worse end counts.
    """
    penalty, problem, x, dual, noise = n.penalty, n.problem, n.x, n.dual, ROUNDING * n.drift
    needed = useful = INSIDE
    n.largest_step, counted, kept = 0.0, n.candidates, 0
    for place in range(count):  # most are held at 0 with room to spare, and add nothing
        c = counted[kept] = listed[place]
        kept += (x[c] != 0) | (
            max(abs(dual[c]), abs(n.gradient[c])) + noise * problem.norms[c] > penalty.l1[c]
        )
    for place in range(kept):
        c = counted[place]
        norm, size = problem.norms[c], abs(dual[c]) + noise * problem.norms[c]
        step = _prox(n, c, norm * norm * x[c] - n.gradient[c], norm * norm) - x[c]
        n.largest_step = max(n.largest_step, norm * abs(step) if norm else 0.0)
        is_open = penalty.upper[c] == math.inf and dual[c] + noise * norm > 0
        if penalty.l1[c] > 0 and (is_open or (penalty.lower[c] == -math.inf and dual[c] < noise * norm)):
            useful = max(useful, size / penalty.l1[c])
            needed = max(needed, size / penalty.l1[c] if penalty.l2[c] == 0 else 0.0)
    least = math.inf
    for attempt in range(2 if useful > needed else 1):
        scale = INSIDE / (useful if attempt else needed)
        total = rows_gap(n, scale)
        for place in range(kept):
            c, worst = counted[place], 0.0
            for end in range(0 if c >= problem.intercepts else 2 if noise else 1):
                q = scale * (dual[c] + (2 * end - 1) * noise * problem.norms[c])
                best = _prox(n, c, q, 0.0)
                rise = (abs(x[c]) - abs(best)) * (penalty.l1[c] + penalty.l2[c] * (abs(x[c]) + abs(best)) / 2)
                worst = max(worst, q * (best - x[c]) + rise if abs(best) < math.inf else math.inf)
            total += worst
        least = min(least, total)
    return least


@c_function
def _admit(n: Newton, least: float) -> float:
    """Put on the face all that are free, and the worst violators above `least`. Returns the worst."""
    model, working = n.model, n.working
    factor, scores, count, worst = model.factor, model.scores, 0, 0.0
    size = factor.size
    for slot in range(working.size):
        c = working.coordinates[slot]
        norm = math.sqrt(hessian_entry(working.hessian, slot, slot) + n.penalty.l2[c])
        if model.on_face[slot]:
            continue
        rate = descent_rate(n, c, model.gradient[slot])
        if is_free(n, c):
            if norm > 0 or rate > 0:
                join_face(n, slot, size)
                size += 1
        elif rate > least * norm:
            n.candidates[count], scores[count] = slot, rate / max(norm, 1e-150)
            worst, count = max(worst, scores[count]), count + 1
    cut = threshold(scores, count, 5 + size // 4)
    for place in range(count):
        if scores[place] >= cut:
            join_face(n, n.candidates[place], size)
            size += 1
    n.work += (size * size * size - factor.size * factor.size * factor.size) / 100
    extend(factor, size)
    return worst


@c_function
def minimise_model(n: Newton) -> None:
    """From x, where the model has the gradient `model.gradient`: admit violators and walk, in turn."""
    model, coordinates, x = n.model, n.working.coordinates, n.x
    for place in range(model.factor.size - 1, -1, -1):
        slot = model.factor.labels[place]
        if not (
            is_free(n, coordinates[slot]) or descent_rate(n, coordinates[slot], model.gradient[slot]) > 0
        ):
            leave_face(n, place)
    least = model.noise + _admit(n, model.noise) * (0.0 if n.problem.quadratic else _ENOUGH)
    for remaining in range(_WALKS - 1, -1, -1):
        for slot in range(n.working.size):
            model.before[slot] = -x[coordinates[slot]]
        set_residual(n)
        walk(n)
        moved = 0
        for slot in range(n.working.size):
            model.before[slot] += x[coordinates[slot]]
            moved += model.before[slot] != 0
        if not (moved and remaining) or model.factor.size == n.working.size:
            return
        add_hessian_product(n, model.before, model.gradient, model.on_face)
        for place in range(model.factor.size):  # the walk has ended at the minimum on the face
            slot = model.factor.labels[place]
            c = coordinates[slot]
            model.gradient[slot] = -n.penalty.l2[c] * x[c] - n.penalty.l1[c] * model.signs[slot]
        if not _admit(n, least):
            return
