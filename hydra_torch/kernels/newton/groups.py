"""The penalty with groups: Σ_g w_g·‖x_g‖, plus L1 and L2 parts. A group's L2 weight is one number.

A group's coordinates have consecutive slots. The norm is smooth except at 0, so exact steps for one group at
a time decide which are 0, and Newton's steps move all the others together.
"""

import math

from ..jit import helper
from ..native import Floats, Ints, c_function, tail
from .certificate import INSIDE, rows_gap
from .cholesky import extend
from .elastic import change as elastic_change
from .face import (
    add_hessian_column,
    add_hessian_product,
    clear_face,
    descent_rate,
    hessian_entry,
    is_free,
    join_face,
    set_residual,
    walk,
)
from .state import Newton
from .vectors import add_multiple, dot, triangle

#: The most Newton steps on one model, and the share of the first one's gain at which they end.
_STEPS, _ENOUGH = 30, 1e-8


@helper
def _soft(value: float, width: float) -> float:
    return value - width if value > width else value + width if value < -width else 0.0


@c_function
def _group_size(n: Newton, c: int) -> int:
    group = n.penalty.group_of[c]
    return int(n.penalty.group_starts[group + 1] - n.penalty.group_starts[group])


@c_function
def _members(n: Newton, c: int) -> Ints:
    return tail(n.penalty.members, n.penalty.group_starts[n.penalty.group_of[c]])  # type: ignore[no-any-return]


@c_function
def _norm(n: Newton, c: int, values: Floats, scale: float, thresholds: float) -> float:
    """Of scale·values on this coordinate's group, soft-thresholded by `thresholds` times the L1 weights."""
    members, total = _members(n, c), 0.0
    for place in range(_group_size(n, c)):
        value = _soft(scale * values[members[place]], thresholds * n.penalty.l1[members[place]])
        total += value * value
    return math.sqrt(total)


@c_function
def change(n: Newton, old: Floats) -> float:
    """As `elastic.change`, by ‖x‖ - ‖o‖ = (‖x‖² - ‖o‖²)/(‖x‖ + ‖o‖)."""
    coordinates, total, first = n.working.coordinates, elastic_change(n, old), 0
    while first < n.working.size:
        c, count, rise = coordinates[first], _group_size(n, coordinates[first]), 0.0
        for slot in range(first, first + count):
            rise += (n.x[coordinates[slot]] - old[slot]) * (n.x[coordinates[slot]] + old[slot])
        both = _norm(n, c, n.x, 1.0, 0.0) + math.sqrt(dot(tail(old, first), tail(old, first), count))
        total += n.penalty.group_weights[n.penalty.group_of[c]] * rise / both if both else 0.0
        first += count
    return total


@c_function
def violation(n: Newton, c: int) -> float:
    """For a group at 0, at its first coordinate: by how much its gradient's norm is above its weight."""
    if _members(n, c)[0] != c:
        return -math.inf
    return float(_norm(n, c, n.gradient, 1.0, 1.0) - n.penalty.group_weights[n.penalty.group_of[c]])


@c_function
def _measure_step(n: Newton, c: int) -> None:
    """Raise `largest_step` to this group's proximal gradient step, with the trace as its curvature."""
    penalty, members, count, trace, squares = n.penalty, _members(n, c), _group_size(n, c), 0.0, 0.0
    for place in range(count):
        trace += n.problem.norms[members[place]] ** 2
    for place in range(count):
        m = members[place]
        squares += _soft(trace * n.x[m] - n.gradient[m], penalty.l1[m]) ** 2
    shrink = 1 - penalty.group_weights[penalty.group_of[c]] / math.sqrt(squares) if squares else 0.0
    for place in range(count if trace and penalty.lower[c] < penalty.upper[c] else 0):
        m = members[place]
        new = (
            max(shrink, 0.0) * _soft(trace * n.x[m] - n.gradient[m], penalty.l1[m]) / (trace + penalty.l2[m])
        )
        n.largest_step = max(n.largest_step, math.sqrt(trace) * abs(new - n.x[m]))


