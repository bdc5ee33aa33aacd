"""The ranks that this process plays, and the threads and device that they use."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch

from ..errors import InputError, require_number
from ..util.cores import usable_cores
from . import Communicator, GroupCommunicator, Solo, ThreadRanks

T = TypeVar("T")

_MOST_THREAD_RANKS = 4096


def share_of_cores(ranks: int) -> int:
    """The cores for each of this process's ranks, leaving room for torchrun's other processes."""
    processes = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    return max(1, usable_cores() // (ranks * processes))


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    if count != before:
        torch.set_num_threads(count)
    try:
        yield
    finally:
        if count != before:
            torch.set_num_threads(before)


class Team:
    """One rank, thread ranks, or this process's rank in a group."""

    def __init__(self, ranks: int = 1, group: Any = None, device: torch.device | None = None) -> None:
        #: Links this process to the others. Work done once for each process goes in its `together()`.
        self.processes: Communicator = (
            Solo()
            if group is None
            else group
            if isinstance(group, Communicator)
            else GroupCommunicator(group)
        )
        if device is not None and isinstance(self.processes, GroupCommunicator):
            self.processes.follow(device)
        with self.processes.together():
            require_number("ranks", ranks, 1, whole=True)
            if ranks > _MOST_THREAD_RANKS:
                raise InputError(f"ranks is {ranks}, but one process can play at most {_MOST_THREAD_RANKS}")
            if ranks > 1 and group is not None:
                raise InputError("give either ranks, for threads of this process, or a group, but not both")
        self._threads = ThreadRanks(int(ranks)) if ranks > 1 else None
        self.comms: list[Communicator] = list(self._threads.comms) if self._threads else [self.processes]
        self.size = self.comms[0].size

    def run(self, work: Callable[[int], T], threads: int | None = 1) -> list[T]:
        """Call work(i) on the rank of each `comms[i]` at once, with torch set to `threads` threads.

        None says that on one rank the work does not use torch.
        """
        if threads is None and self.size == 1:
            return [work(0)]

        def play(index: int) -> T:
            with torch.no_grad(), self.comms[index].watching_memory():
                return work(index)

        # New threads take their setting from this one.
        with torch_threads(threads or 1), self.processes.busy():
            return self._threads.run(lambda comm: play(comm.rank)) if self._threads else [play(0)]
