"""How many cores this process may use."""

import math
import os
from functools import cache

from .cgroups import core_limit

_core_quota = cache(core_limit)


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, _core_quota()))
