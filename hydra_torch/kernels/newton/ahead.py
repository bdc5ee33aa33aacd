"""On a first run, a second process compiles the core into the cache, while the first does all else."""

import atexit
import os
import subprocess
import sys
from contextlib import suppress
from functools import cache

from ...util.cores import usable_cores
from ..native import fill_cache_backwards, is_cached
from . import design, elastic, loop, moments, rows

#: In the order in which a fit first calls them.
_ENTRIES = (
    *(moments.moments, design._copy, rows.evaluate, rows.gradient),
    *(elastic.change, elastic.gap, elastic.violation, elastic.minimise_model),
    *(loop.restart, loop.begin_fit, loop.run),
)


@cache
def compile_ahead() -> None:
    """It only saves time, so it may fail in any way. A node's ranks have no core to spare for it."""
    if usable_cores() < 2 or os.environ.get("LOCAL_WORLD_SIZE", "1") != "1" or getattr(sys, "frozen", False):
        return
    if sys.executable and not is_cached(loop.run):
        with suppress(OSError):
            helper = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            atexit.register(helper.wait)
            atexit.register(helper.terminate)


if __name__ == "__main__":
    fill_cache_backwards(_ENTRIES)
