"""The one loop that every method runs in. Limits and the stopping rule live only here."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..errors import InputError
from ..methods.base import Budget, Stepper
from ..problem.base import Certificate, Problem, State
from ..results.result import Record
from .settings import Settings

#: A change of the objective by this share may be rounding.
_FLAT = 1e-14


@dataclass
class Solver:
    """One rank's problem, method and state."""

    problem: Problem
    stepper: Stepper
    state: State
    _certificate: Certificate | None = None

    @property
    def certificate(self) -> Certificate:
        """Of the present state. The first use after a change is a collective call."""
        if self._certificate is None:
            certificate = self.problem.certify(self.state)
            if not math.isfinite(certificate.objective) or math.isnan(certificate.error):
                raise InputError(
                    f"the objective is {certificate.objective} and the gap {certificate.gap} in round "
                    f"{self.state.rounds}: rescale very large inputs, or check your own loss or penalty"
                )
            self._certificate = certificate
        return self._certificate

    def best(self) -> tuple[State, Certificate]:
        """Collective. The best point of a run that is cut short. The run itself stays where it is."""
        present, earlier = self.certificate, self.stepper.best_before(self.state)
        if earlier is not None and (other := self.problem.certify(earlier)).objective < present.objective:
            return earlier, other
        return self.state, present

    def restart(self, state: State) -> None:
        """Go on from another state, or from this one after the problem has changed."""
        self.state, self._certificate = replace(state), None

    def step(self, budget: Budget) -> None:
        certificate, self._certificate = self.certificate, None
        self.problem.prepare_step(self.state, certificate)
        self.stepper.advance(self.state, certificate, budget)
        self.state.steps += 1


@dataclass(frozen=True)
class Watch:
    """How the caller follows a run on one rank."""

    #: Gets each record, and stops the run by returning True. It must not communicate.
    observe: Callable[[Record], object] = lambda record: None
    #: Whether this rank has been asked to stop. It is polled inside steps too.
    interrupted: Callable[[], bool] = lambda: False
    #: Called on all ranks after each record, with the reason for stopping, if any. It may communicate.
    between_steps: Callable[[Solver, str | None], None] = lambda solver, reason: None


@dataclass
class _Stall:
    """Notices when the objective, the error and the dual value have all set no record for a long time.

    In the dual, only the last of them improves steadily.
    """

    best: list[float] = field(default_factory=lambda: [math.inf] * 3)
    seen: int = 0
    last_gain: int = 0

    def update(self, certificate: Certificate) -> bool:
        self.seen += 1
        minus_dual = math.inf if certificate.gap is None else certificate.gap - certificate.objective
        for index, value in enumerate((certificate.objective, certificate.error, minus_dual)):
            if value + 1e-15 * abs(value) < self.best[index]:
                self.best[index], self.last_gain = value, self.seen
        return self.seen - self.last_gain > 100 + self.last_gain // 2


def _converged(certificate: Certificate, history: list[Record], tol: float) -> bool:
    """Without a gap, the objective must have settled too: in a narrow valley short steps prove little."""
    if certificate.gap is not None or not 0 < certificate.error <= tol:
        return certificate.error <= tol
    fall = history[-2].objective - certificate.objective if len(history) > 1 else math.inf
    return fall <= tol * max(abs(certificate.objective), tol * abs(history[0].objective))


def _only_rounding_is_left(solver: Solver, history: list[Record], tol: float) -> bool:
    """Collective. A penalty lost in the gradient's rounding error keeps the gap open at the optimum."""
    now = history[-1]
    settled = len(history) > 2 and history[-3].objective - now.objective <= _FLAT * abs(now.objective)
    return settled and tol >= _FLAT and solver.problem.is_stationary(solver.state, solver.certificate)


def drive(solver: Solver, settings: Settings, started: float, watch: Watch) -> tuple[str, list[Record]]:
    """Step until there is a reason to stop, and return it with the history.

    The ranks branch on reduced values alone. Otherwise they would part ways and hang.
    """
    comm, history, stall = solver.problem.placement.comm, list[Record](), _Stall()
    limit = solver.stepper.round_limit if settings.max_rounds is None else settings.max_rounds
    deadline = math.inf if settings.max_seconds is None else started + settings.max_seconds

    def expired() -> bool:
        return time.perf_counter() >= deadline or watch.interrupted()

    counted, rounds = comm.exchanges, solver.state.rounds
    while True:
        certificate, state, now = solver.certificate, solver.state, time.perf_counter()
        if history and solver.stepper.counts_exchanges:
            state.rounds = rounds = max(state.rounds, min(limit, rounds + comm.exchanges - counted))
            counted = comm.exchanges
        history.append(
            Record(
                state.rounds,
                state.epochs,
                now - started,
                certificate.objective,
                certificate.gap,
                certificate.nonzeros,
            )
        )
        answer, failure = None, None
        try:
            answer = watch.observe(history[-1])
        except Exception as error:
            failure = error
        converged = settings.tol > 0 and _converged(certificate, history, settings.tol)
        reasons = {
            "failed": failure is not None,
            "converged": converged or _only_rounding_is_left(solver, history, settings.tol),
            "interrupted": watch.interrupted(),
            "callback": isinstance(answer, bool | np.bool_) and bool(answer),
            "max_rounds": state.rounds >= limit,
            "max_seconds": now >= deadline,
            "stalled": stall.update(certificate) and settings.tol > 0,
        }
        reason = next(
            (name for name, vote in zip(reasons, comm.max(*reasons.values()), strict=True) if vote), None
        )
        if reason == "failed":
            with comm.together():
                if failure is not None:
                    raise failure
        before = comm.exchanges
        watch.between_steps(solver, reason)
        counted += comm.exchanges - before  # a checkpoint is no part of the method
        if reason is not None:
            return reason, history
        solver.step(Budget(limit - state.rounds, settings.tol, expired))
