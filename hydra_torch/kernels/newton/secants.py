"""L-BFGS around the model (Nocedal and Wright, Numerical Optimization, algorithm 7.4), for an old Hessian.

The first loop moves x and the gradient along the last steps, the model's minimum stands for the product with
the initial matrix, and the second loop corrects that. So the active-set method sees one convex quadratic.
"""

from ..native import Floats, c_function, summing_c_function, tail
from .face import curvature_of, is_free, nearest_on_side, settle
from .state import Newton
from .vectors import add_multiple, dot


@c_function
def _pair(n: Newton, age: int) -> Floats:
    """A step, and `capacity` numbers later its change of the loss's gradient."""
    ring = (n.model.pair_count - 1 - age) % n.model.memory
    return tail(n.model.pairs, 2 * ring * n.working.capacity)  # type: ignore[no-any-return]


@c_function
def _centred_squares(n: Newton, g: Floats) -> float:
    """gᵀD⁻¹g for the diagonal `scales` of the centred columns. The intercepts have the first slots."""
    problem, total, k = n.problem, 0.0, 0
    for slot in range(n.working.size):
        c = n.working.coordinates[slot]
        centred = g[slot] - (
            problem.means[c] * g[k] if c < problem.intercepts and problem.has_intercept else 0.0
        )
        total += centred * centred / n.model.scales[c] if n.model.scales[c] else 0.0
        k = k + 1 if k + 1 < problem.outputs else 0
    return total


@c_function
def diagonal_step(n: Newton) -> None:
    """The model's minimum, as if the centred columns were orthogonal. The penalty must be smooth."""
    problem, model, x, l2, g, k = n.problem, n.model, n.x, n.penalty.l2, n.model.gradient, 0
    first, shifts, held = problem.outputs * problem.has_intercept, n.imbalance, 0.0
    for slot in range(first):
        shifts[slot] = -g[slot] / (model.scale * model.scales[problem.intercepts + slot])
    for slot in range(first, n.working.size):
        c = n.working.coordinates[slot]
        mean, curvature = problem.means[c] * problem.has_intercept, model.scale * model.scales[c] + l2[c]
        move = (mean * g[k] - g[slot] - l2[c] * x[c]) / curvature if curvature else 0.0
        x[c], shifts[k], k = x[c] + move, shifts[k] - mean * move, k + 1 if k + 1 < problem.outputs else 0
    for slot in range(first):  # under softmax one intercept is held, so the others make up for it
        held = (
            held if is_free(n, problem.intercepts + slot) or not problem.class_weights[slot] else shifts[slot]
        )
    for slot in range(first):
        x[problem.intercepts + slot] += (shifts[slot] - held) * is_free(n, problem.intercepts + slot)


@c_function
def remember(n: Newton) -> None:
    """The step that has just been taken."""
    model, size = n.model, n.working.size
    s, y = model.before, model.scores
    for slot in range(size):
        s[slot] = n.length * n.direction[slot]
        y[slot] = n.gradient[n.working.coordinates[slot]] - n.origin_gradient[slot]
    curvature, exact = (
        dot(s, y, size),
        n.problem.quadratic and not (n.penalty.l2_varies or model.is_diagonal or n.stride > 1),
    )
    if model.memory and not exact and curvature > 1e6 * model.noise * model.noise:
        if model.is_diagonal:
            model.scale = _centred_squares(n, y) / curvature
        model.pair_count += 1
        pair = _pair(n, 0)
        for slot in range(size):
            pair[slot], pair[n.working.capacity + slot] = s[slot], y[slot]


@summing_c_function
def first_loop(n: Newton) -> None:
    """A pair counts only if it has hardly moved the coordinates that are now at a kink or a bound."""
    model, working, penalty, size = n.model, n.working, n.penalty, n.working.size
    q, l2, held, aim, factors = model.residual, model.step, model.scores, model.aim, model.pair_factors
    for slot in range(size):
        c = working.coordinates[slot]
        x, free = n.x[c], is_free(n, c)
        aim[slot], l2[slot] = x, penalty.l2[c]
        q[slot] = free * (model.gradient[slot] + l2[slot] * x + (penalty.l1[c] if x > 0 else -penalty.l1[c]))
        held[slot] = 0.0 if free else curvature_of(n, slot)
    for age in range(min(model.pair_count, model.memory)):
        s = _pair(n, age)
        y, curvature, lost, slope = tail(s, working.capacity), 0.0, 0.0, 0.0
        for slot in range(size):
            curvature += s[slot] * (y[slot] + l2[slot] * s[slot])
            lost += s[slot] * s[slot] * held[slot]
            slope += s[slot] * q[slot]
        inverse = 1 / curvature if lost < 0.02 * curvature else 0.0
        factors[2 * age], factors[2 * age + 1] = slope * inverse, inverse
        for slot in range(size):
            q[slot] -= slope * inverse * (y[slot] + l2[slot] * s[slot])
        add_multiple(model.gradient, -slope * inverse, y, size)
        add_multiple(aim, -slope * inverse, s, size)
    settle(n)


@summing_c_function
def second_loop(n: Newton) -> None:
    model, working, size, move, l2 = n.model, n.working, n.working.size, n.direction, n.model.step
    for slot in range(size):
        c = working.coordinates[slot]
        move[slot], l2[slot] = n.x[c] - model.aim[slot], n.penalty.l2[c]
    for age in range(min(model.pair_count, model.memory) - 1, -1, -1):
        s = _pair(n, age)
        y, back = tail(s, working.capacity), 0.0
        for slot in range(size):
            back += move[slot] * (y[slot] + l2[slot] * s[slot])
        add_multiple(move, -model.pair_factors[2 * age] - back * model.pair_factors[2 * age + 1], s, size)
    for slot in range(size):
        c = working.coordinates[slot]
        if is_free(n, c):
            n.x[c] = nearest_on_side(n, c, n.x[c], n.origin[slot] + move[slot])
