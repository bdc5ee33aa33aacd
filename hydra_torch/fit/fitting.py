"""A problem, loaded onto its ranks. `solve`, paths, the optimizer and the commands all sit on this."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist

from ..comm import Communicator
from ..comm.team import Team, share_of_cores
from ..data.targets import Targets
from ..data.vectors import as_lines, as_vector, signs
from ..errors import InputError, require_number
from ..inputs.shard import RowShard, Shard, encoded
from ..inputs.source import Source
from ..kernels.backend import Backend
from ..kernels.scans import checksum
from ..kernels.workers import Workers
from ..methods.base import Solver
from ..methods.newton import NewtonSolver
from ..placement.dataset import Dataset
from ..problem.family import Family
from ..problem.losses import as_loss, traits_of
from ..problem.penalties import AnyPenalty, as_penalty
from ..results.fits import Batch
from ..results.result import Record, Result
from ..util.arrays import Array
from .driver import Watch, drive
from .loading import load
from .outcome import Wording, conclude, conclude_batch, warn_if_short
from .progress import watching
from .settings import Settings, penalty_facts
from .solvers import Builder
from .splitting import wanted_split

T = TypeVar("T")


def _named_device(A: Any, device: Any) -> torch.device | None:
    """For the first message, which comes before any check."""
    if device is None and not (isinstance(A, RowShard) and A._frame is not None):
        device = A._matrix.device if isinstance(A, Shard | RowShard) else getattr(A, "device", None)
    try:
        return torch.empty(0, device=device).device
    except Exception:
        return None


class Fit:
    """Takes the arguments of `solve`, and any other field of `Settings`. Every call is collective."""

    #: For one of several fits that run side by side: whether it has been given up, and may show itself.
    halted: Callable[[], bool] | None = None
    shows_progress = True
    #: About how many fits each problem is set up for, and whether its solver must be a `StepwiseSolver`.
    points = 1
    stepwise = False
    #: The intercept that goes with `x0`, if the caller knows it.
    intercept0: Any = None

    def __init__(
        self,
        A: Any,
        y: Any,
        *,
        penalty: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        encoding: Any = None,
        x0: Any = None,
        ranks: int = 1,
        group: Any = None,
        threads: int | None = None,
        device: Any = None,
        kernels: str = "auto",
        **settings: Any,
    ) -> None:
        #: Until the first run, whose time includes the loading.
        self.started: float | None = time.perf_counter()
        self.team = Team(ranks, group, None if group is None else _named_device(A, device))
        processes = self.team.processes
        #: For the warnings. A caller whose arguments have other names replaces it.
        self.wording = Wording()
        A, y, sample_weight, offset = encoded(processes, encoding, A, y, sample_weight, offset)
        with processes.together():
            given = {name: value for name, value in settings.items() if value is not None}
            self.settings = Settings(**{**given, "loss": as_loss(given.get("loss", "square"))})
            if threads is not None:
                require_number("threads", threads, 1, whole=True)
            threads = threads or share_of_cores(len(self.team.comms))
            workers = Workers(int(threads))
            source = Source.check(A, y, sample_weight, self.settings.loss.classifies, workers, offset)
            self.passed = source.matrix.shape[1]
            self.first_penalty = as_penalty(penalty, self.passed)
            #: The penalty, as a family with a strength and the share of the rows' weight that is in use.
            self.on_path = Family(self.first_penalty), 1.0, 1.0
            several = traits_of(self.settings.loss).joint or source.targets.y.ndim == 2
            if x0 is not None:
                x0 = (
                    as_lines("x0", x0, self.passed)
                    if several
                    else as_vector("x0", x0, self.passed, of="columns")
                )
            backend = Backend.choose(kernels, source.matrix.device if device is None else device, workers)
        self._own_columns = source.is_shard
        if (
            (source.is_shard or source.is_row_shard)
            and group is None
            and dist.is_initialized()
            and dist.get_world_size() > 1
        ):
            logging.getLogger("hydra_torch").warning(
                "a %s without group= is fitted by itself: pass the group to fit all ranks' shards together",
                type(A).__name__,
            )
        if processes.size > 1:
            start = (
                "none" if x0 is None else "given" if self._own_columns else checksum(x0.astype(float).ravel())
            )
            facts = self.settings.facts() | penalty_facts(self.penalty, not self._own_columns)
            processes.require_same(facts | source.facts() | {"x0": start})
        self.backends = [
            backend,
            *(replace(backend, workers=Workers(int(threads))) for _ in self.team.comms[1:]),
        ]
        self._torch_threads = 1 if backend.compiled else int(threads)
        with processes.busy():
            #: Whether classes and folds may go whole to ranks: the caller has named no way to divide it.
            self.may_share_out = (
                backend.compiled and x0 is None and wanted_split(source, self.settings) == "auto"
            )
            may_turn = backend.compiled and x0 is None
            self.datasets, self.extent, self.dual = load(
                self.team, source, self.settings, self.penalty, may_turn
            )
        if x0 is not None and several:
            with processes.together():
                if len(x0) != self.extent.outputs:
                    raise InputError(f"x0 has {len(x0)} lines, but there are {self.extent.outputs} outputs")
        self.set_up(x0=x0)

    def set_up(
        self, positive: int = 1, reweigh: Callable[[Dataset], Array] | None = None, x0: Array | None = None
    ) -> None:
        """Start afresh on the loaded data, with the class `positive` against the rest, and other weights."""

        def prepare(index: int) -> Builder:
            data = self.datasets[index]
            y, weights = data.targets.y, data.targets.weights if reweigh is None else reweigh(data)
            y = signs(y, positive) if self.settings.loss.classifies and not self.extent.outputs else y
            if y is not data.targets.y or reweigh is not None:
                data = replace(data, targets=Targets(y, weights, data.targets.offset))
            self._require_weight(data, positive)
            return Builder(data, self.backends[index], self.settings, self.extent, self.dual)

        self.builders = self.team.run(prepare, None if self.backends[0].compiled else self._torch_threads)
        self._x0 = x0
        self._solvers = list[Solver]()

    @property
    def solvers(self) -> list[Solver]:
        """They are built at the first use, when the penalty and the number of fits are known."""
        return self._solvers or self.each(lambda solver: solver)

    def _built(self, index: int) -> Solver:
        if self.stepwise:
            return self.builders[index].stepwise(self.penalty, self._x0)
        return self.builders[index].best(*self.on_path, self._x0, self.intercept0, self.points)

    def core(self, index: int) -> NewtonSolver | None:
        """The solver of one of this process's ranks, if it has been built and is the Newton core."""
        return solver if self._solvers and isinstance(solver := self._solvers[index], NewtonSolver) else None

    @property
    def penalty(self) -> AnyPenalty:
        family, strength, share = self.on_path
        return family.at(strength, share)

    def _require_weight(self, data: Dataset, positive: int) -> None:
        y, used = data.targets.y, data.targets.weights > 0
        if self.extent.classes is not None and self.extent.outputs:
            # See whether any row with weight is of another class than the last such.
            positive = int(data.placement.largest(y.max(initial=0, where=used))[0])
            y = y == positive
        count = np.count_nonzero(used if self.extent.classes is None else used & (y > 0))
        above, rest = data.placement.largest(count, np.count_nonzero(used) - count)
        if not (above or rest):
            raise InputError("every sample_weight is zero: there is nothing to fit")
        if self.extent.classes is not None and not (above and rest):
            label = self.extent.classes[positive].item()
            raise InputError(
                f"only one class is left: all weights {'outside' if above else 'of'} {label!r} are zero"
            )

    @property
    def cores(self) -> int:
        """Of all ranks, if they are like this one."""
        return self.team.size * self.backends[0].workers.threads

    def each(self, work: Callable[[Any], T]) -> list[T]:
        """Run `work` on the solver of every rank of this process at once."""
        solvers: list[Any] = self._solvers or [None] * len(self.builders)

        def play(index: int) -> T:
            solvers[index] = solvers[index] or self._built(index)
            return work(solvers[index])

        found = self.team.run(play, self._torch_threads)
        self._solvers = solvers
        return found

    def set_penalty(self, penalty: Any) -> None:
        """Change the penalty's strengths or bounds, and keep the point. Its kind and groups must stay."""
        with self.team.processes.together():
            family = Family(as_penalty(penalty, self.passed))
        self.require_valid(family)
        self.set_strength(family, 1.0)

    def require_valid(self, family: Family) -> None:
        with self.team.processes.together():
            penalty = as_penalty(family.at(1.0), self.passed)
        if self.team.processes.size > 1:
            self.team.processes.require_same(penalty_facts(penalty, not self._own_columns))

    def set_strength(self, family: Family, strength: float, share: float = 1.0) -> None:
        """As `set_penalty`, for the next fit of a path. The family must be valid."""

        def change(solver: Solver) -> Solver:
            solver.set_strength(*self.on_path)
            return solver.successor()

        self.on_path = family, float(strength), share
        self._solvers = self._solvers and self.each(change)

    def follow(self, strengths: Array) -> Batch | None:
        """Fit the present strength, which is the first, and as many more as the core takes in one call.

        None says that the present one is for `run` to fit.
        """
        started = self.started or time.perf_counter()
        settings = self.settings
        (family, _, share) = self.on_path
        stopped = self.halted is not None and self.halted()
        if stopped or settings.max_seconds is not None or (self._solvers and self.core(0) is None):
            return None

        def play(solver: Solver) -> tuple[Solver, Batch | None]:
            if not isinstance(solver, NewtonSolver):
                return solver, None
            answers = solver.follow(strengths, settings.tol, settings.max_steps, settings.max_rounds)
            batch = (
                None if answers is None else conclude_batch(solver, settings, self.extent, answers, started)
            )
            return solver.successor(), batch

        played = self.each(play)
        self._solvers, batch = [solver for solver, _ in played], played[0][1]
        self.started = started if batch is None else None
        if batch is not None:
            self.on_path = family, float(strengths[len(batch) - 1]), share
        return batch

    def run(
        self,
        callback: Callable[[Record], object] | None = None,
        progress: bool | None = False,
        watch: Watch | None = None,
    ) -> Result:
        """Solve from the present point. The next run counts its rounds and seconds from 0 again."""
        started, self.started = self.started or time.perf_counter(), None
        with self.team.processes.together():
            if callback is not None and not callable(callback):
                raise InputError(f"callback must be a function of a history record, not {callback!r}")
        first: Communicator = self.team.comms[0]
        watch = watch or Watch(each_step=bool(self.team.processes.max(callback is not None)[0]))
        watch = watch if self.halted is None else replace(watch, interrupted=self.halted)
        with watching(progress if first.rank == 0 and self.shows_progress else False, self.settings) as show:

            def observe(record: Record) -> object:
                show(record)
                return None if callback is None else callback(record)

            def play(solver: Solver) -> tuple[Solver, Result]:
                own = replace(watch, observe=observe) if solver.placement.comm is first else watch
                solver, reason, history = drive(solver, self.settings, started, own)
                result = conclude(solver, self.settings, self.extent, reason, history)
                solver.state.rounds, solver.state.epochs = 0, 0.0
                return solver, result

            played = self.each(play)
        self._solvers, result = [solver for solver, _ in played], played[0][1]
        result.seconds = time.perf_counter() - started
        warn_if_short(result, self.settings, self.wording)
        return result
