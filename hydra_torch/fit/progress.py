"""Showing a run as it goes: one live line on a terminal or in a notebook, and plain lines in a log."""

import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any

from ..kernels.compiling import clock, on_compiling
from ..results.result import Record
from .settings import Settings

#: Shows the part that is done, from 0 to 1, and a line of text.
Display = Callable[[float, str], None]

#: The least time between plain lines, in seconds.
_PLAIN_INTERVAL = 2.0
_COMPILING = "compiling the kernels, which only a first run does"


def _nowhere(done: float, text: str) -> None:
    pass


def describe(record: Record) -> str:
    gap = "none" if record.gap is None else f"{record.gap:.1e}"
    return (
        f"round {record.round}  objective {record.objective:.7g}  gap {gap}  "
        f"nonzeros {record.nonzeros}  {record.seconds:.1f} s"
    )


@contextmanager
def watching(progress: bool | None, settings: Settings) -> Iterator[Callable[[Record], None]]:
    """Follow one run. The bar fills with the digits of accuracy that `tol` asks for, or towards a limit."""
    tol, limits = settings.tol, (settings.max_rounds, settings.max_seconds)
    with _display(progress) as display:

        def show(record: Record) -> None:
            done = 0.0
            if record.gap is not None and 0 < tol < 1:
                error = record.gap / abs(record.objective) if record.objective else 0.0
                done = math.log(max(error, tol)) / math.log(tol)
            used = (
                now / limit
                for now, limit in zip((record.round, record.seconds), limits, strict=True)
                if limit
            )
            display(min(1.0, max([done, *used])), describe(record))

        yield (lambda record: None) if display is _nowhere else show


class Job:
    """The progress of many fits, which may end in any order and on any thread."""

    def __init__(self, display: Display = _nowhere) -> None:
        self._display, self._lock = display, threading.Lock()
        self._started, self._last = time.perf_counter(), clock()
        self._done = self._total = self._points = 0
        self._seconds: dict[float, list[float]] = {}
        self._latest = 0.0

    def plan(self, fits: int, points: int) -> None:
        """So many fits are still to come, spread evenly over so many strengths."""
        self._total, self._points = self._done + fits, points

    def skip(self, fits: int) -> None:
        """These were planned for folds, which do without them."""
        with self._lock:
            self._done += fits
            self._last = clock()
            self._show(self._done, "folds")

    def hand_over(self, fits: int) -> None:
        """These were planned, and other ranks take them."""
        self._total -= fits

    def tick(self, strengths: list[float], nonzeros: int) -> None:
        """Fits at these strengths have ended, the last with so many nonzeros."""
        if self._display is _nowhere:
            return
        with self._lock:
            now = clock()
            self._done += len(strengths)
            self._latest, self._last = (now - self._last) / len(strengths), now
            for strength in strengths:
                self._seconds.setdefault(strength, []).append(self._latest)
            self._show(self._done, f"strength {strengths[-1]:.4g}  nonzeros {nonzeros}")

    def observe(self, record: Record) -> None:
        """A callback for a fit that may be long."""
        with self._lock:
            self._show(self._done + 1, f"round {record.round}  nonzeros {record.nonzeros}")

    def _show(self, number: int, text: str) -> None:
        total = max(self._total, number)
        left = f", about {_duration(self._left())} left" if 0 < self._done < total else ""
        spent = _duration(time.perf_counter() - self._started)
        self._display(self._done / total, f"fit {number} of {total}  {text}  {spent}{left}")

    def _left(self) -> float:
        """Weaker penalties take longer, so a strength not yet met counts as the latest, not as the mean."""
        means = [sum(seconds) / len(seconds) for seconds in self._seconds.values()]
        unmet = max(0, self._points - len(means))
        return (self._total - self._done) * (sum(means) + unmet * self._latest) / max(1, len(means) + unmet)


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


@contextmanager
def counting(progress: bool | None) -> Iterator[Job]:
    """One bar for a job of many fits."""
    with _display(progress) as display:
        yield Job(display)


def _display(progress: bool | None) -> AbstractContextManager[Display]:
    """None shows progress only where someone is watching."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if progress is None else progress):
        return nullcontext(_nowhere)
    return _saying_when_compiling(_live_line() if watched else _plain_lines())


@contextmanager
def _saying_when_compiling(display: AbstractContextManager[Display]) -> Iterator[Display]:
    with display as show, on_compiling(lambda: show(0.0, _COMPILING)):
        yield show


@contextmanager
def _plain_lines() -> Iterator[Display]:
    shown_at, said = -math.inf, False
    waiting: str | None = None

    def show(done: float, text: str) -> None:
        nonlocal shown_at, waiting, said
        if text == _COMPILING:  # once, and in no other line's place
            if not said:
                print(text, file=sys.stderr, flush=True)
            said = True
            return
        waiting = text
        if time.perf_counter() - shown_at >= _PLAIN_INTERVAL:
            print(text, file=sys.stderr, flush=True)
            shown_at, waiting = time.perf_counter(), None

    yield show
    if waiting is not None:
        print(waiting, file=sys.stderr, flush=True)


@contextmanager
def _live_line() -> Iterator[Display]:
    from tqdm import tqdm

    class Bar(tqdm):  # type: ignore[misc]
        monitor_interval = 0  # or else tqdm leaves a thread behind

    size: dict[str, Any] = {"dynamic_ncols": True}
    with suppress(OSError, ValueError):  # some terminals report a size of 0, where tqdm would draw nothing
        if not all(os.get_terminal_size(sys.stderr.fileno())):
            size = {"ncols": 100, "nrows": 20}
    with Bar(total=1.0, bar_format="|{bar:10}| {desc}", miniters=0, **size) as bar:

        def show(done: float, text: str) -> None:
            bar.set_description_str(text, refresh=False)
            bar.n = max(bar.n, done)
            if text == _COMPILING:  # no update may come for a while
                bar.refresh()
            bar.update(0)

        yield show
