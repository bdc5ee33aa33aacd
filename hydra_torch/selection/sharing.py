"""Giving whole fits to ranks and threads, where there are many and each rank can hold all the data.

Classes and folds are independent problems. Dealt out, they need no message until they are done.
"""

import copy
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from ..comm import Communicator
from ..comm.team import torch_threads
from ..errors import ConvergenceWarning
from ..fit.fitting import Fit
from ..inputs.shard import Examples
from ..kernels.workers import Workers
from ..methods.block.method import BlockHydra
from ..methods.newton import Shape
from ..placement.choosing import COLUMN_BYTES
from ..placement.gathering import gathered
from ..problem.losses import traits_of
from ..util.arrays import Array, packed, unpacked
from ..util.memory import machine_memory

S = TypeVar("S")
T = TypeVar("T")

#: The bytes at the peak, for an entry while the matrix is gathered, and for a row in a fit.
_ENTRY_BYTES, _ROW_BYTES = 48, 128
#: With fewer entries for each core, a fit is mostly Python. Threads then only queue for the interpreter,
#: and ranks that share the fit all repeat it.
_LARGE = 2**19
#: The Newton core leaves the interpreter free, so threads pay once a task spends so many nanoseconds there.
_LONG = 2e6
#: The seconds between a working rank's messages.
_HEARTBEAT = 0.25


@dataclass(frozen=True)
class Codec(Generic[T]):
    """How an answer travels: as facts that JSON can hold, and vectors."""

    encode: Callable[[T], tuple[Any, list[Array]]]
    decode: Callable[[Any, list[Array]], T]


VECTOR = Codec[Array](lambda vector: (None, [vector]), lambda facts, vectors: vectors[0])


