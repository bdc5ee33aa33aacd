"""Finding the separator and header of a text table, from its first lines."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..tables.names import folded, shown
from ..tables.spelling import NOT_UTF8, as_western, bare, is_number, is_undecoded
from .files import DataFile
from .lines import first_lines, scattered_lines
from .options import ReadOptions

_SAMPLE_LINES = 300
#: In order of preference. A comma comes late, because it is also a decimal mark.
_SEPARATORS = "\t;|,"
#: No group is possessive: Python before 3.11.5 matches those wrongly (CPython issues 100061 and 106052).
#: The count of rows that a database's client prints, and the fence round a table that was pasted.
_REMARK = rb"\([0-9]+ rows?(?: affected)?\)|```[a-z]*"
_QUOTED = rb'"[^"]*+(?:""[^"]*+)*"(?!")'


class Dialect:
    """Rows and cells under one separator. As in Arrow, a quotation mark counts only at a cell's start."""

    def __init__(self, separator: str) -> None:
        self.separator = separator
        mark = re.escape(separator).encode()
        self._closed = re.compile(rb'[^"]*+(?:(?:(?<=[^%s\n])"|%s)[^"]*+){0,256}' % (mark, _QUOTED))
        self._cell = re.compile(rb"(%s)?([^%s]*+)(%s?)" % (_QUOTED, mark, mark))
        self._blank = re.compile(rb'\n(?:(?:[ \t%s]|"")+|%s)(?=\r?\n)' % (mark, _REMARK))
        self._may_start_blank = np.zeros(256, bool)
        self._may_start_blank[list(b' \t"(`' + separator.encode())] = True
        self._padded_quote = re.compile(rb'(?<=[%s\n]) ++"' % mark)

    def _unpadded(self, text: bytes) -> bytes:
        if self.separator == " ":
            return re.sub(rb"(?m)^ | (?=\r?$)", b"", re.sub(rb"[ \t]+", b" ", text))
        return self._padded_quote.sub(b'"', b"\n" + text)[1:] if b'"' in text and b' "' in text else text

    def cleaned(self, text: bytes) -> bytes:
        """The same lines, with no padding before quotes, and with rows that hold no data made empty."""
        text = self._unpadded(text)
        if len(text) > 1 << 12:  # looking is several times as fast as matching
            codes = np.frombuffer(text, np.uint8)
            starts = np.append(0, 1 + np.flatnonzero(codes[:-1] == ord("\n")))
            if not self._may_start_blank[codes[starts]].any():
                return text
        return self._blank.sub(b"\n", b"\n" + text)[1:]

    def in_quotes(self, text: bytes) -> bool:
        if b'"' not in text:
            return False
        text, at = self._unpadded(text), 0
        # A few cells at a time, because the matcher remembers each one that it has passed.
        while (match := self._closed.match(text, at)) and match.end() > at:
            at = match.end()
        return at < len(text)

    def rows(self, lines: Iterable[bytes]) -> Iterator["Row"]:
        """The rows that are not empty. This is slow, and only for samples and for locating a fault."""
        parts, position = list[bytes](), 0
        for number, line in enumerate(lines, 1):
            parts.append(line)
            position += len(line)
            if self.in_quotes(line if len(parts) == 1 else b'"' + line):
                continue
            text = b"".join(parts)
            if content := self.cleaned(text + b"\n").rstrip(b"\r\n"):
                yield Row(number - len(parts) + 1, position - len(text), position, self._cells(content))
            parts = []

    def _cells(self, row: bytes) -> list[str]:
        if b'"' not in row:
            return list(map(bare, row.decode(errors="surrogateescape").split(self.separator)))
        cells = []
        for match in self._cell.finditer(row):
            quoted, rest, more = match.groups(b"")
            cells.append(bare((quoted[1:-1].replace(b'""', b'"') + rest).decode(errors="surrogateescape")))
            if not more:
                break
        return cells


class Row(NamedTuple):
    line: int
    begin: int
    end: int
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    dialect: Dialect
    #: One for each cell of a row; empty where the header has none. Without a header, "1", "2" and so on.
    names: list[str]
    has_header: bool
    #: The byte at which the data begins.
    start: int
    sample: list[list[str]]
    #: Whether the names were taken for Windows-1252.
    western: bool = False
    #: The header as it is written, unless a row of data might be the same.
    heading: bytes | None = None

    def without_headings(self, text: bytes) -> bytes:
        """With spaces where the header comes again, as it does in files that were joined."""
        if self.heading is None or self.heading not in text:
            return text
        pattern = rb"(?m)^(?:\xef\xbb\xbf)?%s(?=\r?$)" % re.escape(self.heading)
        return re.sub(pattern, lambda found: b" " * len(found[0]), text)

    def wider_sample(self, source: DataFile) -> list[list[str]]:
        """Also rows from further on, since the first rows of a sorted table may all be alike."""
        lines = scattered_lines(source, self.start) if len(self.sample) > _SAMPLE_LINES // 4 else ()
        text = self.without_headings(b"".join(line + b"\n" for line in lines if not line.count(b'"') % 2))
        later = [row.cells for row in self.dialect.rows(text.splitlines(keepends=True))]
        return [
            cells for cells in self.sample + later if len(cells) == len(self.names) and cells != self.names
        ]


