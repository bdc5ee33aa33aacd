"""A proximal Newton step for all outputs at once, on the columns that the certificate found active."""

from collections import Counter
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ....kernels.lines import Lines
from ....problem.base import Certificate, State
from ....problem.joint import Joint, JointState
from ....util.arrays import to_numpy
from ...base import Budget, Stepper
from ..inner.newton import PATIENCE
from . import descents
from .conjugate import conjugate_gradients
from .model import Aim, JointModel, dot, halved, newton_reduction
from .row_space import RowSpace

#: Conjugate gradients round their products to float32 from this many multiplications on, for so many steps.
_LARGE, _ROUGH_STEPS = 2**22, 20
#: The row space has no preconditioner, and squares the condition number. So it is for a curvature trace up
#: to the first of these, in float32 up to the second, and for errors down to the third.
_TRACE, _ROUGH_TRACE, _FINEST = 1e9, 1e5, 1e-11
#: The most rounds of a step in the row space, after which the run reports and may save itself.
_ROW_ROUNDS = 300


class JointStepper(Stepper):
    round_limit = 1_000_000
    counts_exchanges = True

    def __init__(self, problem: Joint, seed: int) -> None:
        self.problem, self.seed, self.used = problem, seed, Counter[str]()
        placement = problem.placement
        height, width, self._entries = placement.sum_over_both(
            (placement.owned_mask.sum(), 0), (0, problem.matrix.width), (problem.matrix.nnz, 0)
        )
        self._wide = width > 2 * height and not placement.replicates_columns
        self._passes = placement.ranks == 1 and problem.backend.compiled
        self._sigma = 1.0
        #: All columns, for conjugate gradients, and the type of their products.
        self._kept: tuple[torch.dtype, Lines] | None = None
        #: The steps with the present penalty, and whether one in the row space has failed.
        self._streak, self._failed, self._penalty = 0, False, problem.term

    def advance(self, state: State, certificate: Certificate, budget: Budget) -> None:
        assert isinstance(state, JointState)
        problem = self.problem
        if self._penalty is not problem.term:
            self._streak, self._failed, self._penalty = 0, False, problem.term
        self._streak += 1
        step = self._in_row_space if self._suits_row_space(certificate) else self._on_columns
        name, rounds = step(state, certificate, budget)
        self.used[name] += 1
        state.rounds += min(rounds + 1, budget.rounds)
        read = problem.matrix.nnz
        if problem.screens:
            read = problem.matrix.take(to_numpy(certificate.active)).nnz
        state.epochs += rounds * problem.placement.sum_over_rows(read)[0] / max(1.0, self._entries)

    def _suits_row_space(self, certificate: Certificate) -> bool:
        problem = self.problem
        ridge = problem.smooth_term and problem.has_gap and self._wide and not self._failed
        return ridge and certificate.error > 10 * _FINEST and problem.curvature_trace() <= _TRACE

    def _in_row_space(self, state: JointState, certificate: Certificate, budget: Budget) -> tuple[str, int]:
        problem, columns = self.problem, self.problem.every_column
        # From any other start, the first gradient is a difference of large terms.
        rough = not certificate.nonzeros and problem.curvature_trace() <= _ROUGH_TRACE
        space = RowSpace(problem, self._all_columns(rough), state)
        goal = max(0.5 * budget.tol, 1e-9 if rough else _FINEST)
        aim = Aim(goal, max(1, min(budget.rounds - 1, _ROW_ROUNDS)), budget.expired)
        x, intercept = space.minimise(certificate.objective, aim)
        new = JointState(x, problem.product_on(columns, x), intercept, columns=columns)
        self._failed = not problem.placement.sum_over_both(problem.own_value(new))[0] < certificate.objective
        if not self._failed:
            state.x, state.product, state.intercept, state.columns = x, new.product, intercept, columns
        return "conjugate gradients", space.rounds

    def _on_columns(self, state: JointState, certificate: Certificate, budget: Budget) -> tuple[str, int]:
        problem, columns = self.problem, certificate.active
        assert columns is not None
        z, origin = problem.scores(state), state.on(columns)
        curvature = problem.rows.curvature(z, state.newton_floor / problem.outputs)
        model = JointModel(
            problem, columns, problem.lines, origin, certificate.gradient, curvature, self.seed + state.steps
        )
        aim = Aim(
            self._reduction(certificate, budget.tol), max(1, min(budget.rounds - 1, PATIENCE)), budget.expired
        )
        name, x, rounds = self._minimised(model, aim)
        if problem.softmax and not problem.smooth_term:
            x = problem.joint_term.levelled(columns, x)
        if problem.placement.replicates_columns:
            x = problem.backend.tensor(problem.placement.from_leader(to_numpy(x).reshape(-1))).view(x.shape)
        product = problem.product_on(*problem.kept(columns, x))
        length, intercept = 1.0, state.intercept
        if problem.centred:
            intercept = intercept + curvature.shift_for(product - state.product)
        if not problem.quadratic:
            new = problem.rows.scores(product, intercept)
            length = self._step_length(model, x, z, new, certificate.objective)
            floor = state.newton_floor / 10 if length == 1 else 10 * state.newton_floor / max(length, 1e-3)
            state.newton_floor = min(max(floor, 1e-12), 1.0)
        if length < 1:
            x = model.term.project(torch.lerp(origin, x, length).view(-1)).view(x.shape)
            product, intercept = state.product.lerp(product, length), state.intercept.lerp(intercept, length)
        state.columns, state.x = problem.kept(columns, x)
        state.product, state.intercept = product, intercept
        return name, rounds

    def _reduction(self, certificate: Certificate, tol: float) -> float:
        """As much as the run still needs, but no more than this model and these columns are worth."""
        problem, error = self.problem, max(certificate.error, 1e-300)
        # With a kink, and where there is no gap, the error falls as the step and not as its square.
        order = 1 if problem.smooth_term and certificate.gap is not None else 2
        needed = min((0.3 * tol / error) ** order, 0.1) if error > tol else 0.0
        if problem.quadratic:
            return max(needed, 1e-4 if problem.screens else 1e-10)
        return newton_reduction(needed, error, order)

    def _minimised(self, model: JointModel, aim: Aim) -> tuple[str, Tensor, int]:
        problem = self.problem
        if problem.smooth_term:
            lines = self._all_columns(problem.softmax and self._streak <= _ROUGH_STEPS)
            return "conjugate gradients", *conjugate_gradients(replace(model, lines=lines), aim)
        if self._passes and problem.joint_term.across is None and problem.term.compiled() is not None:
            return "passes", *descents.sequential(model, aim)
        model = replace(model, lines=problem.lines.take(to_numpy(model.columns), reuse=True))
        x, rounds, self._sigma = descents.simultaneous(model, aim, max(1.0, self._sigma / 2))
        return "proximal gradient", x, rounds

    def _all_columns(self, may_round: bool) -> Lines:
        """The model only guides the steps, so float32 will do unless the numbers are extreme."""
        problem, dtype = self.problem, torch.float64
        if may_round and self._entries * problem.outputs >= _LARGE:
            squares = problem.squares[problem.squares > 0]
            usual = ((squares > 1e-15) & (squares < 1e15)).all() and 1e-9 < problem.rows.total < 1e15
            dtype = torch.float32 if usual and problem.softmax else dtype
        if self._kept is None or self._kept[0] != dtype:
            self._kept = dtype, problem.lines.take(to_numpy(problem.every_column), reuse=True).kept(dtype)
        return self._kept[1]

    def _step_length(self, model: JointModel, x: Tensor, old: Tensor, new: Tensor, objective: float) -> float:
        rows, placement = self.problem.rows, self.problem.placement
        before, own = rows.values(old), model.term.change(x.reshape(-1), model.origin.reshape(-1))
        slope, penalty = placement.sum_over_columns(dot(model.gradient, x - model.origin) + own, own)

        def rise(length: float) -> float:
            """The penalty is convex, so its change is at most this share of the whole move's."""
            change = (rows.values(new if length == 1 else old.lerp(new, length)) - before) @ rows.counted
            return placement.sum_over_rows(change)[0] + length * penalty

        return halved(rise, slope, objective)[0]

    def details(self, state: State) -> dict[str, Any]:
        return {"inner_solvers": dict(self.used)}
