"""Choosing and building a rank's solver: the Newton core where it suits, and else the stepwise one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..kernels.backend import Backend
from ..methods import newton
from ..methods.base import Solver
from ..methods.block.method import BlockHydra
from ..methods.stepwise import StepwiseSolver
from ..placement.dataset import Dataset
from ..problem.base import Problem
from ..problem.dual import Dual
from ..problem.family import Family
from ..problem.joint import Joint
from ..problem.losses import traits_of
from ..problem.penalties import AnyPenalty
from ..problem.primal import Primal
from ..util.arrays import Array
from .loading import Extent
from .settings import Settings


@dataclass(frozen=True)
class Builder:
    """One rank's problem, but for its penalty. Every call is collective."""

    data: Dataset
    backend: Backend
    settings: Settings
    extent: Extent
    dual: bool

    def stepwise(self, penalty: AnyPenalty, x0: Array | None = None, intercept: Any = None) -> StepwiseSolver:
        settings, outputs = self.settings, self.extent.outputs
        kind: Callable[..., Problem] = (
            partial(Joint, outputs=outputs) if outputs else Dual if self.dual else Primal
        )
        problem = kind(
            self.data, self.backend, settings.loss, penalty, settings.intercept, settings.standardize
        )
        return StepwiseSolver(
            problem, settings.method._stepper(problem, settings.seed), problem.start(x0, intercept)
        )

    def shape(self) -> newton.Shape | None:
        """Of a problem that the core can take. It needs whole rows."""
        stored, placement = self.data.stored, self.data.placement
        if self.dual or not isinstance(self.settings.method, BlockHydra):
            return None
        if placement.ranks > 1 and not placement.replicates_columns:
            return None
        height, entries, in_torch = placement.sum_over_rows(
            stored.height, stored.nnz, not self.backend.compiled
        )
        shape = newton.Shape(
            height,
            stored.width,
            entries,
            self.extent.outputs or 1,
            placement.ranks,
            traits_of(self.settings.loss).joint,
        )
        return shape.for_kernels(not in_torch, self.settings.loss)

    def best(
        self, family: Family, strength: float, share: float, x0: Array | None, intercept: Any, points: int
    ) -> Solver:
        """For about so many fits with this family, of which the first is at this strength."""
        settings, shape, solver = self.settings, self.shape(), None
        if shape is not None and shape.suits(family, points):
            task = newton.Task(
                self.data,
                self.backend,
                settings.loss,
                settings.intercept,
                settings.standardize,
                self.extent.outputs,
                family.grouped,
            )
            solver = newton.NewtonSolver.of(task, points, family, self._take_over)
        if solver is None:
            return self.stepwise(family.at(strength, share), x0, intercept)
        solver.set_strength(family, strength, share)
        if x0 is not None:
            solver.start(x0, intercept)
        elif points == 1:
            solver.judge_support()
            if (settings.max_rounds, settings.max_seconds) == (None, None) and settings.max_steps != 0:
                solver.start_in_row_space(settings.tol)
        return solver.successor()

    def _take_over(self, core: newton.NewtonSolver) -> Solver:
        own = core.coefficients()
        solver = self.stepwise(core.penalty, own.dense(self.extent.passed), own.intercept)
        solver.state = replace(solver.state, **vars(core.state))
        return solver
