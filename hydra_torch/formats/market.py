"""Matrix Market text.

NumPy parses the entries, because SciPy's reader takes `1,5` for 1 and `1.5D+02` for 1.5 without a word,
allocates what the header claims, and cannot keep just one rank's rows.
"""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..tables.names import shown
from ..util.arrays import Array
from .files import HEAD_BYTES, DataFile
from .lines import Fault, first_lines, parsed_blocks
from .matrices import Declared, Entries, MatrixReader, rows_of_entries

_BANNER = re.compile(
    rb"%%?matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|unsigned-integer|pattern)"
    rb"\s+(general|symmetric|skew-symmetric|hermitian)(\s.*)?"
)
_DATA_LINE = re.compile(rb"^[ \t\r]*+[^%\s].*", re.MULTILINE)
#: Fortran writes exponents with a D, and NumPy would take some stray bytes for spaces.
_SPELLING = bytes.maketrans(b"dD\r\v\f\x1c\x1d\x1e\x1f\x85\xa0", b"ee   ??????")


@dataclass(frozen=True)
class _Header:
    shape: Declared
    #: The number of lines of data, and the byte at which they begin.
    count: int
    start: int
    pattern: bool
    #: The factor for an entry's mirror image, or 0 if it has none.
    mirror: int


class MatrixMarket(MatrixReader):
    def declared(self, source: DataFile) -> Declared:
        return _header(source).shape

    def rows(self, source: DataFile, begin: int, end: int, size: int) -> Iterator[Any]:
        header = _header(source)
        return rows_of_entries(_entries(source, header), header.shape, begin, end, size)


def _header(source: DataFile) -> _Header:
    banner, start = None, 0
    for number, line in enumerate(first_lines(source, 100_000), 1):
        start += len(line)
        if not (line := line.replace("\u00a0".encode(), b" ").strip().lower()):
            continue
        if banner is None:
            if not (banner := _BANNER.fullmatch(line)) or banner.group(1, 2) == (b"array", b"pattern"):
                raise InputError(
                    f"{source.name}, line {number}: expected the banner of a real, integer or pattern "
                    f"Matrix Market matrix, but found {shown(line, 80)}"
                )
        elif not line.startswith(b"%"):
            dense, sizes = banner[1] == b"array", line.split()
            mirror = {b"general": 0, b"skew-symmetric": -1}.get(banner[3], 1)
            if len(sizes) != 3 - dense or not all(size.isdigit() and len(size) < 19 for size in sizes):
                wanted = "rows and columns" if dense else "rows, columns and entries"
                raise InputError(f"{source.name}, line {number}: expected the {wanted}, found {shown(line)}")
            rows, columns = int(sizes[0]), int(sizes[1])
            if mirror and rows != columns:
                raise InputError(f"{source.name} is symmetric, but has {rows} rows and {columns} columns")
            count = int(sizes[2]) if not dense else rows * (rows + mirror) // 2 if mirror else rows * columns
            if source.is_plain and 2 * count > source.size:
                raise InputError(
                    f"{source.name} is cut short: {count:,} entries need more than {source.size} bytes"
                )
            shape = Declared(rows, columns, None if dense else count)
            return _Header(shape, count, start, banner[2] == b"pattern", mirror)
    raise InputError(f"{source.name} is cut short: it has no line of sizes")


def _entries(source: DataFile, header: _Header) -> Iterator[Entries]:
    seen, sides = 0, set[int]()
    for table in parsed_blocks(source, 0, None, HEAD_BYTES, partial(_parse, header), start=header.start):
        first, seen = seen, seen + len(table)
        if seen > header.count:
            raise InputError(f"{source.name} has more than the {header.count:,} entries that it declares")
        values = np.ones(len(table)) if header.pattern else table["value"]
        if header.shape.entries is None:
            rows, columns = _dense_places(header, np.arange(first, seen))
        else:
            rows, columns = (table[name].astype(np.int64) - 1 for name in ("row", "column"))
        yield rows, columns, values
        if header.mirror:
            off = rows != columns
            sides.update(np.unique(np.sign(rows - columns)[off]).tolist())
            if len(sides) > 1:
                raise InputError(
                    f"{source.name} is declared symmetric, but has entries on both sides of the diagonal. "
                    "If it lists them all, its banner should say 'general'"
                )
            yield columns[off], rows[off], header.mirror * values[off]
    if seen < header.count:
        raise InputError(f"{source.name} is cut short: it has {seen:,} of its {header.count:,} entries")


def _dense_places(header: _Header, numbers: Array) -> tuple[Array, Array]:
    """Values run down each column, from the diagonal if only the lower triangle is stored."""
    height, skip = header.shape.rows, int(header.mirror < 0)
    if not header.mirror:
        return numbers % max(height, 1), numbers // max(height, 1)
    columns = np.arange(min(height, numbers.max(initial=0) + 1))
    starts = columns * (height - skip) - columns * (columns - 1) // 2
    columns = np.searchsorted(starts, numbers, "right") - 1
    return numbers - starts[columns] + columns + skip, columns


def _parse(header: _Header, text: bytes) -> Array:
    """On a fault, halve the text until one line is left."""
    try:
        return _table(header, text)
    except ValueError as error:
        failure = error
    lines = list(_DATA_LINE.finditer(text))
    while len(lines) > 1:
        half = len(lines) // 2
        try:
            _table(header, text[lines[0].start() : lines[half - 1].end()])
            lines = lines[half:]
        except ValueError:
            lines = lines[:half]
    shape, wanted = header.shape, []
    if shape.entries is not None:
        wanted = [f"a row from 1 to {shape.rows}", f"a column from 1 to {shape.columns}"]
    wanted += ["a finite number"] * (not header.pattern)
    raise Fault(
        lines[0].start(), f"expected {', '.join(wanted)}, but found {shown(lines[0][0].strip())}"
    ) from failure


def _table(header: _Header, text: bytes) -> Array:
    limits = (
        {} if header.shape.entries is None else {"row": header.shape.rows, "column": header.shape.columns}
    )
    # Indices are parsed as floats, because NumPy before 2.3 takes 1.5 for the integer 1.
    fields = [(name, np.float64) for name in [*limits, *["value"] * (not header.pattern)]]
    if not _DATA_LINE.search(text):
        return np.empty(0, fields)
    table = np.loadtxt(
        io.BytesIO(text.translate(_SPELLING)), fields, comments="%", ndmin=1, encoding="latin-1"
    )
    outside = any(
        (np.rint(table[name]).clip(1, top) != table[name]).any() or not top for name, top in limits.items()
    )
    if outside or not (header.pattern or np.isfinite(table["value"]).all()):
        raise ValueError("an entry is out of range")
    return table
