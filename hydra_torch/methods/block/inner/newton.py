"""The proximal Newton step: model the loss by a quadratic, minimise that, and search along the move."""

import math
from abc import abstractmethod
from dataclasses import replace

import torch
from torch import Tensor

from ....kernels.contract import Matrix, Quadratic
from ....problem.base import Certificate, State
from ...base import Budget
from ..working_set import WorkingSet
from .base import InnerSolver, Work
from .subproblem import Goal, Point

#: The most rounds on one working set.
_PATIENCE = 2000


class Newton(InnerSolver):
    """Subclasses say how the model is minimised."""

    @abstractmethod
    def _block(self, model: Quadratic, columns: Tensor) -> Matrix:
        """The matrix that stands for these columns in the model."""

    @abstractmethod
    def _solve(
        self, block: Matrix, model: Quadratic, columns: Tensor, goal: Goal, budget: Budget
    ) -> tuple[Point, int]:
        """The best point found, and the passes taken."""

    @property
    def _exact(self) -> bool:
        """Whether the model is the objective itself."""
        return self.problem.quadratic

    def _overshot(self) -> None:
        """Called when the whole move was too long."""

    def minimise(self, state: State, chosen: WorkingSet, certificate: Certificate, budget: Budget) -> Work:
        problem, columns = self.problem, chosen.columns
        weights, total = self._newton_weights(state)
        diagonal = problem.diagonal[columns] if problem.quadratic and not problem.centred else None
        origin, term = state.x[columns], problem.term.take(columns)
        model = Quadratic(origin, chosen.gradient, weights, total, term, chosen.seed, diagonal)
        block = self._block(model, columns)
        left_out, entries = problem.placement.sum_over_columns(chosen.left_out, block.nnz)
        exact = self._exact
        # The exchange that makes the product exact again is a round too.
        inner = replace(budget, rounds=max(1, min(budget.rounds - 1, _PATIENCE)))
        goal = self._goal(certificate, budget.tol, left_out, exact)
        point, passes = self._solve(block, model, columns, goal, inner)

        old = replace(state)
        self._move(state, columns, model, point)
        if not exact:
            length = self._backtrack(state, old, columns, model, point, certificate.objective)
            # A model that overshoots is drawn towards the curvature bound, where it cannot.
            floor = state.newton_floor / 10 if length == 1 else 10 * state.newton_floor / max(length, 1e-3)
            state.newton_floor = min(max(floor, 1e-30), 1.0)
            if length < 1:
                self._overshot()
        return Work(passes + 1, passes * entries)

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
        )

    def _newton_weights(self, state: State) -> tuple[Tensor, float]:
        """Each row's curvature, and their sum if there is an intercept."""
        problem, loss = self.problem, self.problem.loss
        if problem.quadratic:
            return problem.weights, problem.total_weight
        curvatures = loss.second_derivative(problem.predictions(state), problem.target)
        curvatures = curvatures.clamp_min(state.newton_floor * loss.curvature)
        total = (
            problem.placement.sum_over_rows(problem.counted @ curvatures)[0] if problem.centred else math.inf
        )
        return problem.weights * curvatures, total

    def _move(self, state: State, columns: Tensor, model: Quadratic, point: Point) -> None:
        problem, before = self.problem, state.product
        state.x[columns] = point.x
        state.product = problem.product(state.x)
        if problem.centred:
            drift = (model.weights * problem.placement.owned) @ (state.product - before)
            state.intercept -= problem.placement.sum_over_rows(drift)[0] / model.total

    def _backtrack(
        self, state: State, old: State, columns: Tensor, model: Quadratic, point: Point, objective: float
    ) -> float:
        """Halve the move until the objective falls by a share of the model's fall. Returns its length."""
        problem, placement, new, length = self.problem, self.problem.placement, replace(state), 1.0
        before = problem.loss.value(problem.predictions(old), problem.target)
        while length:
            x = state.x[columns]
            rows = problem.counted @ (problem.loss.value(problem.predictions(state), problem.target) - before)
            change = model.term.change(x, model.origin)
            if problem.linear is not None:
                change += problem.linear[columns] @ (x - model.origin)
            total, wanted = placement.sum_over_both(
                (rows, change), (1e-3 * length * point.value / placement.ranks, 0)
            )
            if total <= wanted + 1e-14 * abs(objective):
                break
            length = length / 2 if length > 1e-9 else 0.0
            state.x[columns] = model.term.project(torch.lerp(model.origin, point.x, length))
            state.product = torch.lerp(old.product, new.product, length)
            state.intercept = old.intercept + length * (new.intercept - old.intercept)
        return length
