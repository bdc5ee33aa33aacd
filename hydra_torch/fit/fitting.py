"""A problem, loaded onto its ranks. `solve`, paths, the optimizer and the commands all sit on this."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from ..comm import Communicator
from ..comm.team import Team, share_of_cores
from ..data.vectors import as_lines, as_vector, signs
from ..errors import InputError, require_number
from ..inputs.shard import RowShard, Shard, encoded
from ..inputs.source import Source
from ..kernels.backend import Backend
from ..kernels.scans import checksum
from ..kernels.workers import Workers
from ..placement.dataset import Dataset
from ..problem.base import Problem
from ..problem.dual import Dual
from ..problem.joint import Joint
from ..problem.losses import as_loss, traits_of
from ..problem.penalties import AnyPenalty, as_penalty
from ..problem.primal import Primal
from ..results.result import Record, Result
from ..util.arrays import Array
from .driver import Solver, Watch, drive
from .loading import load
from .outcome import Wording, conclude, warn_if_short
from .progress import watching
from .settings import Settings, penalty_facts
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
        self.team = Team(ranks, group, _named_device(A, device))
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
            self.penalty = self.first_penalty = as_penalty(penalty, self.passed)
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
        settings, outputs = self.settings, self.extent.outputs

        def build(index: int) -> Solver:
            data = self.datasets[index]
            y, weights = data.targets.y, data.targets.weights if reweigh is None else reweigh(data)
            y = signs(y, positive) if settings.loss.classifies and not outputs else y
            data = replace(data, targets=replace(data.targets, y=y, weights=weights))
            self._require_weight(data, positive)
            kind: Callable[..., Problem] = (
                partial(Joint, outputs=outputs) if outputs else Dual if self.dual else Primal
            )
            problem = kind(
                data,
                self.backends[index],
                settings.loss,
                self.penalty,
                settings.intercept,
                settings.standardize,
            )
            return Solver(problem, settings.method._stepper(problem, settings.seed), problem.start(x0))

        self.solvers = self.team.run(build, self._torch_threads)

    def _require_weight(self, data: Dataset, positive: int) -> None:
        y, weights = data.targets.y, data.targets.weights
        if self.extent.outputs:  # see whether any row with weight is of another class than the last such
            y = y if self.extent.classes is not None else weights
            positive = int(data.placement.largest(y.max(initial=0, where=weights > 0))[0])
            y = y == positive
        above, rest = data.placement.largest((y > 0).any(where=weights > 0), (y <= 0).any(where=weights > 0))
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

    def each(self, work: Callable[[Solver], T]) -> list[T]:
        """Run `work` on every rank of this process at once."""
        return self.team.run(lambda index: work(self.solvers[index]), self._torch_threads)

    def set_penalty(self, penalty: Any) -> None:
        """Change the penalty's strengths or bounds, and keep the point. Its kind and groups must stay."""
        with self.team.processes.together():
            checked: AnyPenalty = as_penalty(penalty, self.passed)
        self.team.processes.require_same(penalty_facts(checked, not self._own_columns))

        def change(solver: Solver) -> None:
            solver.problem.set_penalty(checked)
            solver.restart(solver.problem.projected(solver.state))

        self.each(change)
        self.penalty = checked

    def run(
        self,
        callback: Callable[[Record], object] | None = None,
        progress: bool | None = False,
        watch: Watch = Watch(),  # noqa: B008
    ) -> Result:
        """Solve from the present point. The next run counts its rounds and seconds from 0 again."""
        started, self.started = self.started or time.perf_counter(), None
        with self.team.processes.together():
            if callback is not None and not callable(callback):
                raise InputError(f"callback must be a function of a history record, not {callback!r}")
        first: Communicator = self.team.comms[0]
        watch = watch if self.halted is None else replace(watch, interrupted=self.halted)
        with watching(progress if first.rank == 0 and self.shows_progress else False, self.settings) as show:

            def observe(record: Record) -> object:
                show(record)
                return None if callback is None else callback(record)

            def play(solver: Solver) -> Result:
                own = replace(watch, observe=observe) if solver.problem.placement.comm is first else watch
                reason, history = drive(solver, self.settings, started, own)
                result = conclude(solver, self.settings, self.extent, reason, history)
                solver.state.rounds, solver.state.epochs = 0, 0.0
                return result

            result = self.each(play)[0]
        result.seconds = time.perf_counter() - started
        warn_if_short(result, self.settings, self.wording)
        return result
