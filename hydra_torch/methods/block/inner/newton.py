"""The proximal Newton step: model the loss by a quadratic, minimise that, and search along the move."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ....kernels.contract import Quadratic
from ....problem.base import Certificate, State
from ....problem.loss_sum import Predictions
from ....problem.losses import traits_of
from ....problem.terms import Term
from ...base import Budget
from ..working_set import WorkingSet
from .base import InnerSolver, Work

#: The most rounds on one working set.
PATIENCE = 2000
#: Where z is a logarithm, a row that is far on the wrong side has a slope and next to no curvature. Until
#: the run nears its end, the model lets such a row pull its z only so far.
_REACH = 3.0
#: The curvature has hardly changed in a step that gains no more than this share of the objective, and
#: misses the model's forecast by no more than that share.
_SHORT, _SURPRISE = 0.01, 0.08


@dataclass(frozen=True)
class Goal:
    """When to stop, in terms of a pass's weighted squared step."""

    #: Relative to the first pass; and the same while passes are quick, and so cheap to go on with.
    reduction: float
    quick_reduction: float
    #: In absolute terms.
    enough: float
    #: A rise of the model's value that may be noise.
    rounding: float
    #: Whether passes are expected to be slow from the start.
    thorough: bool
    #: The reduction that would end the run, if the model were exact. Passes that cost nothing go on to it.
    final: float = 1.0
    #: Whether some columns may converge far more slowly than the rest, and so repay further visits.
    uneven: bool = True


@dataclass(frozen=True)
class Move:
    """The best point found."""

    x: Tensor
    #: The model's value there, and the change of the intercept that goes with it.
    value: float
    shift: float
    work: Work


class Newton(InnerSolver):
    """Subclasses say how the model is minimised."""

    #: Whether a row without curvature costs it nothing, and all rows may be so. It ends with an overshoot.
    skips_flat_rows = False

    @abstractmethod
    def _solve(self, model: Quadratic, chosen: WorkingSet, goal: Goal, budget: Budget) -> Move:
        """The model's `total` is not summed yet: it only says whether there is an intercept."""

    @property
    def _exact(self) -> bool:
        """Whether the model is the objective itself."""
        return self.problem.quadratic

    def _tried(self, length: float, settled: bool) -> None:
        """Told the share of the move that was taken, and whether it was short and did as the model said."""

    def minimise(self, state: State, chosen: WorkingSet, certificate: Certificate, budget: Budget) -> Work:
        problem, columns, exact, old = self.problem, chosen.columns, self._exact, replace(state)
        origin, term = state.x[columns], problem.term.take(columns)
        # The exchange that makes the product exact again is a round too.
        inner = replace(budget, rounds=max(1, min(budget.rounds - 1, PATIENCE)))
        goal = self._goal(certificate, budget.tol, chosen.left_out, exact)
        move = self._solve(self._model(state, chosen, origin, term, certificate), chosen, goal, inner)
        state.x[columns], state.intercept = move.x, state.intercept + move.shift
        state.product = problem.product(state.x)
        if not exact:
            length, rise = self._step_length(
                problem.predictions(old), state, columns, origin, move, certificate
            )
            # A model that overshoots is drawn towards the curvature bound, where it cannot.
            floor = state.newton_floor / 10 if length == 1 else 10 * state.newton_floor / max(length, 1e-3)
            state.newton_floor = min(max(floor, 1e-30), 1.0)
            if length < 1:
                self.skips_flat_rows = False
                state.x[columns] = term.project(torch.lerp(origin, move.x, length))
                torch.lerp(old.product, state.product, length, out=state.product)
                state.intercept = old.intercept + length * move.shift
            foretold = abs(rise - move.value) <= -_SURPRISE * move.value + goal.rounding
            self._tried(length, length == 1 and foretold and -rise <= _SHORT * abs(certificate.objective))
        return replace(move.work, rounds=move.work.rounds + 1)

    def _model(
        self, state: State, chosen: WorkingSet, origin: Tensor, term: Term, start: Certificate
    ) -> Quadratic:
        problem, weights, diagonal = self.problem, self.problem.weights, None
        if not problem.quadratic:
            least = state.newton_floor * problem.curvature
            traits, reach = traits_of(problem.losses.loss), math.inf
            flat = self.skips_flat_rows and problem.has_gap
            if (traits.never_zero or traits.log_link) and start.active is not None and start.error > 0.01:
                reach = _REACH / min(start.error, 0.5)
            weights = problem.losses.curvatures(problem.predictions(state), least, weights, reach, flat)
        elif not problem.centred:
            diagonal = problem.diagonal[chosen.columns]
        total = 0.0 if problem.centred else math.inf
        return Quadratic(origin, chosen.gradient, weights, total, term, chosen.seed, diagonal)

    def _goal(self, certificate: Certificate, tol: float, left_out: float, exact: bool) -> Goal:
        # With an L1 penalty, and where there is no gap, the error falls as the step and not as its square.
        sparse = certificate.active is not None
        order = 2 if sparse or certificate.gap is None else 1
        needed = min((0.5 * tol / max(certificate.error, 1e-300)) ** order if tol else 0.0, 0.3)
        if certificate.gap is None and certificate.error <= tol:  # see whether the objective has settled
            needed = 0.0
        complete = exact and (self.takes_all_violators or not sparse)
        # Beyond a point, a new model or working set is worth more than further passes.
        worthwhile = 1e-14 if complete and self.takes_all_violators else 1e-3
        return Goal(
            reduction=max(needed, worthwhile),
            quick_reduction=max(needed, 1e-14 if complete else worthwhile),
            enough=0.1 * left_out,
            rounding=1e-13 * abs(certificate.objective),
            thorough=sparse,
            uneven=self.problem.orientation == "primal" or self.setting.ranks > 1,
            final=max(needed / 10, 1e-14 if exact else 1e-6),
        )

    def _step_length(
        self, old: Predictions, state: State, columns: Tensor, origin: Tensor, move: Move, start: Certificate
    ) -> tuple[float, float]:
        """Halve the move until the objective falls by a share of the model's fall. Returns the rise too."""
        problem, term, length = self.problem, self.problem.term.take(columns), 1.0
        while length:
            x = move.x if length == 1 else term.project(torch.lerp(origin, move.x, length))
            change = term.change(x, origin)
            if problem.linear is not None:
                change += problem.linear[columns] @ (x - origin)
            rows = problem.losses.change(old, problem.predictions(state), length)
            rise = problem.placement.sum_over_both((rows, change))[0]
            if rise <= 1e-3 * length * move.value + 1e-14 * abs(start.objective):
                break
            length = length / 2 if length > 1e-9 else 0.0
        return length, rise
