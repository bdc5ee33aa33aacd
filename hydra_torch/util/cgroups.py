"""The limits that Linux's control groups, of version 1 or 2, put on this process.

Slurm, systemd and Kubernetes set them on a job's own group or on one above it, and seldom on the root.
"""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_SELF = Path("/proc/self")


def memory_limit(process: Path = _SELF) -> float:
    """In bytes, or infinity."""
    names = ("memory.max", "memory.limit_in_bytes")
    limits = [_numbers(folder / name) for folder in _folders(process, "memory") for name in names]
    return min((limit[0] for limit in limits if limit), default=math.inf)


def core_limit(process: Path = _SELF) -> float:
    """The cores' worth of time that the process may use, or infinity."""
    limits = [math.inf]
    for folder in _folders(process, "cpu"):
        old = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        match _numbers(folder / "cpu.max") or old:
            case [quota, period] if quota > 0 and period > 0:
                limits.append(quota / period)
    return min(limits)


def _numbers(file: Path) -> list[int]:
    """None of them if the file is missing, or says "max"."""
    with suppress(OSError, ValueError):
        return list(map(int, file.read_text().split()))
    return []


def _folders(process: Path, controller: str) -> Iterator[Path]:
    """Of the process's group and of all above it, as far as they are mounted."""
    with suppress(OSError, ValueError):
        groups = {}
        for line in (process / "cgroup").read_text(errors="replace").splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
        for line in (process / "mountinfo").read_text(errors="replace").splitlines():
            mount, _, details = line.partition(" - ")
            kind, *_, options = details.split(" ")
            if kind in groups and (kind == "cgroup2" or controller in options.split(",")):
                root, point = map(_unescaped, mount.split(" ")[3:5])
                # A container mounts its own group, which it may know by the host's name for it.
                below = groups[kind].relative_to(root).parts if groups[kind].is_relative_to(root) else ()
                yield from (Path(point, *below[:depth]) for depth in range(len(below) + 1))


def _unescaped(text: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda digits: chr(int(digits[1], 8)), text)
