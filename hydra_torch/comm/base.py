"""The communicator contract. Every rank must make the same calls in the same order."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Literal, SupportsFloat

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, PeerError
from ..util.arrays import Array, read, to_tensor
from .devices import DeviceFull

Reduction = Literal["sum", "max"]
#: Call it once, to wait until an exchange is complete.
Pending = Callable[[], None]
_NOTHING = nullcontext()


class Communicator(ABC):
    rank: int = 0
    size: int = 1
    #: The payload that this rank has handed over. A back end may move more to carry it.
    bytes_sent: int = 0
    #: The collective calls that have reached another rank, whatever their length.
    exchanges: int = 0

    @abstractmethod
    def start_all_reduce(self, tensor: Tensor, op: Reduction = "sum") -> Pending:
        """Reduce in place. Leave the tensor alone until the wait has returned."""

    @abstractmethod
    def start_shift(self, outgoing: Tensor, incoming: Tensor) -> Pending:
        """Send to the next rank of the ring, and receive as much from the previous one."""

    @abstractmethod
    def all_to_all(self, parts: Sequence[Array]) -> list[Array]:
        """Send parts[r] to rank r, and return what each rank sent here.

        Parts are vectors of any length, with one dtype on all ranks. Do not write to the results.
        """

    def _count(self, size: int) -> None:
        self.bytes_sent += size
        self.exchanges += self.size > 1

    def busy(self) -> AbstractContextManager[None]:
        """Encloses a stretch of work with many messages, for a back end that can prepare for it."""
        return _NOTHING

    def all_reduce(self, tensor: Tensor, op: Reduction = "sum") -> Tensor:
        self.start_all_reduce(tensor, op)()
        return tensor

    def sum(self, *values: SupportsFloat) -> list[float]:
        return self._reduce_scalars(values, "sum")

    def max(self, *values: SupportsFloat) -> list[float]:
        return self._reduce_scalars(values, "max")

    def _reduce_scalars(self, values: Sequence[SupportsFloat], op: Reduction) -> list[float]:
        numbers = read(*values)
        if self.size == 1:
            return numbers
        return self.all_reduce(torch.tensor(numbers, dtype=torch.float64), op).tolist()

    def all_gather(self, part: Array) -> Array:
        """Every rank's vector, joined in rank order."""
        return np.concatenate(self.all_to_all([part] * self.size))

    def gather_json(self, value: Any) -> list[Any]:
        """Every rank's value. It travels as JSON, so nothing from the network is unpickled."""
        if self.size == 1:
            return [value]
        text = np.frombuffer(json.dumps(value).encode(), np.uint8)
        return [json.loads(part.tobytes()) for part in self.all_to_all([text] * self.size)]

    def require_same(self, facts: Mapping[str, Any]) -> None:
        """Raise on every rank unless all ranks state the same facts."""
        first, *others = self.gather_json(dict(facts))
        for rank, other in enumerate(others, 1):
            for name in {**first, **other}:
                if first.get(name) != other.get(name):
                    raise InputError(
                        f"the ranks disagree on {name}: rank 0 has {first.get(name)}, "
                        f"rank {rank} has {other.get(name)}"
                    )

    @contextmanager
    def watching_memory(self) -> Iterator[None]:
        """Encloses work that communicates, and so cannot go in `together`, but may fill the device."""
        try:
            yield
        except DeviceFull:
            raise
        except torch.OutOfMemoryError as error:
            failure = DeviceFull.of(error, self.rank, self.size)
            self._walk_out(failure)
            raise failure from error

    def _walk_out(self, failure: DeviceFull) -> None:  # noqa: B027
        """Make the other ranks raise it too, wherever they are."""

    def together(self) -> AbstractContextManager[None]:
        """Raise on every rank if the block raises on any. The block itself must not communicate."""
        return _NOTHING if self.size == 1 else self._sharing_failures()

    @contextmanager
    def _sharing_failures(self) -> Iterator[None]:
        failure: Exception | None = None
        try:
            yield
        except torch.OutOfMemoryError as error:
            failure = DeviceFull.of(error, self.rank, self.size)
        except Exception as error:
            failure = error
        if not self.max(failure is not None)[0]:
            return
        report = failure and [type(failure).__name__, isinstance(failure, InputError), str(failure)]
        reports = self.gather_json(report)
        rank, (kind, bad_input, message) = next((r, told) for r, told in enumerate(reports) if told)
        if kind == DeviceFull.__name__:
            raise DeviceFull(message)
        if failure is not None and (rank == self.rank or not isinstance(failure, InputError)):
            raise failure
        raise InputError(message) if bad_input else PeerError(f"rank {rank} failed: {kind}: {message}")


class Solo(Communicator):
    """A single rank."""

    def start_all_reduce(self, tensor: Tensor, op: Reduction = "sum") -> Pending:
        return lambda: None

    def start_shift(self, outgoing: Tensor, incoming: Tensor) -> Pending:
        incoming.copy_(outgoing)
        return lambda: None

    def all_to_all(self, parts: Sequence[Array]) -> list[Array]:
        return list(parts)


def as_bytes(array: Array) -> Tensor:
    return to_tensor(np.ascontiguousarray(array).view(np.uint8))
