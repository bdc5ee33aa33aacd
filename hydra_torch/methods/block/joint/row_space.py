"""Newton's method for wide data with an L2 weight on every column, with no vector of length K·d in a round.

Every point, gradient and direction is t·x₀ + Aᵀa / l2, where x₀ is the start. It is kept as the number t,
the lines a, and its image under A. These give all inner products in the norm of the penalty.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ....kernels.lines import Lines
from ....problem.joint import Curvature, Joint, JointState
from ....problem.terms import Elastic
from .model import Aim, dot, halved, newton_reduction


@dataclass
class _Vector:
    t: float
    a: Tensor
    image: Tensor

    def add(self, other: "_Vector", factor: float) -> "_Vector":
        self.t += factor * other.t
        self.a.add_(other.a, alpha=factor)
        self.image.add_(other.image, alpha=factor)
        return self

    def times(self, factor: float) -> "_Vector":
        return _Vector(factor * self.t, factor * self.a, factor * self.image)


class RowSpace:
    """Every call is collective."""

    def __init__(self, problem: Joint, lines: Lines, state: JointState) -> None:
        assert isinstance(problem.term, Elastic)
        self.problem, self.lines, self.start, self.inverse = problem, lines, state, 1 / problem.term.l2
        self.base = state.product if problem.offset is None else state.product - problem.offset
        self.size = 2 * problem.placement.sum_over_columns(problem.penalty_at(state))[0]
        self.rounds = 0

    def _lifted(self, u: Tensor) -> _Vector:
        """Aᵀu / l2."""
        self.rounds += 1
        return _Vector(0.0, u, self.problem.placement.complete_lines(self.lines.round_trip(self.inverse, u)))

    def _inner(self, v: _Vector, w: _Vector) -> float:
        placement = self.problem.placement
        own = dot(placement.counted(v.a), w.image)
        if self.size:
            own += v.t * dot(placement.counted(w.a), self.base)
        return v.t * w.t * self.size + placement.sum_over_rows(own)[0]

    def minimise(self, objective: float, aim: Aim) -> tuple[Tensor, Tensor]:
        """x and the intercepts, once the gap is about `aim.reduction` times the objective."""
        problem, state, placement = self.problem, self.start, self.problem.placement
        x, intercept = _Vector(1.0, torch.zeros_like(self.base), self.base.clone()), state.intercept
        while not self.rounds or (self.rounds < aim.rounds and not placement.anywhere(aim.expired())):
            product = x.image.clone() if problem.offset is None else x.image + problem.offset
            intercept, u = problem.rows.derivatives(product, intercept)
            g = self._lifted(u * problem.weights).add(x, 1.0)
            violation = self._inner(g, g)
            error = violation / 2 / objective
            if not error > aim.reduction:
                break
            z = problem.rows.scores(product, intercept)
            curvature, needed = problem.rows.curvature(z, 0.0), aim.reduction / error
            reduction = needed if problem.quadratic else newton_reduction(needed / 2, error, 1)
            step, fall = self._newton_step(g, violation, curvature, Aim(reduction, aim.rounds, aim.expired))
            shift = curvature.shift_for(step.image)
            length, rise = self._searched(x, step, z, step.image + shift[:, None], fall, objective)
            x, intercept, objective = x.add(step, length), intercept + length * shift, objective + rise
            if problem.quadratic or not (rise < 0 and objective > 0):
                break
        found = self.lines.kept(torch.float64).gradients(x.a).mul_(self.inverse)
        return found.add_(state.on(problem.every_column), alpha=x.t) if self.size else found, intercept

    def _newton_step(self, g: _Vector, first: float, curvature: Curvature, aim: Aim) -> tuple[_Vector, float]:
        """By conjugate gradients, which use up g. Also the objective's slope along the step."""
        step, direction, placement = g.times(0.0), g.times(-1.0), self.problem.placement
        violation, length, slope = first, first, 0.0
        while True:
            bent = curvature.bent(direction.image)
            own = dot(placement.counted(bent), direction.image)
            bend, expired = placement.sum_over_rows(own, aim.expired())
            if not 0 < (bend := bend + length) < math.inf:
                return step, slope
            share, last = violation / bend, violation
            step, slope = step.add(direction, share), slope - share * violation
            if expired or self.rounds >= aim.rounds:
                return step, slope
            g.add(self._lifted(bent).add(direction, 1.0), share)
            violation = self._inner(g, g)
            if not violation > aim.reduction * first:
                return step, slope
            direction = direction.times(violation / last).add(g, -1.0)
            length = violation + (violation / last) ** 2 * length

    def _searched(
        self, x: _Vector, step: _Vector, z: Tensor, move: Tensor, slope: float, objective: float
    ) -> tuple[float, float]:
        rows, linear, square = self.problem.rows, self._inner(step, x), self._inner(step, step)
        before = rows.values(z)

        def rise(length: float) -> float:
            own = (rows.values(torch.add(z, move, alpha=length)) - before) @ rows.counted
            return rows.placement.sum_over_rows(own)[0] + length * (linear + length * square / 2)

        return halved(rise, slope, objective)