def share_out(
    fit: Fit,
    tasks: Sequence[S],
    work: Callable[[Fit, S], T],
    codec: Codec[T],
    handed_over: Callable[[int], None] = lambda count: None,
) -> list[T]:
    """Collective. `[work(fit, task) for task in tasks]`, where `work` sets its own problem up.

    It may get a fit of one rank on the same data instead, on any thread. `handed_over` is told how many
    tasks other processes take.
    """
    processes, lanes = fit.team.processes, _lanes(fit, len(tasks))
    if not lanes:
        return [work(fit, task) for task in tasks]
    whole, own = _on_one_rank(fit), tasks[processes.rank :: processes.size]
    handed_over(len(tasks) - len(own))
    whole, halt, fit.started = copy.copy(whole), threading.Event(), None
    play = partial(_in_lanes, whole, own, work, lanes, processes.rank == 0, halt)
    if processes.size == 1:
        return play()
    with _warning_everywhere(processes, fit.wording.category):
        answers = _in_touch(processes, play, halt)
    everyones = _exchanged(processes, answers, codec)
    return [everyones[number % processes.size][number // processes.size] for number in range(len(tasks))]


def _lanes(fit: Fit, tasks: int) -> int:
    """Collective. The fits that this process should run at once, or 0 if all ranks should share each."""
    team, threads = fit.team, fit.backends[0].workers.threads
    if tasks < 2 or team.processes.max(not fit.may_share_out)[0]:
        return 0
    rows = sum(np.count_nonzero(data.counted_weights) for data in fit.datasets)
    entries, height = team.processes.sum(sum(data.stored.nnz for data in fit.datasets), rows)
    room = machine_memory() / 4 / int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    room -= _ENTRY_BYTES * entries * (team.size > 1)
    # A fit may scale or centre a copy of the matrix.
    each = 16 * entries + _ROW_BYTES * height + COLUMN_BYTES * fit.extent.width * (fit.extent.outputs or 1)
    most = int(min(room / each, len(team.comms) * threads, -(-tasks // team.processes.size)))
    core = _core_time(fit, height, entries)
    lanes = most if entries >= 2 * _LARGE or core >= _LONG else min(most, 1)
    if team.size == 1:
        return lanes if lanes > 1 and _even(tasks, lanes) else 0
    worthwhile = _even(tasks, team.size) or entries < _LARGE * team.size
    return 0 if team.processes.max(lanes < 1 or not worthwhile)[0] else lanes


def _core_time(fit: Fit, height: float, entries: float) -> float:
    """About the nanoseconds that one task spends in the Newton core, if that takes it on one rank."""
    shape = Shape(
        height, fit.extent.width, entries, fit.extent.outputs or 1, 1, traits_of(fit.settings.loss).joint
    )
    settings = fit.settings
    takes = isinstance(settings.method, BlockHydra) and traits_of(settings.loss).built_in and not fit.dual
    return shape.usual_time(fit.points) if takes and shape.suits(fit.on_path[0], fit.points) else 0.0


def _even(tasks: int, hands: int) -> bool:
    """Whether they would all be busy for most of the time."""
    return tasks >= 0.7 * hands * -(-tasks // hands)


def _on_one_rank(fit: Fit) -> Fit:
    """Collective."""
    if fit.team.size == 1:
        return fit
    matrix, targets = gathered(fit.team.processes, fit.datasets, fit.extent.width)
    classes, threads = fit.extent.classes, fit.backends[0].workers.threads * len(fit.team.comms)
    with fit.team.processes.together():
        whole = Fit(
            Examples(matrix, 0, fit.extent.schema),
            targets.y if classes is None else classes[targets.y.astype(np.int64)],
            penalty=fit.first_penalty,
            sample_weight=targets.weights,
            offset=targets.offset,
            threads=threads,
            **vars(fit.settings),
        )
    whole.on_path = fit.on_path
    whole.points = fit.points
    whole.wording = fit.wording
    whole.started = fit.started
    return whole


def _in_touch(processes: Communicator, play: Callable[[], list[T]], halt: threading.Event) -> list[T]:
    """Collective. The ranks go on talking while they work, so none times out, and a failure stops all."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(play)
        try:
            busy = True
            while busy:
                wait([future], _HEARTBEAT)
                busy, failed = map(bool, processes.max(not future.done(), halt.is_set()))
                if failed:
                    halt.set()
        finally:
            halt.set()
    with processes.together():
        return future.result()


def _in_lanes(
    whole: Fit,
    tasks: Sequence[S],
    work: Callable[[Fit, S], T],
    lanes: int,
    shows: bool,
    halt: threading.Event,
) -> list[T]:
    """A lane takes the next task when it is free. All have as many threads, so any gives the same bits."""
    waiting, answers = iter(list(enumerate(tasks))), dict[int, T]()
    backend = whole.backends[0]

    def play(number: int) -> None:
        lane = copy.copy(whole)
        lane.backends = [replace(backend, workers=Workers(max(1, backend.workers.threads // lanes)))]
        lane.halted, lane.shows_progress = halt.is_set, shows and number == 0
        try:
            for place, task in waiting:
                if halt.is_set():
                    return
                lane.on_path = whole.on_path
                answers[place] = work(lane, task)
        except BaseException:
            halt.set()
            raise

    with torch_threads(1):
        Workers(lanes).map(play, lanes, halt.set)
    return [answers[place] for place in sorted(answers)]


@contextmanager
def _warning_everywhere(processes: Communicator, category: type[Warning]) -> Iterator[None]:
    """Collective. Every rank gives the warnings of all fits, as if it had taken part in them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        yield
    for told in processes.gather_json([str(w.message) for w in caught if issubclass(w.category, category)]):
        for message in told:
            warnings.warn(message, category, stacklevel=2)
    for other in caught:
        if not issubclass(other.category, category):
            warnings.warn(other.message, stacklevel=2)


def _exchanged(processes: Communicator, answers: list[T], codec: Codec[T]) -> list[list[T]]:
    """Collective. Each process's answers."""
    encoded = [codec.encode(answer) for answer in answers]
    message = packed(*(vector for _, vectors in encoded for vector in vectors))
    told = processes.gather_json([len(message), [(facts, len(vectors)) for facts, vectors in encoded]])
    messages = np.split(processes.all_gather(message), np.cumsum([size for size, _ in told])[:-1])
    everyones = []
    for (_, listed), vectors in zip(told, map(iter, map(unpacked, messages)), strict=True):
        everyones.append([codec.decode(facts, [next(vectors) for _ in range(n)]) for facts, n in listed])
    return everyones
