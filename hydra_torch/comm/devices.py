"""Where messages must lie, and how all ranks learn that one has run out of device memory."""

import re
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import torch
import torch.distributed as dist

_NOTICE, _READERS = "hydra_torch/device full", "hydra_torch/device full/readers"
#: The seconds to wait for a store that may be gone, and for ranks that may never look there.
_PATIENCE = 2.0


class DeviceFull(torch.OutOfMemoryError):
    """Every rank raises it, with the same words."""

    @classmethod
    def of(cls, error: Exception, rank: int, size: int) -> "DeviceFull":
        if isinstance(error, cls):
            return error
        cause = ". ".join(re.split(r"\n|\. ", str(error).strip())[:2])
        return cls(
            f"{f'rank {rank}' if size > 1 else 'the fit'} ran out of device memory: "
            f"use more GPUs, float32 data, or the CPU ({cause})"
        )


def wire_of(group: dist.ProcessGroup, data: torch.device | None) -> torch.device:
    """NCCL sends only from a GPU, which should be the data's. Gloo sends point to point only from the CPU."""
    # Unlike the back end's name, its configuration is spelt out also for a group that was given none.
    found = re.search(r"(\w+):nccl", dist.get_backend_config(group))
    if found is None or not torch.get_device_module(found[1]).is_available():
        return torch.device("cpu")
    for device in (data, group.bound_device_id):
        if device is not None and device.type == found[1] and device.index is not None:
            return device
    return torch.device(found[1], torch.get_device_module(found[1]).current_device())


def leave_notice(group: dist.ProcessGroup, failure: DeviceFull, hang_up: Callable[[], None] | None) -> None:
    """For ranks that wait in an exchange. `hang_up` wakes them, and they call `read_notice`."""
    store, deadline = group.get_group_store(), time.monotonic() + _PATIENCE
    with suppress(RuntimeError):
        store.compare_set(_NOTICE, "", str(failure))
        store.add(_READERS, 1)
    if hang_up is None:
        return
    hang_up()
    with suppress(RuntimeError):  # the store may live in this process
        while store.add(_READERS, 0) < group.size() and time.monotonic() < deadline:
            time.sleep(0.01)


def read_notice(group: dist.ProcessGroup) -> DeviceFull | None:
    found: list[DeviceFull] = []

    def read() -> None:
        with suppress(RuntimeError):
            if (store := group.get_group_store()).check([_NOTICE]):
                found.append(DeviceFull(store.get(_NOTICE).decode()))

    reader = threading.Thread(target=read, daemon=True)
    reader.start()
    reader.join(_PATIENCE)
    return found[0] if found else None
