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
from . import conjugate, descents
from .model import Aim, JointModel

#: Conjugate gradients round their products to float32 from this many multiplications on, for so many steps.
_LARGE, _ROUGH_STEPS = 2**22, 20


class JointStepper(Stepper):
    round_limit = 1_000_000
    counts_exchanges = True

    def __init__(self, problem: Joint, seed: int) -> None:
        self.problem, self.seed, self.used = problem, seed, Counter[str]()
        placement = problem.placement
        self._height, self._width, self._entries = placement.sum_over_both(
            (placement.owned_mask.sum(), 0), (0, problem.matrix.width), (problem.matrix.nnz, 0)
        )
        self._sigma = 1.0
        #: All columns for conjugate gradients, the type of their products, and the steps in a row with them.
        self._kept: tuple[torch.dtype, Lines] | None = None
        self._streak, self._penalty = 0, problem.term

    def advance(self, state: State, certificate: Certificate, budget: Budget) -> None:
        assert isinstance(state, JointState) and certificate.active is not None
        problem, columns = self.problem, certificate.active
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
        shift = model.shift(product - state.product) if problem.centred else torch.zeros_like(state.intercept)
        length = 1.0
        if not problem.quadratic:
            new = product + (state.intercept + shift)[:, None]
            length = self._step_length(model, x, z, new, certificate.objective)
            floor = state.newton_floor / 10 if length == 1 else 10 * state.newton_floor / max(length, 1e-3)
            state.newton_floor = min(max(floor, 1e-12), 1.0)
        if length < 1:
            x = model.term.project(torch.lerp(origin, x, length).view(-1)).view(x.shape)
            product = torch.lerp(state.product, product, length)
        state.columns, state.x = problem.kept(columns, x)
        state.product, state.intercept = product, state.intercept + length * shift
        self.used[name] += 1
        state.rounds += min(rounds + 1, budget.rounds)
        read = problem.matrix.lengths[to_numpy(columns)].sum() if problem.screens else problem.matrix.nnz
        state.epochs += rounds * problem.placement.sum_over_rows(read)[0] / max(1.0, self._entries)

    def _reduction(self, certificate: Certificate, tol: float) -> float:
        """As much as the run still needs, but no more than this model and these columns are worth."""
        problem, error = self.problem, max(certificate.error, 1e-300)
        # With a kink, and where there is no gap, the error falls as the step and not as its square.
        order = 1 if problem.smooth_term and certificate.gap is not None else 2
        needed = min((0.3 * tol / error) ** order, 0.1) if error > tol else 0.0
        if problem.quadratic:
            return max(needed, 1e-4 if problem.screens else 1e-10)
        return max(needed, 1e-4, min(0.03, error ** (order / 2)))

    def _minimised(self, model: JointModel, aim: Aim) -> tuple[str, Tensor, int]:
        problem = self.problem
        if problem.smooth_term:
            self._streak, self._penalty = self._streak * (self._penalty is problem.term) + 1, problem.term
            fresh = self._streak <= _ROUGH_STEPS
            if (
                fresh
                and problem.has_gap
                and self._width > 2 * self._height
                and not problem.placement.replicates_columns
            ):
                return "conjugate gradients", *conjugate.by_rows(
                    model, replace(aim, reduction=max(aim.reduction, 1e-6))
                )
            return "conjugate gradients", *conjugate.by_columns(
                replace(model, lines=self._all_columns(fresh)), aim
            )
        separable = problem.joint_term.across is None and problem.term.compiled() is not None
        if problem.placement.ranks == 1 and problem.backend.compiled and separable:
            return "passes", *descents.sequential(model, aim)
        model = replace(model, lines=problem.lines.take(to_numpy(model.columns), reuse=True))
        x, rounds, self._sigma = descents.simultaneous(model, aim, max(1.0, self._sigma / 2))
        return "proximal gradient", x, rounds

    def _all_columns(self, may_round: bool) -> Lines:
        """The model only guides the steps, so float32 will do unless the numbers are extreme."""
        problem, dtype = self.problem, torch.float64
        if may_round and problem.softmax and self._entries * problem.outputs >= _LARGE:
            squares = problem.squares[problem.squares > 0]
            usual = ((squares > 1e-15) & (squares < 1e15)).all() and 1e-9 < problem.rows.total < 1e15
            dtype = torch.float32 if usual else dtype
        if self._kept is None or self._kept[0] != dtype:
            self._kept = dtype, problem.lines.take(to_numpy(problem.every_column), reuse=True).kept(dtype)
        return self._kept[1]

    def _step_length(self, model: JointModel, x: Tensor, old: Tensor, new: Tensor, objective: float) -> float:
        """Halve the move until the objective falls by a share of what its slope promises."""
        problem, rows, length = self.problem, self.problem.rows, 1.0
        before, origin, x = rows.values(old), model.origin.reshape(-1), x.reshape(-1)
        linear, penalty = model.gradient.reshape(-1) @ (x - origin), model.term.change(x, origin)
        slope, penalty = problem.placement.sum_over_columns(linear + penalty, penalty)
        while length:
            # The penalty is convex, so its change is at most this share of the whole move's.
            change = (rows.values(new if length == 1 else old.lerp(new, length)) - before) @ rows.counted
            rise = problem.placement.sum_over_rows(change)[0] + length * penalty
            if rise <= 1e-3 * length * min(slope, 0.0) + 1e-14 * abs(objective):
                break
            length = length / 2 if length > 1e-9 else 0.0
        return length

    def details(self, state: State) -> dict[str, Any]:
        return {"inner_solvers": dict(self.used)}
