"""Starting each fit of a path where the answers before it point."""

import math
from collections import deque
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..fit.driver import Solver
from ..fit.fitting import Fit
from ..problem.base import State
from ..problem.joint import Joint, JointState
from ..problem.terms import nonzero
from . import corrector

#: A parabola through three answers. Kinks, where columns enter, spoil a higher degree.
_ANSWERS = 3


class _Answer(NamedTuple):
    support: Tensor
    values: Tensor
    intercept: Any


class Trend:
    """Between the strengths at which columns enter or leave, the answer is a smooth function of the strength.

    Extrapolating it saves about a Newton step in each fit. Every call is collective.
    """

    def __init__(self, fit: Fit, corrects: bool = False) -> None:
        """`corrects` allows work that the results' rounds and epochs leave out."""
        self._fit, self._strengths = fit, deque[float](maxlen=_ANSWERS)
        self._answers = {id(solver): deque[_Answer](maxlen=_ANSWERS) for solver in fit.solvers}
        self._applies = not fit.dual
        corrects = corrects and corrector.suits(fit)
        self._corrector = corrector.Corrector(fit.solvers[0].problem, fit.settings.tol) if corrects else None

    def note(self, strength: float) -> None:
        """The fit has been solved at this strength."""
        problem = self._fit.solvers[0].problem
        # Without an L1 penalty, several outputs would need three more copies of all K·d coefficients.
        if self._applies and (not isinstance(problem, Joint) or problem.screens):
            self._strengths.append(strength)
            for solver in self._fit.solvers:
                state = solver.state
                if isinstance(state, JointState):
                    answer = _Answer(state.columns, state.x.clone(), state.intercept)
                else:
                    support = nonzero(state.x)
                    answer = _Answer(support, state.x[support], state.intercept)
                self._answers[id(solver)].append(answer)

    def follow(self, strength: float) -> None:
        """Move the fit, whose penalty has this strength already, if that lowers its objective."""
        known = list(self._strengths)
        if len(known) > 1 and all(a > b for a, b in zip(known, [*known[1:], strength], strict=True)):
            shares = [math.prod((strength - b) / (a - b) for b in known if b != a) for a in known]
            if sum(map(abs, shares)) < 10:  # or else the new strength is too far beyond the others
                self._fit.each(lambda solver: self._move(solver, shares))

    def _move(self, solver: Solver, shares: list[float]) -> None:
        problem, state, answers = solver.problem, solver.state, self._answers[id(solver)]
        support, last, _ = answers[-1]
        values, intercept = torch.zeros_like(last), 0.0
        places = torch.full((problem.matrix.width,), -1, dtype=torch.int32, device=last.device)
        places[support] = torch.arange(len(support), dtype=torch.int32, device=last.device)
        for share, answer in zip(shares, answers, strict=True):
            found = places[answer.support]
            values.index_add_(-1, found[found >= 0], answer.values[..., found >= 0], alpha=share)
            intercept += share * answer.intercept
        if not problem.smooth_term:  # a coefficient that reaches 0 stays there
            values *= values * last > 0

        def objective(state: State) -> float:
            return problem.placement.sum_over_both(problem.own_value(state))[0]

        before = objective(state)
        if self._corrector is not None:
            start = problem.term.project(torch.zeros_like(state.x).index_copy_(0, support, values))
            x, intercept = self._corrector.corrected(start, intercept, before)
            support, values = nonzero(x), x[x != 0]
        if objective(moved := problem.moved(state, support, values, intercept)) < before:
            solver.restart(moved)
