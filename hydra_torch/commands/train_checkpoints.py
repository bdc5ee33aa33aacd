"""When the train command saves and resumes, and how it stops on a signal."""

import argparse
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..comm import Communicator
from ..errors import InputError, require_number
from ..fit.fitting import Fit
from ..fit.resuming import Checkpoints
from ..results.result import Record, Result
from ..selection.classes import positives
from ..store.files import failing_to, require_shared_folder
from ..util.storage import Location, locate
from .signals import Stopped, noting_signals

#: The flags that fix the optimum. Any other may change when a run resumes.
_PROBLEM = ("loss", "l1", "l1_fraction", "l2", "intercept", "standardize")
#: So do these, which a checkpoint names only if they are given.
_IF_GIVEN = ("power", "delta", "cv", "cv_metric", "max_nonzeros", "holdout", "class_weight")


def _named(folder: Location, prefix: str) -> list[Location]:
    return [entry for entry in folder.iterdir() if entry.name.startswith(prefix)] if folder.is_dir() else []


def _holds_classes(root: Location) -> bool:
    return any(_named(folder, "checkpoint-") for folder in _named(root, "class-"))


class Runner:
    """Runs a job's fits, with checkpoints if the flags ask for them. Every call is collective."""

    def __init__(self, args: argparse.Namespace, comm: Communicator) -> None:
        """Checks the folder before the data is loaded."""
        self.args, self.comm, self.resumed_from_round = args, comm, 0
        self._signals: list[int] = []
        self.saved: Checkpoints | None = None
        if args.checkpoint_seconds is not None:
            require_number("--checkpoint-seconds", args.checkpoint_seconds, 0)
            if args.checkpoint is None:
                raise InputError("--checkpoint-seconds needs --checkpoint FOLDER")
        if args.checkpoint is not None:
            require_shared_folder(comm, args.checkpoint)
            given = [name for name in _IF_GIVEN if getattr(args, name) is not None]
            given += ["column_l1"] * args.column_l1
            given += ["seed"] * bool({"cv", "holdout"} & set(given))  # which picks their rows
            problem = {name: getattr(args, name) for name in (*_PROBLEM, *given)} | {"l1": args.l1 or 0.0}
            root, interval = locate(args.checkpoint), args.checkpoint_seconds
            self.saved = Checkpoints(root, problem, interval, lambda: bool(self._signals))

    def report(self) -> dict[str, float]:
        """`checkpoint_seconds` is all that checkpoints cost this rank, with the fingerprint and resuming."""
        saves, seconds = (0, 0.0) if self.saved is None else (self.saved.saves, self.saved.seconds)
        costs = {"checkpoints": saves, "checkpoint_seconds": seconds}
        return {"resumed_from_round": self.resumed_from_round, **costs}

    @contextmanager
    def job(self, fit: Fit, searches: bool) -> Iterator[None]:
        """Encloses all fits. `searches` says that others come before the final ones."""
        if self.saved is None:
            yield
            return
        fit.may_share_out = False  # a checkpoint is written by all ranks together
        alone, root = len(positives(fit)) == 1, self.saved.root
        with self.comm.together(), failing_to(f"read the folder {root}"):
            if self.comm.rank == 0 and (_holds_classes(root) if alone else _named(root, "checkpoint-")):
                raise InputError(
                    f"{root} holds checkpoints of other data, with another number of classes. "
                    "Give --checkpoint another folder, or delete this one"
                )
        if searches:
            self.saved.require_own(fit, None if alone else "class-0")
        with noting_signals() as self._signals:
            yield

    def point(self, fit: Fit, place: str) -> Result:
        """One of the fits that find the penalty."""
        if self.saved is None:
            return fit.run()
        return self._unless_stopped(self.saved.run(fit, place, on_path=True), last=False)

    def final(
        self,
        fit: Fit,
        positive: int | None,
        progress: bool = False,
        callback: Callable[[Record], object] | None = None,
    ) -> Result:
        """Solve the present problem. Each of several classes has a subfolder, by its number `positive`."""
        if self.saved is None:
            return fit.run(callback, progress)
        result = self.saved.run(fit, None if positive is None else f"class-{positive}", callback, progress)
        self.resumed_from_round += self.saved.resumed[0] if self.saved.resumed else 0
        return self._unless_stopped(result, last=positive is None)

    def _unless_stopped(self, result: Result, last: bool) -> Result:
        """A run that has just finished its last problem may as well write its results."""
        number = int(self.comm.max(self._signals[0] if self._signals else 0)[0])
        if result.stop_reason == "interrupted" or (number and not last):
            raise Stopped(
                number,
                f"stopped by {signal.Signals(number).name} after round {result.rounds}: "
                f"run the same command again to resume from {self.args.checkpoint}",
            )
        return result
