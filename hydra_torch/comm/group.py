"""Ranks as the processes of a torch.distributed group, on Gloo or NCCL."""

import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..errors import InputError, PeerError
from ..util.arrays import Array
from . import gloo
from .base import Communicator, Pending, Reduction, as_bytes
from .devices import DeviceFull, leave_notice, read_notice, wire_of


class GroupCommunicator(Communicator):
    def __init__(self, group: dist.ProcessGroup) -> None:
        if not isinstance(group, dist.ProcessGroup):
            raise InputError(
                "group must be a torch.distributed process group that this process belongs to, "
                f"such as torch.distributed.group.WORLD, not {group!r}"
            )
        self.group = group
        self.rank, self.size = dist.get_rank(group), dist.get_world_size(group)
        self.follow(None)
        self._gloo = self.wire.type == "cpu" and "gloo" in dist.get_backend_config(group)
        self._socket_threads = gloo.socket_threads() if self._gloo else []
        #: Runs Gloo's overlapped all-reduces, in order. Its thread starts with the first.
        self._courier = ThreadPoolExecutor(1)

    def follow(self, device: torch.device | None) -> None:
        """Say where the data lies."""
        self.wire = wire_of(self.group, device)
        self._on_device = any(place is not None and place.type != "cpu" for place in (device, self.wire))

    def busy(self) -> AbstractContextManager[None]:
        return gloo.without_preemption(self._socket_threads)

    def all_reduce(self, tensor: Tensor, op: Reduction = "sum") -> Tensor:
        self._reduce(tensor, op, overlapped=False)()
        return tensor

    def start_all_reduce(self, tensor: Tensor, op: Reduction = "sum") -> Pending:
        return self._reduce(tensor, op, overlapped=True)

    def _reduce(self, tensor: Tensor, op: Reduction, overlapped: bool) -> Pending:
        if self.size == 1 or not tensor.numel():
            return lambda: None
        self._count(tensor.nbytes)
        return self._reduce_uncounted(tensor, op, overlapped)

    def _reduce_uncounted(self, tensor: Tensor, op: Reduction, overlapped: bool) -> Pending:
        message = tensor.to(self.wire).contiguous()
        if self._gloo and gloo.suits_doubling(message, self.size):
            doubling = partial(gloo.reduce_by_doubling, self.group, self.rank, self.size, message, op)
            if not overlapped:
                return self._pending([partial(doubling, gloo.BLOCKING)], message, tensor)
            return self._pending([self._courier.submit(doubling, gloo.OVERLAPPED).result], message, tensor)
        reduction = dist.ReduceOp.SUM if op == "sum" else dist.ReduceOp.MAX
        with self._watching_peers():
            work = dist.all_reduce(message, reduction, self.group, async_op=True)
        return self._pending([work.wait], message, tensor)

    def start_shift(self, outgoing: Tensor, incoming: Tensor) -> Pending:
        if self.size == 1 or not outgoing.numel():
            incoming.copy_(outgoing)
            return lambda: None
        self._count(outgoing.nbytes)
        after, before = (dist.get_global_rank(self.group, (self.rank + hop) % self.size) for hop in (1, -1))
        message = incoming.to(self.wire)
        # NCCL matches messages by order alone, and a ring of separate sends would deadlock it.
        pair = [
            dist.P2POp(dist.irecv, message, before, self.group),
            dist.P2POp(dist.isend, outgoing.to(self.wire), after, self.group),
        ]
        # A batch goes by the current device, and hangs if that is not the messages'.
        current = nullcontext() if message.is_cpu else torch.get_device_module(self.wire).device(self.wire)
        with self._watching_peers(), current:
            works = dist.batch_isend_irecv(pair)
        return self._pending([work.wait for work in works], message, incoming)

    def all_to_all(self, parts: Sequence[Array]) -> list[Array]:
        if self.size == 1:
            return list(parts)
        # Each message is led by a spare item, so that no back end sees an empty one.
        spare = np.zeros(1, parts[0].dtype)
        outgoing = as_bytes(np.concatenate([piece for part in parts for piece in (spare, part)]))
        sizes = [part.nbytes + spare.nbytes for part in parts]
        self._count(sum(sizes) - sizes[self.rank])
        with self._watching_peers():
            told = torch.empty(self.size, dtype=torch.int64, device=self.wire)
            dist.all_to_all_single(told, torch.tensor(sizes, device=self.wire), group=self.group)
            expected = told.tolist()
            incoming = torch.empty(sum(expected), dtype=torch.uint8, device=self.wire)
            dist.all_to_all_single(incoming, outgoing.to(self.wire), expected, sizes, self.group)
        return [part.numpy().view(spare.dtype)[1:] for part in incoming.cpu().split(expected)]

    def all_gather(self, part: Array) -> Array:
        """Each rank fills its place in a vector of zeros, and these are added as integers, which is exact.

        An all-to-all would copy a rank's part for every other rank, and an all-gather pads to the longest.
        """
        if self.size == 1:
            return part.copy()
        self._count(part.nbytes * (self.size - 1))
        lengths = torch.zeros(self.size, dtype=torch.int64)
        lengths[self.rank] = len(part)
        self._reduce_uncounted(lengths, "sum", overlapped=False)()
        start, size = int(lengths[: self.rank].sum()), int(lengths.sum()) * part.itemsize
        words = np.zeros(size // 8 + 1, np.int64)
        whole = words.view(np.uint8)[:size].view(part.dtype)
        whole[start : start + len(part)] = part
        self._reduce_uncounted(torch.from_numpy(words), "sum", overlapped=False)()
        return whole

    def _pending(self, steps: Sequence[Callable[[], object]], message: Tensor, result: Tensor) -> Pending:
        def wait() -> None:
            with self._watching_peers():
                for step in steps:
                    step()
            if message is not result:
                result.copy_(message)

        return wait

    def _walk_out(self, failure: DeviceFull) -> None:
        if self.size > 1:
            # NCCL's abort needs all ranks. There the others wait until this process has ended.
            hang_up = partial(gloo.hang_up, self.group, self.size) if self._gloo else None
            leave_notice(self.group, failure, hang_up)

    @contextmanager
    def _watching_peers(self) -> Iterator[None]:
        try:
            yield
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            if self._on_device and (failure := read_notice(self.group)):
                self._walk_out(failure)  # some may be waiting for this rank
                raise failure from None
            lost = f"rank {self.rank} lost contact with another rank, which died, hung or was cut off"
            raise PeerError(f"{lost} ({gist(error)})") from error


def gist(error: Exception) -> str:
    """The first sentence of a back end's error, without the place in its source."""
    return re.split(r"\n|\. ", re.sub(r"^\[\S+:\d+\] ", "", str(error).strip()))[0]
