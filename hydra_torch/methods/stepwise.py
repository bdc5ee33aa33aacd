"""The solver for any problem: a `Stepper` advances its state, and the `Problem` certifies it."""

import math
from collections import deque
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from ..problem.base import Certificate, Coefficients, Problem, State
from ..problem.family import Family
from ..problem.joint import Joint, JointState
from ..problem.terms import nonzero
from ..problem.unbounded import unbounded_columns
from ..util.arrays import Array
from .base import Budget, Solver, Stepper
from .newton import ANSWERS, lagrange_weights


class _Answer(NamedTuple):
    strength: float
    support: Tensor
    values: Tensor
    intercept: Any


class StepwiseSolver(Solver):
    state: State

    def __init__(self, problem: Problem, stepper: Stepper, state: State) -> None:
        self.problem, self.stepper, self.state, self.backend = problem, stepper, state, problem.backend
        self.placement = problem.placement
        self.orientation = problem.orientation
        self.outputs = problem.outputs
        self.round_limit, self.counts_exchanges = stepper.round_limit, stepper.counts_exchanges
        self._certificate: Certificate | None = None
        #: On a path: its family and present strength, and the answers before that, newest first.
        self._on_path: tuple[Family, float] | None = None
        self._answers = deque[_Answer](maxlen=ANSWERS)

    @property
    def certificate(self) -> Certificate:
        """The first use after a change is a collective call."""
        if self._certificate is None:
            certificate = self.problem.certify(self.state)
            if not math.isfinite(certificate.objective) or math.isnan(certificate.error):
                raise InputError(
                    f"the objective is {certificate.objective} and the gap {certificate.gap} in round "
                    f"{self.state.rounds}: rescale very large inputs, or check your own loss or penalty"
                )
            self._certificate = certificate
        return self._certificate

    def step(self, budget: Budget) -> None:
        certificate, self._certificate = self.certificate, None
        self.problem.prepare_step(self.state, certificate)
        self.stepper.advance(self.state, certificate, budget)
        self.state.steps += 1

    def is_stationary(self) -> bool:
        return self.problem.is_stationary(self.state, self.certificate)

    def restart(self, state: State) -> None:
        """Go on from another state, or from this one after the problem has changed."""
        self.state, self._certificate = replace(state), None

    def start(self, x0: Array | None, intercept: Any = None) -> None:
        self.restart(self.problem.start(x0, intercept))

    def set_strength(self, family: Family, strength: float, share: float) -> None:
        problem, state, (last_family, last) = self.problem, self.state, self._on_path or (None, 0.0)
        # Without an L1 penalty, several outputs would need three more copies of all K·d coefficients.
        affordable = self.orientation == "primal" and (not isinstance(problem, Joint) or problem.screens)
        if not (affordable and last_family is family and strength < last):
            self._answers.clear()
        elif isinstance(state, JointState):
            self._answers.appendleft(_Answer(last, state.columns, state.x.clone(), state.intercept))
        else:
            support = nonzero(state.x)
            self._answers.appendleft(_Answer(last, support, state.x[support], state.intercept))
        problem.set_penalty(family.at(strength, share))
        self.restart(problem.projected(state))
        self._on_path = family, strength
        if shares := lagrange_weights([answer.strength for answer in self._answers], strength):
            self._extrapolate(shares)

    def _extrapolate(self, shares: list[float]) -> None:
        """Move to this combination of the last answers, if that lowers the objective."""
        problem, (_, support, last, _) = self.problem, self._answers[0]
        values, intercept = torch.zeros_like(last), 0.0
        places = torch.full((problem.matrix.width,), -1, dtype=torch.int32, device=last.device)
        places[support] = torch.arange(len(support), dtype=torch.int32, device=last.device)
        for share, answer in zip(shares, self._answers, strict=True):
            found = places[answer.support]
            values.index_add_(-1, found[found >= 0], answer.values[..., found >= 0], alpha=share)
            intercept += share * answer.intercept
        if not problem.smooth_term:  # a coefficient that reaches 0 stays there
            values *= values * last > 0
        before = problem.own_value(self.state)
        moved = problem.moved(self.state, support, values, intercept)
        old, new = self.placement.sum_over_both(before, problem.own_value(moved))
        if new < old:
            self.restart(moved)

    def entry_strength(self) -> float:
        return self.problem.entry_strength(self.state)

    def curvature_trace(self) -> float:
        return self.problem.curvature_trace()

    def coefficients(self) -> Coefficients:
        return self.problem.coefficients(self.state)

    def best(self) -> "StepwiseSolver":
        present, earlier = self.certificate, self.stepper.best_before(self.state)
        if earlier is None:
            return self
        other = StepwiseSolver(self.problem, self.stepper, earlier)
        other._certificate = self.problem.certify(earlier)
        return other if other.certificate.objective < present.objective else self

    def unbounded_columns(self) -> list[int] | None:
        return unbounded_columns(self.problem, self.state)

    def details(self) -> dict[str, Any]:
        return self.stepper.details(self.state)
