"""A whole elastic-net path for least squares, from the Gram matrix of [A, y] alone."""

import math

import numpy as np

from ..util.arrays import Array
from .jit import helper, kernel

#: An entry of the Gram matrix, or a product with it, is trusted to this share of its columns' norms.
ROUNDING = 64 * 2.0**-52
#: A point is given up after this many passes.
_MOST_PASSES = 2000


@helper
def _pass(gram: Array, l1: Array, l2: Array, positive: bool, x: Array, pull: Array) -> int:
    """Step every coordinate, and keep `pull` at Aᵀ(y - A x). Returns the size of the support."""
    count, support = len(x), 0
    for i in range(count):
        new = 0.0
        if gram[i, i] > 0:
            aim = pull[i] + gram[i, i] * x[i]
            if aim > l1[i]:
                new = (aim - l1[i]) / (gram[i, i] + l2[i])
            elif aim < -l1[i] and not positive:
                new = (aim + l1[i]) / (gram[i, i] + l2[i])
        step, x[i] = new - x[i], new
        support += new != 0
        if step != 0:
            for j in range(count):
                pull[j] -= step * gram[i, j]
    return support


@helper
def _newton(gram: Array, l1: Array, l2: Array, x: Array, pull: Array, work: Array, support: Array) -> bool:
    """Move towards the minimum for the present signs, and say whether a coefficient reached 0 first.

    `work` takes the Cholesky factor, and in its last line the step. A column that depends on earlier
    ones gets a small pivot, so the step trades it against them until one drops out.
    """
    size, step = 0, work[len(x)]
    for i in range(len(x)):
        if x[i] != 0:
            support[size] = i
            for b in range(size + 1):
                total = gram[i, support[b]]
                for c in range(b):
                    total -= work[size, c] * work[b, c]
                if b < size:
                    work[size, b] = total / work[b, b]
                else:
                    work[size, b] = math.sqrt(max(total + l2[i], 1e-11 * gram[i, i]))
            total = pull[i] - math.copysign(l1[i], x[i]) - l2[i] * x[i]
            for c in range(size):
                total -= work[size, c] * step[c]
            step[size] = total / work[size, size]
            size += 1
    length, first = 1.0, -1
    for back in range(size):
        a = size - 1 - back
        step[a] /= work[a, a]
        for c in range(a):
            step[c] -= work[a, c] * step[a]
        if -step[a] / x[support[a]] * length > 1:
            length, first = -x[support[a]] / step[a], a
    for a in range(size):
        x[support[a]] = 0.0 if a == first else x[support[a]] + length * step[a]
    return first >= 0


@helper
def _refresh(gram: Array, x: Array, pull: Array) -> None:
    count = len(x)
    for j in range(count):
        pull[j] = gram[count, j]
    for i in range(count):
        if x[i] != 0:
            for j in range(count):
                pull[j] -= x[i] * gram[i, j]


@helper
def _relative_gap(
    gram: Array, norms: Array, l1: Array, l2: Array, positive: bool, x: Array, pull: Array
) -> tuple[float, float]:
    """The duality gap over the objective, with every rounding error against us; and those errors' part.

    The dual point is the residual: as it is, or scaled so that the L1 part alone allows it.
    """
    count = len(x)
    reach, squares, penalty = norms[count], gram[count, count], 0.0
    for i in range(count):
        reach += norms[i] * abs(x[i])
        squares -= x[i] * (gram[count, i] + pull[i])
        penalty += abs(x[i]) * (l1[i] + l2[i] * abs(x[i]) / 2)
    noise, scale, aligned, conjugate = ROUNDING * reach, 1.0, 0.0, 0.0
    for i in range(count):
        most = (pull[i] if positive else abs(pull[i])) + noise * norms[i]
        aligned += pull[i] * x[i]
        if most > l1[i]:
            scale = min(scale, l1[i] / most)
            conjugate += (most - l1[i]) ** 2 / (2 * l2[i])
    doubt = noise * reach
    scaled = (1 - scale) ** 2 * (squares + doubt) / 2 - scale * aligned
    gap = penalty + min(scaled, conjugate - aligned) + doubt
    objective = max(squares - doubt, 0.0) / 2 + penalty
    return gap / objective, doubt / objective


@kernel
def gram_path(
    gram: Array, norms: Array, l1: Array, l2: Array, positive: bool, tol: float, path: Array, gaps: Array
) -> None:
    """Fill a line of `path`, and its relative duality gap, for each line of the weights `l1` and `l2`.

    `norms` has the size of each column of [A, y] before anything was subtracted from the Gram matrix.
    Passes find the signs. Once they have cost as much as a factorisation, a Newton step follows.
    """
    count = len(gram) - 1
    work, support = np.zeros((count + 3, count)), np.zeros(count, np.int64)
    x, pull = work[count + 1], work[count + 2]
    _refresh(gram, x, pull)
    for point in range(len(path)):
        own_l1, own_l2, credit, gap, fresh = l1[point], l2[point], 0, math.inf, True
        for _ in range(_MOST_PASSES):
            gap, doubt = _relative_gap(gram, norms, own_l1, own_l2, positive, x, pull)
            finished = gap <= tol or (doubt > tol and gap <= 100 * doubt)
            if finished and fresh:
                break
            fresh, gap = finished, math.inf
            if not finished:
                size = _pass(gram, own_l1, own_l2, positive, x, pull)
                credit += count
                fresh = 2 * credit >= size * size
                if fresh and not _newton(gram, own_l1, own_l2, x, pull, work, support):
                    credit = 0
            if fresh:
                _refresh(gram, x, pull)
        gaps[point] = gap
        for i in range(count):
            path[point, i] = x[i]
