"""The Newton core as a `Solver`, for single fits and whole paths."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ...kernels.newton import loop
from ...kernels.newton.state import CONTINUE, FIELDS, OUTGROWN, POINT, WORK
from ...problem.base import GRADIENT_NOISE, Accuracy, Coefficients, Counters, far_worse
from ...problem.family import Family
from ...problem.losses import bound_of, traits_of
from ...problem.penalties import L2, AnyPenalty
from ...util.arrays import Array, some
from ..base import Budget, Passed, Solver
from . import core, least_norm, row_space
from .coordinates import Coordinates
from .costs import CAPACITY, Shape
from .null_model import NullModel, fit_intercept
from .penalty import Weights, is_ridge, takes
from .serving import Server
from .sums import CompiledSums, Task, TorchSums

#: In a result's details.
NAME = "Newton"
#: It comes back to Python after about so many nanoseconds, for the clock, progress and signals.
_SLICE = 5e7
#: And after so many steps of one fit, for the driver to see whether it has stalled.
_STEPS = 40

_RIDGE = Family(L2(1.0))

#: Gives a solver for any problem, at this one's point.
General = Callable[["NewtonSolver"], Solver]


class _Report(NamedTuple):
    """The fields of rank 0's core that all ranks act on."""

    objective: float
    gap: float
    error: float
    nonzeros: float
    largest_step: float
    steps: float
    rounds: float
    epochs: float
    work: float


_reported = attrgetter(*_Report._fields)


@dataclass(frozen=True)
class Answers:
    """Consecutive fits of a path that have all converged. The coefficients have a first axis for the fits."""

    coefficients: Coefficients
    #: The fields of `Passed` for every step of every fit, and where each fit's steps end.
    history: Array
    ends: Array


