"""A family of built-in penalties, in the core's coordinates."""

import math
from dataclasses import dataclass

import numpy as np

from ...problem.family import Family
from ...problem.penalties import NO_PENALTY, StandardPenalty
from ...util.arrays import Array, some


def takes(family: Family, outputs: int) -> bool:
    """A family that it does not take may be wrong: the stepwise solver then says so."""
    shape, fixed = family.shape, family.fixed
    if not isinstance(shape, StandardPenalty):
        return False
    return not _by_columns(shape, fixed, outputs) or not (shape.boxed or fixed.boxed or family.grouped)


def is_sparse(family: Family) -> bool:
    parts = [part for part in (family.shape, family.fixed) if isinstance(part, StandardPenalty)]
    return any(some(part.l1) or some(part.group_weight) or some(part.column_weight) for part in parts)


def is_ridge(family: Family) -> bool:
    return (
        isinstance(family.shape, StandardPenalty)
        and family.shape.is_ridge
        and not is_sparse(family)
        and not family.fixed.boxed
    )


def _by_columns(shape: StandardPenalty, fixed: StandardPenalty, outputs: int) -> bool:
    return outputs > 1 and (some(shape.column_weight) or some(fixed.column_weight))


@dataclass(frozen=True)
class Weights:
    """By coordinate, strength·slopes + constants. The rows are l1, l2, and with groups their weights."""

    slopes: Array
    constants: Array
    #: The lower ones, and the upper.
    bounds: Array
    #: A group has the number of its first coordinate.
    group_of: Array | None = None
    #: Whether any weight holds coefficients at 0, and whether there are bounds.
    sparse: bool = True
    boxed: bool = True

    @classmethod
    def of(
        cls, family: Family, share: float, positions: slice | Array, scales: Array, outputs: int
    ) -> "Weights":
        """`scales` are the columns' standard deviations, which the weights absorb."""
        shape, fixed, width = family.shape, family.fixed, len(scales)
        assert isinstance(shape, StandardPenalty)
        shape, fixed = shape.select(positions), fixed.select(positions)
        by_columns = _by_columns(shape, fixed, outputs)
        rows, shared = 2 + (by_columns or family.grouped), share * scales
        weights, sparse = np.zeros((2, rows, width + 1, outputs)), False
        for side, part in enumerate((shape,) if fixed is NO_PENALTY else (shape, fixed)):
            terms = (
                (0, part.l1, shared),
                (2 * by_columns, part.column_weight, shared),
                (2, part.group_weight, share),
            )
            for row, weight, factor in (*terms, (1, part.l2, shared)):
                if some(weight):
                    weights[side, row, :-1].T[:] += weight * (factor * scales if row == 1 else factor)
                    sparse |= row != 1
        bounds, boxed = np.empty((2, width + 1, outputs)), shape.boxed or fixed.boxed
        bounds[0], bounds[1] = -math.inf, math.inf
        if boxed:
            bounds[0, :-1].T[:] = np.maximum(shape.lower, fixed.lower)
            bounds[1, :-1].T[:] = np.minimum(shape.upper, fixed.upper)
        group_of = _groups(shape.groups, width, outputs) if rows > 2 else None
        return cls(
            weights[0].reshape(rows, -1),
            weights[1].reshape(rows, -1),
            bounds.reshape(2, -1),
            group_of,
            sparse,
            boxed,
        )

    def unpenalised(self, strength: float, count: int) -> Array:
        """Which of the first `count` coordinates have no weight at this strength."""
        weights = self.constants + self.slopes if strength else self.constants
        return np.asarray(np.add.reduce(weights)[:count] == 0)

    def has_gap(self, strength: float, count: int) -> bool:
        free = self.unpenalised(strength, count)
        return not (some(free) and some(free & np.isinf(self.bounds[1, :count] - self.bounds[0, :count])))

    def entry_strength(self, x: Array, g: Array) -> float:
        """As `Problem.entry_strength`, where the loss has the gradient g."""
        g = np.where(np.where(g > 0, x > self.bounds[0], x < self.bounds[1]), abs(g), 0.0)
        holds = self.slopes[0]
        if self.group_of is not None:
            norms, grouped = np.sqrt(np.bincount(self.group_of, g * g))[self.group_of], self.slopes[2] > 0
            g, holds = np.where(grouped, norms, g), np.where(grouped, self.slopes[2], holds)
        return float((g[holds > 0] / holds[holds > 0]).max(initial=0.0))


def _groups(by_column: Array | None, width: int, outputs: int) -> Array:
    """Some columns' coefficients for one output; or, with None, each column's for all outputs."""
    group_of = np.arange((width + 1) * outputs).reshape(-1, outputs)
    if by_column is None:
        group_of[:-1] = group_of[:-1, :1].copy()
    else:
        _, first, inverse = np.unique(by_column, return_index=True, return_inverse=True)
        group_of[:-1] = group_of[first[inverse]]
    return group_of.ravel()