def find_layout(source: DataFile, options: ReadOptions, hints: Iterable[str]) -> Layout | None:
    """None if the file has no rows. `hints` are names that the header is expected to hold."""
    lines = list(first_lines(source, _SAMPLE_LINES + (options.header or 0)))
    declared = re.fullmatch(rb'"?sep=([\t ,;|:])"?\s*', lines[0]) if lines else None
    separator = options.separator or (declared[1].decode() if declared else _separator(lines))
    dialect = Dialect(separator)
    rows = list(dialect.rows(lines))[bool(declared) :]
    if not rows:
        if dialect.in_quotes(b"".join(lines)):
            raise InputError(f"{source.name}: a quotation mark in the first row is never closed")
        return None
    if options.header == 0:
        names = [str(place + 1) for place in range(len(rows[0].cells))]
        return Layout(dialect, names, False, rows[0].begin, [row.cells for row in rows])

    if options.header is None:
        header = _header(source.name, rows, {folded(hint) for hint in hints if not is_number(hint)})
    elif (stated := next((row for row in rows if row.line == options.header), None)) is None:
        raise InputError(f"{source.name} has no column names on line {options.header}, which --header gives")
    else:
        header = stated
    names, sample = list(header.cells), [row.cells for row in rows if row.line > header.line]
    western, names = is_undecoded("".join(names)), list(map(as_western, names))
    if is_undecoded("".join(names)):
        raise InputError(f"{source.name}, line {header.line}: {NOT_UTF8}")
    width = _usual_width(sample)[0] if sample else len(names)
    if names[0] and _has_row_names(names, sample):
        names.insert(0, "")
    if names[0].startswith("# ") or (names[0] == "#" and len(names) > width):  # as numpy.savetxt writes it
        names[:1] = names[0][2:].split(None, 0)
    # The header and the rows may differ in trailing separators.
    if not any(names[width:]) and not any(any(cells[len(names) :]) for cells in sample):
        names = (names + [""] * width)[:width]
    heading = b"".join(lines)[header.begin : header.end].rstrip(b"\r\n")
    distinct = len(names) > 1 and b"\n" not in heading and not all(map(is_number, header.cells))
    return Layout(dialect, names, True, header.end, sample, western, heading if distinct else None)


def _has_row_names(names: list[str], sample: list[list[str]]) -> bool:
    """As R's write.table writes them: a first cell, different in each row, which the header skips."""
    one_more = all(len(cells) == len(names) + 1 for cells in sample) and any(cells[-1] for cells in sample)
    keys = {cells[0] for cells in sample if cells[0].isdigit() or not is_number(cells[0])}
    return one_more and len(keys) == len(sample) > 2


def _usual_width(rows: list[list[str]]) -> tuple[int, int]:
    """The commonest number of cells, and how many rows have it. Of equals, the larger wins."""
    return max(Counter(map(len, rows)).items(), key=lambda item: item[::-1], default=(0, 0))


def _separator(lines: list[bytes]) -> str:
    """The mark that cuts the most rows into the same number of cells."""
    present = [mark for mark in _SEPARATORS + " " if any(mark.encode() in line for line in lines)]
    if len(present) == 1 and present != [" "]:
        return present[0]
    best, most = ",", 0
    for mark in present:
        if mark == " " and most:
            break
        rows = [row.cells for row in Dialect(mark).rows(lines)]
        count = _usual_width([cells for cells in rows if len(cells) > 1])[1]
        if count > max(most, len(rows) / 4):
            best, most = mark, count
    return best


def _header(file: str, rows: list[Row], hints: set[str]) -> Row:
    """The row of names. Whatever is above it is a title, so none of that may look like data."""
    width = _usual_width([row.cells for row in rows])[0]
    body = [row.cells for row in rows if len(row.cells) == width]
    body = body[len(body) // 2 :]
    numeric = [place for place in range(width) if 2 * sum(is_number(row[place]) for row in body) >= len(body)]
    filled = sum(any(row[place] for row in body) for place in range(width))

    def is_data(cells: list[str]) -> bool:
        numbers = sum(is_number(cells[place]) for place in numeric if place < len(cells))
        return 2 * numbers > len(numeric) and 2 * sum(map(bool, cells)) > filled

    top = next((count for count, row in enumerate(rows) if is_data(row.cells)), len(rows))
    # A header that holds a known name may have numbers for its other names.
    named = [row for row in rows[: top + 1] if not hints.isdisjoint(map(folded, map(as_western, row.cells)))]
    if candidates := named or rows[:top]:
        # The first of the fullest, so that a row of units below it is met as data, and reported.
        return max(candidates, key=lambda row: min(sum(map(bool, row.cells[1:])), filled - 1))
    raise InputError(
        f"{file}, line {rows[0].line}: found numbers such as {shown(max(rows[0].cells, key=is_number))} in "
        f"place of column names. Give --header 0 if there are no names (the columns are then 1, 2 and "
        f"so on), or --header {rows[0].line} if these are the names"
    )
