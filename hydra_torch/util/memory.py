"""Refusing work that plainly cannot fit in memory."""

import os
from contextlib import suppress
from functools import cache

from ..errors import InputError
from .cgroups import memory_limit


@cache
def machine_memory() -> float:
    """The bytes that this machine, container or job has in all, or infinity where that is unknown."""
    limits = [memory_limit()]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits)


def require_memory(size: float, what: str) -> None:
    if size > machine_memory():
        whose = "this job may use" if memory_limit() <= machine_memory() else "this machine has"
        raise InputError(
            f"{what} needs about {_gibibytes(size)} of memory, and {whose} {_gibibytes(machine_memory())}"
        )


def _gibibytes(size: float) -> str:
    return f"{size / 2**30:,.{0 if size >= 2**30 else 2}f} GiB"
