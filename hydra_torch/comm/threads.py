"""Ranks as threads of one process."""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..errors import PeerError
from ..util.arrays import Array
from .base import Communicator, Pending, Reduction

T = TypeVar("T")


class _Meeting:
    """One collective call: each rank brings an offer, and the last to arrive combines them."""

    def __init__(self, size: int) -> None:
        self.offers: list[Any] = [None] * size
        self.missing = size
        self.result: Any = None
        self.over = threading.Event()


class ThreadRanks:
    """A group of thread ranks. Its communicators stay valid from one `run` to the next."""

    def __init__(self, size: int) -> None:
        self.comms = [_ThreadCommunicator(self, rank, size) for rank in range(size)]
        self._lock = threading.Lock()
        self._meetings: dict[int, _Meeting] = {}
        self._failure: BaseException | None = None

    def run(self, work: Callable[[Communicator], T]) -> list[T]:
        """Call `work` on every rank, with rank 0 on this thread. The first error ends all ranks."""
        results: list[Any] = [None] * len(self.comms)
        self._failure = None
        self._meetings.clear()
        for comm in self.comms:
            comm.calls = 0

        def play(comm: Communicator) -> None:
            try:
                results[comm.rank] = work(comm)
            except BaseException as error:
                self._abort(error)

        others = [threading.Thread(target=play, args=(comm,), daemon=True) for comm in self.comms[1:]]
        try:
            for thread in others:
                thread.start()
            play(self.comms[0])
            for thread in others:
                thread.join()
        except BaseException as error:  # an interrupt, or no more threads to be had
            self._abort(error)
            for thread in filter(threading.Thread.is_alive, others):
                thread.join()
        if self._failure is not None:
            raise self._failure
        return results

    def meet(self, call: int, rank: int, offer: Any, combine: Callable[[list[Any]], T]) -> Callable[[], T]:
        with self._lock:
            self._check()
            meeting = self._meetings.get(call) or self._meetings.setdefault(call, _Meeting(len(self.comms)))
            meeting.offers[rank] = offer
            meeting.missing -= 1
            last = not meeting.missing
        if last:
            meeting.result = combine(meeting.offers)
            meeting.over.set()
            with self._lock:
                del self._meetings[call]

        def wait() -> T:
            meeting.over.wait()
            self._check()
            return meeting.result  # type: ignore[no-any-return]

        return wait

    def _check(self) -> None:
        if self._failure is not None:
            raise PeerError("another rank failed")

    def _abort(self, error: BaseException) -> None:
        with self._lock:
            # A rank that only relays another's error may get here first.
            relayed = isinstance(self._failure, PeerError) and not isinstance(error, PeerError)
            if self._failure is None or relayed:
                self._failure = error
            for meeting in self._meetings.values():
                meeting.over.set()


def _reduce(op: Reduction, offers: list[Tensor]) -> Tensor:
    """Always in rank order, so that the bits do not depend on who arrives last."""
    combine = torch.add if op == "sum" else torch.maximum
    total = combine(offers[0], offers[1])
    for offer in offers[2:]:
        combine(total, offer, out=total)
    return total


class _ThreadCommunicator(Communicator):
    def __init__(self, ranks: ThreadRanks, rank: int, size: int) -> None:
        self._ranks, self.rank, self.size = ranks, rank, size
        self.calls = 0

    def _meet(self, offer: Any, combine: Callable[[list[Any]], T]) -> Callable[[], T]:
        self.calls += 1
        return self._ranks.meet(self.calls, self.rank, offer, combine)

    def start_all_reduce(self, tensor: Tensor, op: Reduction = "sum") -> Pending:
        if self.size == 1:
            return lambda: None
        self._count(tensor.nbytes)
        total = self._meet(tensor, partial(_reduce, op))

        def wait() -> None:
            tensor.copy_(total())

        return wait

    def start_shift(self, outgoing: Tensor, incoming: Tensor) -> Pending:
        self._count(outgoing.nbytes)
        messages = self._meet(outgoing.clone(), list)

        def wait() -> None:
            incoming.copy_(messages()[self.rank - 1])

        return wait

    def all_to_all(self, parts: Sequence[Array]) -> list[Array]:
        self._count(sum(part.nbytes for part in parts) - parts[self.rank].nbytes)
        copies = {id(part): part.copy() for part in {id(part): part for part in parts}.values()}
        offers = self._meet([copies[id(part)] for part in parts], list)()
        return [offer[self.rank] for offer in offers]
