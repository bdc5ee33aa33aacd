"""Choosing the coordinates on which the Hessian is known, and what that costs."""

import math

from ..native import c_function, tail
from .certificate import threshold
from .hessian import pair_time, tile_time
from .state import ANSWERS, Newton

#: A coordinate at 0 may be taken ahead of need if its gradient lacks at most this share of its weight.
_AHEAD = 0.25
#: Nanoseconds in an evaluation, for an entry and for one output of a row; and in a factor, for a product.
_ENTRY, _ROW, _PRODUCT = 0.8, 4.0, 0.06
#: A sample with so many rows for each coordinate gains about a digit a step. It has rows for at least so
#: many coordinates, and for a quarter of those all rows cost little more than an evaluation.
_SAMPLE, _SAMPLED_FROM = 40, 256


@c_function
def sampling_stride(height: float, size: int) -> int:
    """One block of rows in so many is enough for a Hessian on so many dense coordinates."""
    return max(1, int(height / (_SAMPLE * max(size, _SAMPLED_FROM)))) if 4 * size >= _SAMPLED_FROM else 1


@c_function
def evaluation_time(height: float, entries: float, outputs: int) -> float:
    """Nanoseconds for the loss and the gradient, on columns with so many entries."""
    return outputs * (_ROW * height + _ENTRY * entries)


@c_function
def hessian_time(height: float, entries: float, columns: int, size: int, classes: int) -> float:
    """Nanoseconds for the Hessian and its factor on so many coordinates, which lie in so many columns."""
    by_pairs = pair_time(height, entries, columns, 0, classes * (classes + 1) // 2)
    return min(tile_time(height, 0, size), by_pairs) + _PRODUCT * size * size * size / 6


@c_function
def rebuilding_time(n: Newton) -> float:
    working, classes = n.working, n.problem.outputs if n.problem.softmax else 1
    found = hessian_time(n.problem.height, working.nonzeros, working.column_count, working.size, classes)
    return found if working.size <= working.hessian_capacity else math.inf


@c_function
def _weight(n: Newton, c: int) -> float:
    """What holds a coordinate at 0."""
    penalty = n.penalty
    return float(penalty.l1[c] + (penalty.group_weights[penalty.group_of[c]] if penalty.grouped else 0.0))


@c_function
def add(n: Newton, c: int) -> int:
    """Give a slot to a coordinate, or to each of its group. Says whether there was room."""
    working, penalty, problem = n.working, n.penalty, n.problem
    begin = penalty.group_starts[penalty.group_of[c]] if penalty.grouped else 0
    count = penalty.group_starts[penalty.group_of[c] + 1] - begin if penalty.grouped else 1
    if working.slots[c] >= 0 or working.size + count > working.capacity:
        return int(working.slots[c] >= 0)
    for place in range(count):
        c = penalty.members[begin + place] if penalty.grouped else c
        slot, column = working.size, c // problem.outputs
        working.coordinates[slot], working.slots[c], n.model.on_face[slot] = c, slot, 0
        working.size = slot + 1
        if not working.listed[column]:
            working.listed[column], working.columns[working.column_count] = 1, column
            working.column_count += 1
            working.entries += problem.lengths[column]
            working.nonzeros += problem.nonzeros[column]
    return 1


@c_function
def prune(n: Newton) -> None:
    """Forget the Hessian, and the coordinates at 0 that are far from moving."""
    working, size = n.working, n.working.size
    for slot in range(size):
        c = working.coordinates[slot]
        working.slots[c], working.listed[c // n.problem.outputs], n.candidates[slot] = -1, 0, c
    working.size = working.known = working.column_count = 0
    working.entries = working.nonzeros = 0.0
    for slot in range(size):
        c = n.candidates[slot]
        stays = working.takes_all or n.x[c] != 0 or n.violation(n, c) >= -_AHEAD * _weight(n, c)
        if stays and not n.model.is_diagonal:  # which needs the slots in order
            add(n, c)


@c_function
def grow(n: Newton, margin: float) -> int:
    """From the whole gradient. Returns how many violators were left out, or -1 if there is no room.

    If some coordinate is within `margin`, as a share of its weight, of moving, the set takes those that are
    nearest: up to as many as the support has. Further rows of a Hessian then cost little, so it takes a few
    ahead of need too. A coordinate's distance is measured against its norm (Johnson and Guestrin, 2015).
    """
    working, norms, count, urgent, violators, first = n.working, n.problem.norms, 0, 0, 0, n.working.size
    for place in range(n.near_count):
        c = n.near[place]
        if working.slots[c] >= 0 or not (norms[c] > 0 or n.penalty.grouped):
            continue
        excess, weight = n.violation(n, c), _weight(n, c)
        if weight == 0 and excess > 0 and not add(n, c):
            return -1
        if weight > 0 and excess > -_AHEAD * weight:
            n.candidates[count], n.scores[count] = c, excess / (1.0 if n.penalty.grouped else norms[c])
            count = count + 1
            urgent = urgent + (excess > -margin * weight)
            violators = violators + (excess > 0)
    wanted = min(urgent, max(n.nonzeros, 32)) + 4 + n.nonzeros // 16
    cut = threshold(n.scores, count, wanted) if urgent else math.inf
    for place in range(count):
        if n.scores[place] >= cut:
            if not add(n, n.candidates[place]):
                return -1
            violators -= n.scores[place] > 0
    for slot in range(first, working.size):  # as far as is known, they have always been as they are
        c = working.coordinates[slot]
        past = tail(n.past, 2 * ANSWERS * c)
        for answer in range(ANSWERS):
            past[2 * answer], past[2 * answer + 1] = 0.0, n.gradient[c]
    return violators