@c_function
def gap(n: Newton, listed: Ints, count: int) -> float:
    """As `elastic.gap`. Scaling q scales soft_threshold(q) at least as much, so a ratio of norms will do."""
    penalty, x, dual = n.penalty, n.x, n.dual
    needed = useful = INSIDE
    n.largest_step = 0.0
    for place in range(count):
        c = listed[place]
        weight, leads = penalty.group_weights[penalty.group_of[c]], _members(n, c)[0] == c
        if leads:
            _measure_step(n, c)
        excess = abs(dual[c]) / penalty.l1[c] if penalty.l1[c] > 0 else 0.0
        if weight > 0:
            excess = _norm(n, c, dual, 1.0, 1.0) / weight if leads else 0.0
        useful, needed = max(useful, excess), max(needed, excess if penalty.l2[c] == 0 else 0.0)
    least = math.inf
    for attempt in range(2 if useful > needed else 1):
        scale = INSIDE / (useful if attempt else needed)
        total = rows_gap(n, scale) + change(n, n.zeros)
        for place in range(count):
            c = listed[place]
            if c < n.problem.intercepts:
                total -= scale * dual[c] * x[c]
            if penalty.l2[c] > 0 and _members(n, c)[0] == c:
                excess = _norm(n, c, dual, scale, 1.0) - penalty.group_weights[penalty.group_of[c]]
                total += max(excess, 0.0) ** 2 / (2 * penalty.l2[c])
        least = min(least, total)
    return least


@c_function
def _restart_group(n: Newton, first: int, count: int) -> None:
    """Move a group to the model's minimum on its ray of steepest descent from 0, if that is lower.

    That is 0 itself exactly where 0 is the group's best value.
    """
    model, penalty, hessian, x = n.model, n.penalty, n.working.hessian, n.x
    coordinates, ray = tail(n.working.coordinates, first), model.step
    weight, l2 = penalty.group_weights[penalty.group_of[coordinates[0]]], penalty.l2[coordinates[0]]
    present = weight * _norm(n, coordinates[0], x, 1.0, 0.0)  # the model's value, over that at 0
    for i in range(count):
        own, value = 0.0, x[coordinates[i]]
        for j in range(count):
            own += hessian_entry(hessian, first + i, first + j) * x[coordinates[j]]
        ray[i] = _soft(own - model.gradient[first + i], penalty.l1[coordinates[i]])
        present += value * (model.gradient[first + i] - own / 2 + l2 * value / 2)
        present += penalty.l1[coordinates[i]] * abs(value)
    squares = dot(ray, ray, count)
    fall, curvature = squares - weight * math.sqrt(squares), l2 * squares
    for i in range(count if fall > 0 else 0):
        for j in range(count):
            curvature += ray[i] * hessian_entry(hessian, first + i, first + j) * ray[j]
    length = fall / curvature if fall > 0 and curvature > 0 else 0.0
    for i in range(count if fall <= 0 or -length * fall / 2 < present else 0):
        if length * ray[i] != x[coordinates[i]]:
            add_hessian_column(n, first + i, length * ray[i] - x[coordinates[i]], model.gradient)
            x[coordinates[i]] = length * ray[i]


