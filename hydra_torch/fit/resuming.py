"""Fits that save themselves between steps, and go on from what was saved."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ..errors import InputError
from ..methods.base import Solver
from ..results.result import Record, Result
from ..store.checkpoints import CheckpointFolder, Snapshot, fingerprint
from ..util.choices import CHECKPOINT_INTERVAL
from ..util.storage import Location
from .driver import Watch
from .fitting import Fit

#: By default a checkpoint is not due before this many times the last one's cost.
_PATIENCE = 40

_note = logging.getLogger("hydra_torch").warning


@dataclass
class _Rank:
    folder: CheckpointFolder
    saved_step: int | None
    due: float


@dataclass
class Checkpoints:
    """A job's folder, with a subfolder for each of its fits. Every call is collective.

    A fit that had finished resumes at its answer, and ends as soon as that is certified again.
    """

    root: Location
    #: The settings that fix the job's optima. Any other may change when it resumes.
    problem: dict[str, Any]
    interval: float | None = None
    interrupted: Callable[[], bool] = lambda: False
    #: The checkpoints written, and all that they cost this process, with the fingerprint and resuming.
    saves: int = 0
    seconds: float = 0.0
    #: The round that the last fit went on from, and where that was stored, if it did.
    resumed: tuple[int, str] | None = None
    _data: dict[int, dict[str, Any]] = field(default_factory=dict)
    _announced: bool = False

    def run(
        self,
        fit: Fit,
        place: str | None,
        callback: Callable[[Record], object] | None = None,
        progress: bool | None = False,
        on_path: bool = False,
    ) -> Result:
        """Solve the present problem, whose subfolder is `place`. Fits `on_path` share one note."""
        solvers = fit.solvers
        began, method, ranks = time.perf_counter(), repr(fit.settings.method), dict[int, _Rank]()
        first, self.resumed = fit.team.comms[0], None

        def resume(index: int) -> None:
            solver, folder = solvers[index], self._folder(fit, index, place)
            snapshot, comm = folder.newest(), fit.team.comms[index]
            if snapshot is not None:
                solvers[index] = snapshot.restore(solver, fit.datasets[index], fit.extent.passed, method)
                self.resumed = snapshot.progress.rounds, str(folder.good)
            step = None if snapshot is None else snapshot.progress.steps
            ranks[comm.rank] = _Rank(folder, step, self._charge(began, comm is first))

        def between_steps(solver: Solver, reason: str | None) -> None:
            began, comm = time.perf_counter(), solver.placement.comm
            own = ranks[comm.rank]
            if solver.state.steps == own.saved_step or not (reason or comm.max(began >= own.due)[0]):
                return
            try:
                own.folder.save(Snapshot.of(solver, method))
                own.saved_step = solver.state.steps
                if comm is first:
                    self.saves += 1
            except InputError as error:
                if reason == "interrupted":
                    raise
                _note("no checkpoint of round %d was saved: %s", solver.state.rounds, error)
            own.due = self._charge(began, comm is first)

        fit.team.run(resume)
        if self.resumed is not None and not (on_path and self._announced):
            self._announced = True
            if on_path:
                _note("resuming from the fits that are saved in %s", self.root)
            else:
                _note("resuming from round %d, in %s", *self.resumed)
        return fit.run(callback, progress, Watch(interrupted=self.interrupted, between_steps=between_steps))

    def require_own(self, fit: Fit, place: str | None) -> None:
        """Find out now if a later fit's subfolder belongs to another job."""
        fit.team.run(lambda index: self._folder(fit, index, place).newest())

    def _folder(self, fit: Fit, index: int, place: str | None) -> CheckpointFolder:
        if index not in self._data:
            self._data[index] = fingerprint(fit.datasets[index])
        where = self.root if place is None else self.root / place
        return CheckpointFolder(fit.team.comms[index], where, self._data[index], self.problem)

    def _charge(self, began: float, counts: bool) -> float:
        """Count the time since `began`, and return when the next checkpoint is due."""
        now = time.perf_counter()
        if counts:
            self.seconds += now - began
        return now + (
            max(CHECKPOINT_INTERVAL, _PATIENCE * (now - began)) if self.interval is None else self.interval
        )
