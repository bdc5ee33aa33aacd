"""Showing a run as it goes: one live line on a terminal or in a notebook, and plain lines in a log."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from ..results.result import Record, Result
from .settings import Settings

#: Shows the part that is done, from 0 to 1, and a line of text.
Display = Callable[[float, str], None]

#: The least time between plain lines, in seconds.
_PLAIN_INTERVAL = 2.0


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

        yield show


@contextmanager
def counting(progress: bool | None, total: int) -> Iterator[Callable[[float, Result], None]]:
    """Follow `total` runs. Call the function with each one's strength and result."""
    started, done = time.perf_counter(), 0
    with _display(progress) as display:

        def tick(strength: float, result: Result) -> None:
            nonlocal done
            done += 1
            display(
                done / total,
                f"fit {done} of {total}  strength {strength:.4g}  nonzeros {result.nonzeros}  "
                f"{time.perf_counter() - started:.1f} s",
            )

        yield tick


def _display(progress: bool | None) -> AbstractContextManager[Display]:
    """None shows progress only where someone is watching."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if progress is None else progress):
        return nullcontext(lambda done, text: None)
    return _live_line() if watched else _plain_lines()


@contextmanager
def _plain_lines() -> Iterator[Display]:
    shown_at = -math.inf
    waiting: str | None = None

    def show(done: float, text: str) -> None:
        nonlocal shown_at, waiting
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

    with Bar(total=1.0, bar_format="|{bar:10}| {desc}", miniters=0, dynamic_ncols=True) as bar:

        def show(done: float, text: str) -> None:
            bar.set_description_str(text, refresh=False)
            bar.n = max(bar.n, done)
            bar.update(0)

        yield show
