"""Two remedies for the time that Gloo takes over a short message, and a way to close its sockets."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .base import Reduction

#: Keep a blocking all-reduce apart from an overlapped one, from the ring, and from the user's own messages.
BLOCKING, OVERLAPPED, _NEVER_SENT = 0x48594452, 0x48594453, 0x48594454
#: Beyond this, on more than two ranks, Gloo's own all-reduce wins by moving less.
_SHORT_BYTES = 2**20


def suits_doubling(tensor: Tensor, size: int) -> bool:
    return size == 2 or tensor.nbytes <= _SHORT_BYTES


def reduce_by_doubling(group: Any, rank: int, size: int, tensor: Tensor, op: Reduction, tag: int) -> None:
    """All-reduce in about log₂ c hops, where Gloo's ring takes 2c - 2.

    Partners combine the same two values, so all ranks end with the same bits.
    """
    combine, incoming = torch.add if op == "sum" else torch.maximum, torch.empty_like(tensor)
    core = 1 << (size.bit_length() - 1)
    if rank >= core:  # the ranks beyond a power of two go through a partner
        group.send([tensor], rank - core, tag).wait()
        group.recv([tensor], rank - core, tag).wait()
        return
    if rank + core < size:
        group.recv([incoming], rank + core, tag).wait()
        combine(tensor, incoming, out=tensor)
    for bit in range(core.bit_length() - 1):
        partner = rank ^ (1 << bit)
        for work in (group.recv([incoming], partner, tag), group.send([tensor], partner, tag)):
            work.wait()
        combine(tensor, incoming, out=tensor)
    if rank + core < size:
        group.send([tensor], rank + core, tag).wait()


def hang_up(group: Any, size: int) -> None:
    """Gloo has no abort, but a wait that expires closes every connection of the group."""
    for other in set(range(size)) - {group.rank()}:
        with suppress(RuntimeError):
            group.recv([torch.zeros(1)], other, _NEVER_SENT).wait(timedelta(milliseconds=1))


def socket_threads() -> list[int]:
    """The threads on which Gloo watches its sockets. They can be found on Linux only."""
    found = []
    for task in Path("/proc/self/task").glob("*"):
        with suppress(OSError):
            if (task / "comm").read_bytes() == b"gloo_tcp_loop\n":
                found.append(int(task.name))
    return found


@contextmanager
def without_preemption(threads: list[int]) -> Iterator[None]:
    """Let these threads wait their turn for a core, and keep their share of it.

    When all cores are busy, a socket thread that wakes displaces the sender, and then spins for a whole
    time slice on a lock that the sender holds. That adds milliseconds to a message.
    """

    def schedule(thread: int, old: int, new: int) -> bool:
        with suppress(OSError):
            if os.sched_getscheduler(thread) == old:
                os.sched_setscheduler(thread, new, os.sched_param(0))
                return True
        return False

    with ExitStack() as stack:
        for thread in threads:
            if schedule(thread, os.SCHED_OTHER, os.SCHED_BATCH):
                stack.callback(schedule, thread, os.SCHED_BATCH, os.SCHED_OTHER)
        yield
