"""The active-set method on the quadratic model (Osborne, Presnell and Turlach, 2000).

On a face, where each coefficient keeps its sign and stays off its bounds, the penalty is smooth, and the
model's minimum is one solve with the Cholesky factor.
"""

import math

from ..jit import helper
from ..native import Floats, Ints, c_function, tail
from .cholesky import remove, solve
from .state import Newton
from .vectors import add_multiple, dot, triangle


@helper
def hessian_entry(hessian: Floats, a: int, b: int) -> float:
    return hessian[triangle(a) + b if a > b else triangle(b) + a]  # type: ignore[no-any-return]


@helper
def curvature_of(n: Newton, slot: int) -> float:
    if n.model.is_diagonal:
        return n.model.scale * n.model.scales[n.working.coordinates[slot]]  # type: ignore[no-any-return]
    return n.working.hessian[triangle(slot + 1) - 1]  # type: ignore[no-any-return]


@c_function
def add_hessian_column(n: Newton, slot: int, factor: float, out: Floats) -> None:
    hessian = n.working.hessian
    add_multiple(out, factor, tail(hessian, triangle(slot)), slot)
    for other in range(slot, n.working.size):
        out[other] += factor * hessian[triangle(other) + slot]


@c_function
def add_hessian_product(n: Newton, v: Floats, out: Floats, skipped: Ints) -> None:
    """out += H v, by slot. Where `skipped` is not 0, out may get only a part of that."""
    first = 0
    while first < n.working.size and skipped[first]:
        first += 1
    for slot in range(first, n.working.size):
        row = tail(n.working.hessian, triangle(slot))
        if not skipped[slot]:
            out[slot] += dot(row, v, slot + 1)
        if v[slot] != 0:
            add_multiple(tail(out, first), v[slot], tail(row, first), slot - first)


@c_function
def descent_rate(n: Newton, c: int, g: float) -> float:
    """How steeply the objective falls as this coordinate moves its better way, where the loss has slope g.

    It is below 0 where both ways lead up. Groups are left out.
    """
    penalty, x = n.penalty, n.x[c]
    l1, g = penalty.l1[c], g + penalty.l2[c] * x
    up = -g - (l1 if x >= 0 else -l1) if x < penalty.upper[c] else -math.inf
    down = g + (l1 if x > 0 else -l1) if x > penalty.lower[c] else -math.inf
    return float(max(up, down))


@helper
def is_free(n: Newton, c: int) -> int:
    """Whether it lies off every kink and bound."""
    penalty, x = n.penalty, n.x[c]
    return int(penalty.lower[c] < x < penalty.upper[c] and (x != 0 or penalty.l1[c] == 0))


@c_function
def join_face(n: Newton, slot: int, place: int) -> None:
    """Write the slot's row of H + diag(l2) into the factor, where `extend` will find it."""
    factor, hessian = n.model.factor, n.working.hessian
    row, labels = tail(factor.lower, triangle(place)), factor.labels
    labels[place], n.model.on_face[slot] = slot, 1
    for other in range(place + 1):
        row[other] = hessian_entry(hessian, slot, labels[other])
    row[place] += n.penalty.l2[n.working.coordinates[slot]]


@c_function
def leave_face(n: Newton, place: int) -> None:
    factor = n.model.factor
    n.model.on_face[factor.labels[place]] = 0
    n.work += factor.size * (factor.size - place)
    remove(factor, place)


@c_function
def clear_face(n: Newton) -> None:
    n.model.factor.size, n.model.strength = 0, n.penalty.strength
    for slot in range(n.working.size):
        n.model.on_face[slot] = 0


@c_function
def set_residual(n: Newton) -> None:
    """On the face, the gradient of the model plus L1 and L2. A 0 takes the sign that it is pulled to."""
    model, penalty = n.model, n.penalty
    for place in range(model.factor.size):
        slot = model.factor.labels[place]
        c, g = n.working.coordinates[slot], model.gradient[slot]
        model.signs[slot] = math.copysign(1.0, n.x[c] if n.x[c] != 0 else -g)
        model.residual[place] = g + penalty.l2[c] * n.x[c] + penalty.l1[c] * model.signs[slot]


@c_function
def nearest_on_side(n: Newton, c: int, sign: float, value: float) -> float:
    """The value, held to the coordinate's bounds, and under an L1 weight to this side of 0."""
    penalty = n.penalty
    value = 0.0 if penalty.l1[c] > 0 and value * sign <= 0 else value
    return float(min(max(value, penalty.lower[c]), penalty.upper[c]))


@c_function
def settle(n: Newton) -> None:
    """Move x to `aim`, where the model has its gradient already.

    A coordinate stays at a kink or a bound, or stops at one, and the Hessian corrects the gradient for that.
    """
    for slot in range(n.working.size):
        c, aim = n.working.coordinates[slot], n.model.aim[slot]
        n.x[c] = nearest_on_side(n, c, n.x[c], aim) if is_free(n, c) else n.x[c]
        if n.x[c] != aim and not n.model.is_diagonal:
            add_hessian_column(n, slot, n.x[c] - aim, n.model.gradient)


@c_function
def walk(n: Newton) -> None:
    """Go to the minimum on the face. A coordinate that meets 0 or a bound leaves it, and the walk goes on.

    A share t of Newton's step leaves 1 - t of the residual, so no product with the Hessian is needed.
    """
    model, x, coordinates = n.model, n.x, n.working.coordinates
    factor, step, residual, room = model.factor, model.step, model.residual, model.scores
    length = 0.0
    while length < 1 and factor.size:
        for place in range(factor.size):
            step[place] = residual[place]
        solve(factor, step, model.noise)
        n.work += factor.size * (factor.size / 4 + 20)
        length = 1.0
        for place in range(factor.size):
            slot = factor.labels[place]
            c, move = coordinates[slot], -step[place]
            wall = nearest_on_side(n, c, model.signs[slot], math.copysign(math.inf, move))
            room[place] = (wall - x[c]) / move if move != 0 else math.inf
            length = room[place] if room[place] < length else length
        kept = 0
        for place in range(factor.size):
            slot = factor.labels[place]
            c = coordinates[slot]
            aim = (
                math.copysign(math.inf, -step[place])
                if room[place] <= length
                else x[c] - length * step[place]
            )
            x[c] = nearest_on_side(n, c, model.signs[slot], aim)
            residual[kept] = (1 - length) * residual[place]
            kept += not room[place] <= length
        for place in range(factor.size - 1, -1, -1):
            if room[place] <= length:
                leave_face(n, place)
