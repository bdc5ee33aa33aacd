"""The one loop that every method runs in. Limits and the stopping rule live only here."""

import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..methods.base import Budget, Solver
from ..problem.base import Accuracy
from ..results.result import Record
from .settings import Settings

#: A change of the objective by this share may be rounding.
_FLAT = 1e-14


@dataclass(frozen=True)
class Watch:
    """How the caller follows a run on one rank."""

    #: Gets each record, and stops the run by returning True. It must not communicate.
    observe: Callable[[Record], object] = lambda record: None
    #: Whether this rank has been asked to stop. It is polled inside steps too.
    interrupted: Callable[[], bool] = lambda: False
    #: Called on all ranks after each record, with the reason for stopping, if any. It may communicate.
    between_steps: Callable[[Solver, str | None], None] = lambda solver, reason: None
    #: Whether the solver must come back after every step, and not only now and then.
    each_step: bool = True


@dataclass
class _Stall:
    """Notices when the objective, the error and the dual value have all set no record for a long time.

    In the dual, only the last of them improves steadily.
    """

    best: list[float] = field(default_factory=lambda: [math.inf] * 3)
    seen: int = 0
    last_gain: int = 0

    def update(self, certificate: Accuracy, steps: int = 1) -> bool:
        self.seen += steps
        minus_dual = math.inf if certificate.gap is None else certificate.gap - certificate.objective
        for index, value in enumerate((certificate.objective, certificate.error, minus_dual)):
            if value + 1e-15 * abs(value) < self.best[index]:
                self.best[index], self.last_gain = value, self.seen
        return self.seen - self.last_gain > 100 + self.last_gain // 2


def _converged(certificate: Accuracy, history: list[Record], tol: float) -> bool:
    """Without a gap, the objective must have settled too: in a narrow valley short steps prove little."""
    if certificate.gap is not None or not 0 < certificate.error <= tol:
        return certificate.error <= tol
    fall = history[-2].objective - certificate.objective if len(history) > 1 else math.inf
    return fall <= tol * max(abs(certificate.objective), tol * abs(history[0].objective))


def _only_rounding_is_left(solver: Solver, history: list[Record], tol: float) -> bool:
    """Collective. A penalty lost in the gradient's rounding error keeps the gap open at the optimum."""
    now = history[-1]
    settled = len(history) > 2 and history[-3].objective - now.objective <= _FLAT * abs(now.objective)
    return settled and tol >= _FLAT and solver.is_stationary()


def drive(
    solver: Solver, settings: Settings, started: float, watch: Watch
) -> tuple[Solver, str, list[Record]]:
    """Step until there is a reason to stop. Returns the solver with the point, the reason and the history.

    The ranks branch on reduced values alone. Otherwise they would part ways and hang.
    """
    comm, history, stall = solver.placement.comm, list[Record](), _Stall()
    limit = solver.round_limit if settings.max_rounds is None else settings.max_rounds
    most_steps = sys.maxsize if settings.max_steps is None else settings.max_steps
    deadline = math.inf if settings.max_seconds is None else started + settings.max_seconds

    def expired() -> bool:
        return time.perf_counter() >= deadline or watch.interrupted()

    counted, rounds = comm.exchanges, solver.state.rounds
    while True:
        certificate, state, now = solver.certificate, solver.state, time.perf_counter()
        if history and solver.counts_exchanges:
            state.rounds = rounds = max(state.rounds, min(limit, rounds + comm.exchanges - counted))
            counted = comm.exchanges
        passed = solver.passed()
        history.extend(
            Record(p.rounds, p.epochs, p.time - started, p.objective, p.gap, p.nonzeros) for p in passed
        )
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
            "max_steps": len(history) > most_steps,
            "max_seconds": now >= deadline,
            "stalled": stall.update(certificate, 1 + len(passed)) and settings.tol > 0,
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
            return solver, reason, history
        steps = 1 if watch.each_step else most_steps + 1 - len(history)
        solver.step(Budget(limit - state.rounds, settings.tol, expired, steps))
        solver = solver.successor()
