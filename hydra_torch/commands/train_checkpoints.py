"""When the train command saves and resumes, and how it stops on a signal."""

import argparse
import logging
import signal
import time
from pathlib import Path

from ..comm import Communicator
from ..errors import InputError, require_number
from ..fit.driver import Solver, Watch
from ..fit.fitting import Fit
from ..results.result import Result
from ..store.checkpoints import CheckpointFolder, Snapshot, fingerprint
from ..store.files import require_shared_folder
from .signals import Stopped, noting_signals

#: By default a checkpoint is due after this many seconds, and after this many times the last one's cost.
_INTERVAL, _PATIENCE = 60.0, 40
#: The flags that fix the optimum. Any other may change when a run resumes.
_PROBLEM = ("loss", "l1", "l1_fraction", "l2", "intercept", "standardize")

_note = logging.getLogger("hydra_torch").warning


def add_checkpoint_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("checkpoints").add_argument
    add("--checkpoint", metavar="FOLDER", help="save the run here now and then, and resume from here")
    add(
        "--checkpoint-seconds",
        type=float,
        metavar="SECONDS",
        help=f"between checkpoints (default: {_INTERVAL:g}, or longer where they are slow to write)",
    )


class Runner:
    """Runs a fit, with checkpoints if the flags ask for them. Every call is collective."""

    def __init__(self, args: argparse.Namespace, comm: Communicator) -> None:
        """Checks the folder before the data is loaded."""
        self.args, self.comm = args, comm
        self.resumed_from_round, self._saves, self._seconds = 0, 0, 0.0
        self._data: dict[str, object] | None = None
        if args.checkpoint_seconds is not None:
            require_number("--checkpoint-seconds", args.checkpoint_seconds, 0)
            if args.checkpoint is None:
                raise InputError("--checkpoint-seconds needs --checkpoint FOLDER")
        if args.checkpoint is not None:
            if args.cv is not None:
                raise InputError("--cv is not checkpointed: let it choose the weight, and then give that one")
            require_shared_folder(comm, Path(args.checkpoint))

    def report(self) -> dict[str, float]:
        """`checkpoint_seconds` is all that checkpoints cost this rank, with the fingerprint and resuming."""
        costs = {"checkpoints": self._saves, "checkpoint_seconds": self._seconds}
        return {"resumed_from_round": self.resumed_from_round, **costs}

    def run(self, fit: Fit, positive: int | None) -> Result:
        """Solve the present problem. Each of several classes has a subfolder, by its number `positive`."""
        args, comm = self.args, self.comm
        if args.checkpoint is None:
            return fit.run(progress=not args.quiet)
        with noting_signals() as signals:
            began, method = time.perf_counter(), repr(fit.settings.method)
            folder = self._folder(fit, positive)
            saved_step = self._resume(fit, folder, method)
            due = self._charge(began)

            def between_steps(solver: Solver, reason: str | None) -> None:
                nonlocal saved_step, due
                began = time.perf_counter()
                if solver.state.steps == saved_step or not (reason or comm.max(began >= due)[0]):
                    return
                try:
                    folder.save(Snapshot.of(solver.problem, solver.state, method))
                    saved_step, self._saves = solver.state.steps, self._saves + 1
                except InputError as error:
                    if reason == "interrupted":
                        raise
                    _note("no checkpoint of round %d was saved: %s", solver.state.rounds, error)
                due = self._charge(began)

            watch = Watch(interrupted=lambda: bool(signals), between_steps=between_steps)
            result = fit.run(progress=not args.quiet, watch=watch)
        number = int(comm.max(signals[0] if signals else 0)[0])
        # A run that has just finished its last problem may as well write its results.
        if result.stop_reason == "interrupted" or (number and positive is not None):
            raise Stopped(
                number,
                f"stopped by {signal.Signals(number).name} after round {result.rounds}: "
                f"run the same command again to resume from {args.checkpoint}",
            )
        return result

    def _charge(self, began: float) -> float:
        """Count the time since `began`, and return when the next checkpoint is due."""
        now, interval = time.perf_counter(), self.args.checkpoint_seconds
        self._seconds += now - began
        return now + (max(_INTERVAL, _PATIENCE * (now - began)) if interval is None else float(interval))

    def _folder(self, fit: Fit, positive: int | None) -> CheckpointFolder:
        path = Path(self.args.checkpoint)
        with self.comm.together():
            if any(path.glob("class-*/checkpoint-*" if positive is None else "checkpoint-*")):
                raise InputError(
                    f"{path} holds checkpoints of other data, with another number of classes. "
                    "Give --checkpoint another folder, or delete this one"
                )
        self._data = self._data or fingerprint(fit.datasets[0])
        problem = {name: getattr(self.args, name) for name in _PROBLEM}
        problem["l1"] = problem["l1"] or 0.0
        path = path if positive is None else path / f"class-{positive}"
        return CheckpointFolder(self.comm, path, self._data, problem)

    def _resume(self, fit: Fit, folder: CheckpointFolder, method: str) -> int | None:
        """Returns the step that it went on from."""
        snapshot = folder.newest()
        if snapshot is None:
            return None
        data, passed = fit.datasets[0], fit.extent.passed
        fit.each(lambda solver: solver.restart(snapshot.state(solver.problem, data, passed, method)))
        _note("resuming from round %d, in %s", snapshot.progress.rounds, folder.good)
        self.resumed_from_round += snapshot.progress.rounds
        return snapshot.progress.steps