class NewtonSolver(Solver):
    """For the primal problem on one rank, or on several that split the rows."""

    orientation, round_limit = "primal", 1_000_000
    _family: tuple[Family, float] | None = None
    _strength, _steps_taken = math.nan, 0
    #: Whether the rows were last evaluated at the null model, and x is still there.
    _at_null = True
    #: The records of the fit that `follow` has left half done, if it has.
    _unfinished: Array | None = None
    #: Whether the support has no room in the working set, or its Hessian costs too much.
    _outgrown = False

    def __init__(
        self, task: Task, server: Server, null: NullModel, points: int, smooth: bool, general: General
    ) -> None:
        self.task, self._server, self._null, self._points, self._general = task, server, null, points, general
        self.backend, self.placement, self.outputs = task.backend, task.data.placement, task.outputs
        self.state, self._passed, self.counts_exchanges = Counters(), list[Passed](), self.placement.ranks > 1
        self.coordinates = Coordinates(task, server.sums, null)
        problem = core.new_problem(task, server.sums, null)
        entries = problem.entries - problem.height * task.intercept
        capacity = len(null.x) if smooth else min(len(null.x), CAPACITY)
        self._shape = Shape(
            problem.height, len(server.sums.means), entries, problem.outputs, 1, bool(problem.softmax)
        )
        server.sums.make_room(min(capacity, CAPACITY))
        self._core = n = core.new_core(problem, capacity)
        n.gradient[:], n.totals[:] = null.gradient, null.totals
        n.usual_curvature, n.hessian_limit = null.curvature, self._shape.hessian_limit(points)

    @classmethod
    def of(cls, task: Task, points: int, family: Family, general: General) -> "NewtonSolver | None":
        """Collective. For about so many fits; or None, if the numbers are beyond it."""
        in_torch = task.data.placement.anywhere(not (task.backend.compiled and traits_of(task.loss).built_in))
        sums = TorchSums(task) if in_torch else CompiledSums(task)
        server = Server(sums, task.data.placement, task.outputs or 1, task.intercept)
        if (null := NullModel.of(task, sums.total_weight, server.evaluate)) is None:
            return None
        if some(lost := sums.squares < 1e-280):  # a column may be too small to square
            lost &= abs(sums.means) < 1e-140
            if some(null.gradient.reshape(len(lost) + 1, -1)[:-1][lost]):
                return None
        return cls(task, server, null, points, is_ridge(family), general)

    @property
    def penalty(self) -> AnyPenalty:
        assert self._family is not None
        return self._family[0].at(self._strength, self._family[1])

    def set_strength(self, family: Family, strength: float, share: float) -> None:
        same = self._family is not None and self._family[0] is family and self._family[1] == share
        if same and self._unfinished is not None and strength == self._strength:
            return
        x = None if same else self._null.x if self._family is None else self._point()
        self._family, self._strength, outputs = (family, share), strength, self.outputs or 1
        if x is None:
            self._begin_fit()
        elif takes(family, outputs):
            self._weights = Weights.of(
                family, share, self.task.data.positions, self._server.sums.scales, outputs
            )
            self._gaps, self._is_ridge = dict[bool, bool](), is_ridge(family)
            core.set_penalty(self._core, self._weights)
            self._restart(x)
        else:
            self._outgrown = True

    def start(self, x0: Array | None, intercept: Any = None) -> None:
        self.state = Counters()
        if not self._at_null:
            self._restart(self._null.x)
        if x0 is not None:
            usual = self._report.objective
            (x,) = self._server.told(lambda: [self.coordinates.of(x0, intercept)])
            self._restart(x, fits_intercept=intercept is None)
            steep = bound_of(self.task.loss) == math.inf or traits_of(self.task.loss).joint
            now = self._report.objective
            if not math.isfinite(now) or (steep and far_worse(now, usual)):
                self._restart(self._null.x)

    def judge_support(self) -> None:
        """For a single fit from the null model: give up now, if its violators foretell a costly Hessian."""
        n = self._core
        if self._weights.sparse and not n.working.takes_all:
            violates = abs(self._null.gradient) > np.add.reduce(n.penalty.weights.reshape(-1, len(n.x))[::2])
            entries = n.problem.lengths[np.nonzero(violates.reshape(-1, n.problem.outputs).any(1))].sum()
            costly = self._shape.expected_hessian(int(violates.sum()), entries) > n.hessian_limit
            self._outgrown |= self.placement.anywhere(costly and not self.placement.rank)

    def start_in_row_space(self, tol: float) -> None:
        """For a single fit, where that is the quicker way."""
        task, weights = self.task, self._weights
        if not (
            self._core.model.is_diagonal
            and self._server.is_alone
            and self._shape.is_wide()
            and self._strength
        ):
            return

        def solve(small: Task) -> Coefficients:
            solver = NewtonSolver.of(small, 1, _RIDGE, self._general)
            assert solver is not None
            solver.set_strength(_RIDGE, 1.0, 1.0)
            for _ in range(_STEPS):
                if solver.certificate.error > tol / 2 and not solver._outgrown:
                    solver.step(Budget(self.round_limit, tol / 2, steps=_STEPS))
            return solver.coefficients()

        l2 = (self._strength * weights.slopes[1] + weights.constants[1])[: self._core.problem.intercepts]
        self.start(*row_space.start(task, l2[:: self.outputs or 1], solve))

    def _restart(self, x: Array, fits_intercept: bool = False) -> None:
        """At the allowed point nearest to x, with no Hessian."""
        n, null, weights, first = self._core, self._null, self._weights, self._core.problem.intercepts
        if weights.boxed:
            x = np.append(np.clip(x[:first], *weights.bounds[:, :first]), x[first:])
        if n.problem.softmax:  # it cannot see what the intercepts share, and an absent class's has no optimum
            held = null.class_weights == 0
            held[null.class_weights.argmax()] = True
            weights.bounds[:, first:][:, held] = x[first:][held]
        if fits_intercept and self.task.intercept and not self.outputs:
            fit_intercept(self.task, self._server.evaluate, x)
        self._at_null = self._at_null and (x is null.x or (x == null.x).all())
        if not self._at_null:
            n.totals[:], n.gradient[:] = self._server.evaluate(x, True)
        n.x[:], n.error, n.floor = x, math.inf, 0.0
        dense, n.model.is_diagonal = not weights.sparse and len(x) <= n.working.capacity, 0
        n.working.takes_all = dense or self._shape.takes_all(bool(n.problem.quadratic), self._points)
        diagonal = dense and self._is_ridge and self._shape.begins_diagonal(bool(n.problem.quadratic))
        # The shortest solution needs the Hessian, unless the steps stay in the span of the rows.
        if diagonal and (
            n.problem.width > n.problem.height or not least_norm.applies(n, weights, self._strength)
        ):
            core.begin_with_diagonal(n, weights)
        n.wasted, n.model.pair_count, n.stride = 0.0, 0, 1
        n.samples = (
            self._points == 1 and isinstance(self._server.sums, CompiledSums) and weights.group_of is None
        )
        self._outgrown = self.placement.anywhere(not (self.placement.rank or loop.restart(n)))
        self._begin_fit()

    def _has_gap(self, strength: float) -> bool:
        if (strength > 0) not in self._gaps:
            known, count = traits_of(self.task.loss).has_conjugate, self._core.problem.intercepts
            self._gaps[strength > 0] = known and self._weights.has_gap(strength, count)
        return self._gaps[strength > 0]

    def _begin_fit(self) -> None:
        n, self._unfinished, self._steps_taken = self._core, None, 0
        n.penalty.has_gap, n.point, n.round_limit = self._has_gap(self._strength), 0, self.round_limit
        if not (n.penalty.has_gap or n.usual_step) and bound_of(self.task.loss) < math.inf:
            norms = n.problem.norms[: n.problem.intercepts]
            n.usual_step = (abs(self._null.gradient[: len(norms)])[norms > 0] / norms[norms > 0]).max(
                initial=0
            )
        if not self.placement.rank:
            n.log.record_count = 0
            loop.begin_fit(n, self._strength)
        self._report = _Report(*self._server.numbers(lambda: _reported(n)))

    def _point(self) -> Array:
        """Rank 0's x."""
        x = self._core.x
        if self.placement.ranks == 1:
            return x.copy()
        (places, values), found = self._server.told(lambda: [x.nonzero()[0], x[x != 0]]), np.zeros(len(x))
        found[places] = values
        return found

    def _run(self) -> tuple[int, list[Array]]:
        """One slice. Returns why it ended, and the log's records, answer ends, coordinates and values.

        The core has no clock, so each record's time is placed between the slice's two ends by its work.
        """
        n = self._core
        log = self._core.log
        began = time.perf_counter()
        work = self._report.work
        self._at_null = False
        status = self._server.run(n, work + _SLICE)
        self._outgrown = status == OUTGROWN
        self._report = _Report(*self._server.numbers(lambda: _reported(n)))
        lengths = FIELDS * log.record_count, log.answer_count, log.entry_count, log.entry_count
        vectors = log.records, log.answer_ends, log.coordinates, log.values
        records, *answers = self._server.told(
            lambda: [v[:end] for v, end in zip(vectors, lengths, strict=True)]
        )
        log.record_count = log.answer_count = log.entry_count = 0
        records = records.reshape(-1, FIELDS).copy()
        pace = (time.perf_counter() - began) / (self._report.work - work)
        records[:, WORK] = records[:, WORK] * pace + (began - work * pace)
        return status, [records, *answers]

    def successor(self) -> Solver:
        return self._general(self) if self._outgrown else self

    @property
    def certificate(self) -> Accuracy:
        report = self._report
        gap = report.gap if self._core.penalty.has_gap else None
        return Accuracy(report.objective, gap, int(report.nonzeros), report.error)

    def step(self, budget: Budget) -> None:
        n, state, before, has_gap = self._core, self.state, self._report, self._core.penalty.has_gap
        steps = min(budget.steps, _STEPS // 4 if before.steps else _STEPS) if has_gap else 1
        n.step_least = int(before.steps) + 1
        n.step_limit = int(before.steps) + steps
        each = 1 + self.counts_exchanges
        n.tol, n.follows_path, n.point_count, n.log.record_count = budget.tol, 0, 1, 0
        n.round_limit = int(before.rounds) - (-budget.rounds // each)
        self._unfinished = None
        status = CONTINUE
        records = list[list[float]]()
        while status == CONTINUE:
            status, (found, *_) = self._run()
            records, n.step_limit = records + found.tolist(), 0
            if status == CONTINUE and self.placement.anywhere(budget.expired()):
                n.round_limit = 0
        first, epochs, now = state.rounds - each * before.rounds, state.epochs - before.epochs, self._report
        self._passed = [
            Passed(
                int(first + each * rounds),
                epochs + read,
                clock,
                objective,
                gap if has_gap else None,
                int(nonzeros),
            )
            for _, rounds, read, clock, objective, gap, nonzeros in records[:-1]
        ]
        state.steps, state.epochs = state.steps + len(records), epochs + now.epochs
        state.rounds += min(each * int(now.rounds - before.rounds), budget.rounds)
        if not (before.steps or self._outgrown) and least_norm.applies(n, self._weights, self._strength):
            x, changed = self._server.told(lambda: least_norm.shortest(n, self._server.sums.scales))
            if changed[0]:
                self._restart(x)
                n.steps = len(records)
                self._report = self._report._replace(steps=len(records))
        self._steps_taken = int(self._report.steps)

    def passed(self) -> list[Passed]:
        passed, self._passed = self._passed, []
        return passed

    def follow(self, strengths: Array, tol: float, steps: int | None, rounds: int | None) -> Answers | None:
        """Fit the present strength, which is the first, and some more, each within so many steps and rounds.

        None says that the first is for the driver to finish: it has no gap, or has not simply converged.
        """
        n, each, limit = self._core, 1 + self.counts_exchanges, self.round_limit if rounds is None else rounds
        count = len(strengths) if (weakest := strengths.min()) else int(strengths.argmin())
        if not (count and tol and self._has_gap(1.0)) or least_norm.applies(n, self._weights, weakest):
            return None
        n.strengths, n.point, n.point_count, n.tol, n.follows_path = strengths.copy(), 0, count, tol, 1
        n.step_least = 0
        n.step_limit = _STEPS if steps is None else min(steps, _STEPS)
        n.round_limit = limit // each
        status, (records, ends, coordinates, values) = self._run()
        parts = [records] if self._unfinished is None else [self._unfinished, records]
        while status == CONTINUE and not len(ends):
            status, (records, ends, coordinates, values) = self._run()
            parts.append(records)
        done, report, history = len(ends), self._report, np.concatenate(parts)
        cuts = history[:, POINT].searchsorted(np.arange(done + 1))
        history[:, POINT], self._strength = 0, float(strengths[min(done, count - 1)])
        self._unfinished, self._steps_taken, self.state = None, max(int(report.steps), done > 0), Counters()
        if done < count:
            self._unfinished = history[cuts[-1] :]
            self.state = Counters(
                steps=int(report.steps), rounds=min(each * int(report.rounds), limit), epochs=report.epochs
            )
        if not done:
            return None
        history = history[: cuts[-1], POINT + 1 :]
        history[:, 0] *= each
        used, x = self.coordinates.of_answers(ends, coordinates[: ends[-1]], values[: ends[-1]])
        return Answers(
            self.coordinates.coefficients(used, x, self._weights, self._strength), history, cuts[1:]
        )

    def coefficients(self) -> Coefficients:
        x = self._point().reshape(-1, self.outputs or 1)
        kept: Any = x.any(1) if self.outputs else x[:, 0] != 0
        kept[-1] = True
        return self.coordinates.coefficients(kept.nonzero()[0][:-1], x[kept], self._weights, self._strength)

    def is_stationary(self) -> bool:
        size = math.sqrt(self._null.raw_size) + (abs(self._core.x) * self._core.problem.norms).max()
        return not self.placement.anywhere(
            not self.placement.rank and self._report.largest_step > GRADIENT_NOISE * size
        )

    def entry_strength(self) -> float:
        return self._server.numbers(
            lambda: [self._weights.entry_strength(self._core.x, self._core.gradient)]
        )[0]

    def curvature_trace(self) -> float:
        l2, norms = self._weights.slopes[1], self._core.problem.norms
        return self.placement.largest((norms[l2 > 0] ** 2 / l2[l2 > 0]).sum())[0]

    def unbounded_columns(self) -> list[int] | None:
        if self._core.penalty.has_gap or not traits_of(self.task.loss).never_zero:
            return None
        return self._general(self).unbounded_columns()

    def details(self) -> dict[str, Any]:
        return {"inner_solvers": {NAME: self._steps_taken} if self._steps_taken else {}}
