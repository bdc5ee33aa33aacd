"""Refusing work that plainly cannot fit in memory."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from ..errors import InputError


@cache
def machine_memory() -> float:
    """The bytes that this machine or container has in all, or infinity where that is unknown."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_memory(size: float, what: str) -> None:
    if size > machine_memory():
        raise InputError(
            f"{what} needs about {size / 2**30:,.0f} GiB of memory, and this machine has "
            f"{machine_memory() / 2**30:,.0f} GiB"
        )
