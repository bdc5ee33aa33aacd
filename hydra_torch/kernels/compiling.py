"""Knowing when Numba compiles our code, which only a first run does, and for how long."""

import gc
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event


class _Watch(event.Listener):  # type: ignore[misc]
    """Numba compiles on one thread at a time. It leaves much garbage, and collecting it meanwhile is slow."""

    def __init__(self) -> None:
        self.seconds, self.listeners = 0.0, list[Callable[[], None]]()
        self._depth, self._began, self._collects = 0, 0.0, False

    def on_start(self, started: Any) -> None:
        if self._depth or _is_ours(started):
            self._depth += 1
        if self._depth == 1:
            self._began, self._collects = time.perf_counter(), gc.isenabled()
            gc.disable()
            for listener in self.listeners[:]:
                listener()

    def on_end(self, ended: Any) -> None:
        if self._depth == 1:
            self.seconds += time.perf_counter() - self._began
            if self._collects:
                gc.enable()
        self._depth = max(0, self._depth - 1)


def _is_ours(compilation: Any) -> bool:
    return str(compilation.data["dispatcher"].py_func.__module__).startswith("hydra_torch.")


_WATCH = _Watch()
event.register("numba:compile", _WATCH)


def clock() -> float:
    """`time.perf_counter`, less all that has been spent on compiling."""
    return time.perf_counter() - _WATCH.seconds


@contextmanager
def on_compiling(listener: Callable[[], None]) -> Iterator[None]:
    _WATCH.listeners.append(listener)
    try:
        yield
    finally:
        _WATCH.listeners.remove(listener)
