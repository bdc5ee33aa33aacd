"""A Cholesky factor L that gains and loses rows (Golub and Van Loan, Matrix Computations, section 6.5)."""

import math

from ..native import Floats, Ints, Struct, c_function, tail
from .vectors import add_multiple, dot, dots_4x3, triangle

#: A pivot below this share of its diagonal entry may be rounding: its column depends on those before it.
DEPENDENT = 1e-12
#: It is raised this many times above the rounding, whose errors would else grow from row to row.
_RAISED = 100.0
#: New rows are eliminated in panels of so many, which stay in the cache.
_PANEL = 32


class Factor(Struct):
    size: int
    #: A packed lower triangle.
    lower: Floats
    #: For each row: the caller's number for it, its diagonal entry in L·Lᵀ, and 1 over that in L.
    labels: Ints
    diagonal: Floats
    inverses: Floats
    #: Scratch: two numbers for each row, and 12.
    cosines: Floats
    sines: Floats
    tile: Floats


@c_function
def extend(factor: Factor, size: int) -> None:
    """Turn the matrix's rows from `factor.size` to `size`, which stand in their places, into those of L."""
    lower, inverses, tile = factor.lower, factor.inverses, factor.tile
    for panel in range(factor.size, size, _PANEL):
        end = min(panel + _PANEL, size)
        tiled, last = panel - panel % 3 if end - panel > 1 else 0, end - 1
        for j in range(0, tiled, 3):
            p, q, r = tail(lower, triangle(j)), tail(lower, triangle(j + 1)), tail(lower, triangle(j + 2))
            for i in range(panel, end, 4):
                a, b = tail(lower, triangle(i)), tail(lower, triangle(min(i + 1, last)))
                c, d = tail(lower, triangle(min(i + 2, last))), tail(lower, triangle(min(i + 3, last)))
                dots_4x3(a, b, c, d, p, q, r, j, tile)
                for down in range(min(4, end - i)):
                    row, sums = tail(lower, triangle(i + down) + j), tail(tile, 3 * down)
                    row[0] = (row[0] - sums[0]) * inverses[j]
                    row[1] = (row[1] - sums[1] - row[0] * q[j]) * inverses[j + 1]
                    row[2] = (row[2] - sums[2] - row[0] * r[j] - row[1] * r[j + 1]) * inverses[j + 2]
        for j in range(tiled, end):
            p = tail(lower, triangle(j))
            if j >= panel:
                factor.diagonal[j], least, pivot = p[j], DEPENDENT * p[j] + 1e-300, p[j] - dot(p, p, j)
                p[j] = math.sqrt(pivot if pivot > least else _RAISED * max(least, -pivot))
                inverses[j] = 1 / p[j]
            for i in range(max(j + 1, panel), end):
                row = tail(lower, triangle(i))
                row[j] = (row[j] - dot(row, p, j)) * inverses[j]
    factor.size = size


@c_function
def remove(factor: Factor, place: int) -> None:
    """Delete a row and its column. Givens rotations make the rows below it triangular again."""
    lower, cosines, sines = factor.lower, factor.cosines, factor.sines
    factor.size -= 1
    for i in range(place, factor.size):
        old, new = tail(lower, triangle(i + 1)), tail(lower, triangle(i))
        for j in range(place):
            new[j] = old[j]
        carried = old[place]
        for j in range(place, i):
            entry = old[j + 1]
            new[j], carried = cosines[j] * carried + sines[j] * entry, cosines[j] * entry - sines[j] * carried
        new[i] = math.sqrt(carried * carried + old[i + 1] * old[i + 1])
        factor.inverses[i] = 1 / new[i]
        cosines[i], sines[i] = carried / new[i], old[i + 1] / new[i]
        factor.labels[i], factor.diagonal[i] = factor.labels[i + 1], factor.diagonal[i + 1]


@c_function
def solve(factor: Factor, v: Floats, noise: float) -> None:
    """v ← (L·Lᵀ)⁻¹v. A dependent column's part is 0 if all that is asked of it may be rounding.

    `noise` is the rounding error of an entry of v, for a diagonal entry of 1.
    """
    lower, inverses, squares = factor.lower, factor.inverses, 0.0
    for i in range(factor.size):
        row = tail(lower, triangle(i))
        rest, diagonal = v[i] - dot(row, v, i), factor.diagonal[i]
        if row[i] * row[i] > 2 * _RAISED * DEPENDENT * diagonal:
            squares += (rest * inverses[i]) * (rest * inverses[i])
        elif rest * rest <= (noise * noise + 1e-22 * squares) * diagonal:
            rest = 0.0
        v[i] = rest * inverses[i]
    for i in range(factor.size - 1, -1, -1):
        v[i] *= inverses[i]
        add_multiple(v, -v[i], tail(lower, triangle(i)), i)
