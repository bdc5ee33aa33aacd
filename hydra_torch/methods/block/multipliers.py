"""The method of multipliers, for a dual on which passes are slow, as they are when columns differ in size.

A step is a proximal step on α, of length σ·w. That is a smooth problem in the model's coefficients v:

    minimise  Σ l2·v²/2 + Σ_j envelope_j(a_j·v),  whose gradient is  l2·v - Σ_j α_j(v)·a_j

Its pieces are quadratic, so Newton's method with an exact search ends on the right one, whatever the
columns' sizes. As everywhere in the dual, the matrix has a column for each example.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...problem.base import Certificate, State
from ...problem.dual import Dual
from ...problem.losses import traits_of
from ...problem.terms import Elastic, nonzero
from ...util.arrays import to_numpy
from ..base import Budget, Stepper
from .ridge_system import RidgeSystem, Work

#: Passes are slow once an example's curvature, w·‖a‖², is this many times the L2 weight.
_STIFF = 1e4
#: And they have proved slow if so many epochs, or so many steps, gain no digit.
_PATIENT_EPOCHS, _PATIENT_STEPS = 250, 50
#: The rounds after which the passes are looked at again.
_LONGEST_STEP = 500
_NEWTON_STEPS, _SEARCHES = 100, 30


@dataclass
class _Duals:
    """α(v) is `pull`, held to its bounds. It falls by `slope` for each unit of a·v."""

    pull: Tensor
    slope: Tensor
    term: Elastic

    def at(self, change: Tensor | None = None, length: float = 0.0) -> tuple[Tensor, Tensor]:
        """α and its second derivatives, after a·v has moved by length·change."""
        pull = self.pull if change is None else self.pull.addcmul(self.slope, change, value=-length)
        alpha = self.term.project(pull)
        return alpha, self.slope * (alpha == pull)


class Multipliers(Stepper):
    """Leaves the steps to `passes` for as long as those are quick."""

    counts_exchanges = True

    def __init__(self, problem: Dual, passes: Stepper) -> None:
        self.problem, self.passes, self.round_limit = problem, passes, passes.round_limit
        self.system, self.used = RidgeSystem(problem), 0
        self._state: State | None = None
        #: The error, steps and epochs when the passes last gained a digit; and whether they have given up.
        self._mark, self._slow = (math.inf, 0, 0.0), False
        #: The coefficients and intercept of a step that was cut short.
        self._unfinished: tuple[Tensor, float] | None = None

    def _takes_over(self, state: State, error: float) -> bool:
        problem = self.problem
        if state is not self._state:  # a new start
            self._state, self._unfinished, self._mark = state, None, (math.inf, 0, 0.0)
            self._slow = not traits_of(problem.example_loss).smooth and problem.stiffness() > _STIFF
        if error <= self._mark[0] / 10:
            self._mark = error, state.steps, state.epochs
        elif not self._slow:
            epochs, steps = state.epochs - self._mark[2], state.steps - self._mark[1]
            self._slow = epochs >= _PATIENT_EPOCHS or steps >= _PATIENT_STEPS
        return self._slow

    def advance(self, state: State, certificate: Certificate, budget: Budget) -> None:
        if self._takes_over(state, certificate.error):
            self._step(state, certificate, budget)
        else:
            self.passes.advance(state, certificate, replace(budget, rounds=min(budget.rounds, _LONGEST_STEP)))

    def _step(self, state: State, certificate: Certificate, budget: Budget) -> None:
        problem, placement, best = self.problem, self.problem.placement, state.best
        assert best is not None
        assert isinstance(problem.term, Elastic)
        # Long steps need a start that is close to their end.
        sigma = min(0.5 / math.sqrt(max(certificate.error, 1e-300)), 1e7)
        x, centre = self._unfinished or (best.x, best.intercept)
        v, l2, steps = problem.extended(x), problem.row_penalties(1e-3 / sigma), sigma * problem.w
        g = problem.dual_gradient(v, centre)
        shrink = 1 / (1 + steps * problem.term.l2)
        duals, work = _Duals((state.x - steps * g) * shrink, steps * shrink, problem.term), Work(budget)
        inverse, solved = torch.where(steps > 0, 1 / steps, 0.0), False
        for taken in range(_NEWTON_STEPS + 1):
            alpha, curvatures = duals.at()
            gradient = l2 * v - problem.product(alpha)
            # Twice the gap's part that lies between v and α, and about twice what the dual gains.
            apart, gain, expired = placement.sum_over_both(
                (placement.counted(1 / l2) @ gradient.square(), 0),
                (0, (alpha - state.x).square() @ inverse),
                (budget.expired(), 0),
            )
            solved = taken > 0 and apart <= 0.1 * max(gain, budget.tol * certificate.objective)
            if solved or taken == _NEWTON_STEPS or (taken and (expired or work.rounds >= budget.rounds)):
                break
            free = nonzero(curvatures)
            block = problem.matrix.take(to_numpy(free), reuse=True)
            direction = self.system.solve(block, curvatures[free], l2, -gradient, work)
            change = problem.matrix.gradient(direction)
            length, fall = self._search(duals, change, direction, l2, gradient, work)
            v.add_(direction, alpha=length)
            duals.pull.addcmul_(duals.slope, change, value=-length)
            work.rounds, work.entries = work.rounds + 2, work.entries + 2 * problem.matrix.nnz
            if fall <= 1e-24 * certificate.objective:  # all that is left is rounding
                alpha, solved = duals.at()[0], True
                break
        x, intercept = problem.parted(v, centre)
        problem.offer(state, x, intercept)
        self._unfinished = None if solved else (x, intercept)
        if solved:
            state.x, state.product, state.intercept = alpha, problem.product(alpha), intercept
        state.rounds += min(work.rounds, budget.rounds)
        state.epochs += placement.sum_over_columns(work.entries)[0] / max(1.0, self.system.entries)
        self.used += 1

    def _search(
        self, duals: _Duals, change: Tensor, direction: Tensor, l2: Tensor, g: Tensor, work: Work
    ) -> tuple[float, float]:
        """The length at which the slope vanishes, and minus the first slope. Both are reduced."""
        placement, start = self.problem.placement, duals.at()[0]
        counted, squares = placement.counted(direction), change.square()
        first, stiffness = placement.sum_over_rows(counted @ g, counted @ (l2 * direction))
        low, high, length = 0.0, math.inf, 1.0
        for _ in range(_SEARCHES * (first < 0)):
            alpha, curvatures = duals.at(change, length)
            slope, bend = placement.sum_over_columns((start - alpha) @ change, curvatures @ squares)
            slope, work.rounds = slope + first + length * stiffness, work.rounds + 1
            if abs(slope) <= 1e-2 * -first:
                return length, -first
            low, high = (length, high) if slope < 0 else (low, length)
            length -= slope / (bend + stiffness)
            if not low < length < high:
                length = math.sqrt(low * high) if low else high / 16
        return low, -first * bool(low)

    def details(self, state: State) -> dict[str, Any]:
        details = self.passes.details(state)
        if self.used:
            details["inner_solvers"] |= {"multipliers": self.used}
        return details
