"""Cutting text into byte ranges for ranks, and those into blocks of whole lines.

A line belongs to the range that holds its first byte.
"""

import io
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import BinaryIO, TypeVar

import numpy as np

from ..errors import InputError
from . import limits
from .blocks import Share
from .files import HEAD_BYTES, DataFile

T = TypeVar("T")
#: Whether some lines end inside a quoted cell, so that their last row goes on.
InQuotes = Callable[[bytes], bool]

#: Further into a file than this, counting the lines before a fault would delay the message.
_COUNT_LINES_WITHIN = 1 << 32
_PROBE_BYTES, _PROBE_LINES = 1 << 14, 12
CUT_IN_QUOTES = "a rank's range begins inside a quoted cell"


class Fault(Exception):
    """Something is wrong at a position in a block of text."""

    def __init__(self, position: int, cause: str) -> None:
        super().__init__(cause)
        self.position = int(position)


def text_ranges(sources: list[DataFile], share: Share) -> Iterator[tuple[DataFile, int, int | None]]:
    return share.ranges(sources, _text_length, cut_freely=True)


def parsed_blocks(
    source: DataFile,
    begin: int,
    end: int | None,
    size: int,
    parse: Callable[[bytes], T],
    *,
    start: int = 0,
    in_quotes: InQuotes | None = None,
    kept: bool = False,
    from_start: bool = False,
) -> Iterator[T]:
    """Parse the lines of a range, about `size` bytes at a time, and give each fault its file and line.

    The data begins at byte `start`. With `in_quotes`, a row may have several lines, and one that reaches
    into the next range raises `CUT_IN_QUOTES`. Then all ranks must read `from_start`: they scan the text
    before their range, since only that shows which line ends are inside a cell.
    """
    with source.text() as stream:
        at = base = _skip_to_line(stream, start if from_start else max(begin, start), source.is_plain)
        lines = 0
        while end is None or at < end:
            goal = begin if at < begin else end
            text = stream.read(size if goal is None else min(size, goal - at))
            if not text:
                break
            try:
                text = _completed(stream, text, in_quotes)
                if end is not None and not from_start and at + text.rfind(b"\n", 0, -1) + 1 >= end:
                    raise InputError(CUT_IN_QUOTES)
                if at >= begin:
                    parsed = parse(text)
                    if kept and hasattr(parsed, "nbytes") and source.is_plain and len(text) >= size:
                        left = (source.size if end is None else end) - at
                        # Half of what this block suggests, because the rest may be less dense.
                        limits.check_memory(source.name, parsed.nbytes * left // len(text) // 2)
                    yield parsed
            except Fault as fault:
                place = _place(source, base, lines + text.count(b"\n", 0, fault.position) + 1)
                raise InputError(f"{source.name}, {place}: {fault}") from None
            at, lines = at + len(text), lines + count_bytes(text, "\n")


def first_lines(source: DataFile, count: int) -> Iterator[bytes]:
    """Up to `count` lines for a look at the file; fewer if they are very long."""
    with source.text(peeking=True) as stream:
        total = 0
        for number in range(1, count + 1):
            line = stream.readline(limits.MAX_LINE_BYTES + 1)
            if len(line) > limits.MAX_LINE_BYTES:
                raise InputError(f"{source.name}, line {number}: {_too_long()}")
            if line:
                yield line
            total += len(line)
            if not line or (total > HEAD_BYTES and number >= 8):
                return


def scattered_lines(source: DataFile, start: int, places: int = 8) -> Iterator[bytes]:
    """A few lines from evenly spaced places after byte `start`. Where it cannot seek, those are near."""
    with ExitStack() as stack:
        stream = stack.enter_context(source.text()) if source.is_plain else io.BytesIO(source.text_head)
        size = stream.seek(0, 2)
        step = max((size - start) // places, 1)
        for end in range(size, start, -step)[:places]:
            begin = stream.seek(max(end - min(step, _PROBE_BYTES), start))
            yield from stream.read(end - begin).split(b"\n")[1:-1][-_PROBE_LINES:]


def count_bytes(text: bytes, mark: str) -> int:
    """As `bytes.count`, and several times as fast."""
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord(mark)))


def _text_length(source: DataFile) -> int:
    if source.is_plain:
        return source.size
    with source.text() as stream:
        return sum(map(len, _pieces(stream, 2**63)))


def _pieces(stream: BinaryIO, count: int) -> Iterator[bytes]:
    while count > 0 and (piece := stream.read(min(count, HEAD_BYTES))):
        count -= len(piece)
        yield piece


def _skip_to_line(stream: BinaryIO, position: int, can_seek: bool) -> int:
    """Move to the first line that starts at or after `position`, and return where that is."""
    if position == 0:
        return 0
    position = stream.seek(position - 1) if can_seek else sum(map(len, _pieces(stream, position - 1)))
    while piece := stream.readline(HEAD_BYTES):
        position += len(piece)
        if piece.endswith(b"\n"):
            break
    return position


def _completed(stream: BinaryIO, text: bytes, in_quotes: InQuotes | None) -> bytes:
    """The text, read on to the end of its last row. It ends with a newline."""
    start = text.rfind(b"\n", 0, -1) + 1
    room = limits.MAX_LINE_BYTES - (len(text) - start)
    if not text.endswith(b"\n"):
        rest = stream.readline(max(room, 0) + 1)
        room -= len(rest)
        text += rest if rest.endswith(b"\n") else rest + b"\n"
    if room < 0:
        raise Fault(start, _too_long())
    if not (in_quotes and in_quotes(text)):
        return text
    row = bytearray(text)
    while (line := stream.readline(room + 1)) and (room := room - len(line)) >= 0:
        row += line
        if b'"' in line and not in_quotes(b'"' + line):
            return bytes(row if line.endswith(b"\n") else row + b"\n")
    raise Fault(text.rfind(b'"'), "a quotation mark is never closed")


def _too_long() -> str:
    return f"the line is longer than the limit of {limits.MAX_LINE_BYTES:,} bytes"


def _place(source: DataFile, base: int, line: int) -> str:
    if base > _COUNT_LINES_WITHIN:
        return f"line {line} counting from byte {base}"
    if base:
        with source.text(peeking=True) as stream:
            line += sum(count_bytes(piece, "\n") for piece in _pieces(stream, base))
    return f"line {line}"