@c_function
def _factor_face(n: Newton) -> None:
    """On the groups that are not 0, with their norms' Hessian w/‖x‖·(I - x·xᵀ/‖x‖²); and set the residual."""
    model, penalty, coordinates, x = n.model, n.penalty, n.working.coordinates, n.x
    factor, size, first = model.factor, 0, 0
    clear_face(n)
    while first < n.working.size:
        count, begin = _group_size(n, coordinates[first]), size
        norm = _norm(n, coordinates[first], x, 1.0, 0.0)
        weight = penalty.group_weights[penalty.group_of[coordinates[first]]]
        pull = weight / norm if norm else 0.0
        for slot in range(first, first + count if norm or not weight else first):
            c = coordinates[slot]
            curved = hessian_entry(n.working.hessian, slot, slot) + penalty.l2[c] + pull > 0
            if (curved and is_free(n, c)) or descent_rate(n, c, model.gradient[slot]) > 0:
                join_face(n, slot, size)
                row = tail(factor.lower, triangle(size))
                for place in range(begin, size + 1 if norm else begin):
                    along = x[c] / norm * x[coordinates[factor.labels[place]]] / norm
                    row[place] += pull * ((place == size) - along)
                model.scores[size] = pull * x[c]
                size += 1
        first += count
    extend(factor, size)
    n.work += size * size * size / 100
    set_residual(n)
    add_multiple(model.residual, 1.0, model.scores, size)


@c_function
def _first_to_vanish(n: Newton) -> int:
    """Cut the move from `before` short where it first takes a group through 0, and make that group 0.

    Says whether there is one.
    """
    start, coordinates, x, length, first, vanishing = n.model.before, n.working.coordinates, n.x, 1.0, 0, -1
    while first < n.working.size:
        c, along = coordinates[first], 0.0
        squares = dot(tail(start, first), tail(start, first), _group_size(n, c))
        for slot in range(first, first + _group_size(n, c)):
            along += start[slot] * x[coordinates[slot]]
        if squares < length * (squares - along) and n.penalty.group_weights[n.penalty.group_of[c]] > 0:
            length, vanishing = squares / (squares - along), n.penalty.group_of[c]
        first += _group_size(n, c)
    for slot in range(n.working.size if vanishing >= 0 else 0):
        c = coordinates[slot]
        x[c] = 0.0 if n.penalty.group_of[c] == vanishing else start[slot] + length * (x[c] - start[slot])
    return int(vanishing >= 0)


@c_function
def _gain(n: Newton) -> float:
    """The model's fall since `before`, with room for rounding. It leaves H·move in `residual`."""
    model, size = n.model, n.working.size
    for slot in range(size):
        model.step[slot], model.residual[slot] = n.x[n.working.coordinates[slot]] - model.before[slot], 0.0
    add_hessian_product(n, model.step, model.residual, n.none)
    slope = dot(model.gradient, model.step, size)
    return float(
        1e-14 * abs(slope) - slope - dot(model.residual, model.step, size) / 2 - change(n, model.before)
    )


@c_function
def minimise_model(n: Newton) -> None:
    """As `elastic.minimise_model`. A norm is not quadratic, so each walk is halved until the model falls."""
    model, coordinates, size, x = n.model, n.working.coordinates, n.working.size, n.x
    start, aim, most, dropped = model.before, model.scores, 0.0, 0
    for _ in range(_STEPS + size // 8):
        first = size * dropped  # a group that has vanished stays so until the others have their minimum
        while first < size:
            c = coordinates[first]
            if n.penalty.group_weights[n.penalty.group_of[c]] > 0:
                _restart_group(n, first, _group_size(n, c))
            first += _group_size(n, c)
        _factor_face(n)
        for slot in range(size):
            start[slot] = x[coordinates[slot]]
        walk(n)
        for slot in range(size):
            aim[slot] = x[coordinates[slot]]
        restarted, dropped, length = not dropped, _first_to_vanish(n), 1.0
        gain = _gain(n)
        while length and not gain >= 0:
            length, dropped = 1.0 if dropped else length / 2 if length > 1e-6 else 0.0, 0
            for slot in range(size):
                x[coordinates[slot]] = start[slot] + (length * (aim[slot] - start[slot]) if length else 0.0)
            gain = _gain(n)
        add_multiple(model.gradient, 1.0, model.residual, size)
        most = max(most, gain)
        if gain <= _ENOUGH * most + model.noise * model.noise and restarted and not dropped:
            return
