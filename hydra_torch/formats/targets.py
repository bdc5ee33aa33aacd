"""A second file with one target for each row. Every rank reads all of it, unless it is an .npy of numbers."""

import re
from contextlib import ExitStack

import numpy as np
from scipy import sparse

from ..errors import InputError, redacted
from ..tables.names import shown
from ..tables.spelling import (
    are_labels,
    bare,
    is_grouped,
    is_missing,
    is_number,
    label_fault,
    number_fault,
)
from ..util.arrays import Array
from .blocks import Reader, Share, stacked
from .detect import format_of, reader_for, usable_sources
from .files import HEAD_BYTES, DataFile, exists, sample_checksum
from .lines import parsed_blocks
from .number_marks import decimal_mark
from .numpy_files import stored_arrays
from .options import ReadOptions


class StoredTargets:
    """An .npy of numbers, of which only the slices asked for are read."""

    def __init__(self, source: DataFile, length: int) -> None:
        self._source, self._length = source, length

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, rows: slice) -> Array:
        with stored_arrays(self._source) as arrays:
            return _finite(self._source, arrays[""].take(rows.start, rows.stop), rows.start)

    def tobytes(self) -> bytes:
        """Enough to tell it from another file."""
        return repr((self._length, sample_checksum([self._source]))).encode()


def read_targets(reader: Reader, ranks: int = 1) -> Array | StoredTargets | None:
    path = reader.target_file
    if path is None:
        return None
    if path != "-" and not exists(path):
        raise InputError(
            f"{reader.sources[0].name} has no named columns, so --target must be a file of targets, "
            f"and there is no file {redacted(path)}"
        )
    with ExitStack() as stack:
        sources = usable_sources(path, reader.options.encoding, stack, ranks)
        if len(sources) == 1 and sources[0].is_plain and format_of(sources[0], ReadOptions()) == "NumPy":
            with stored_arrays(sources[0]) as arrays:
                if "" in arrays and arrays[""].dtype.kind not in "US":
                    _check_vector(sources[0], arrays[""].shape)
                    return StoredTargets(sources[0], arrays[""].size)
        parts = [_targets(source, reader.options) for source in sources]
    if len({part.dtype.kind for part in parts}) > 1:
        raise InputError(f"some files of {redacted(path)} hold numbers, and others text")
    return np.concatenate(parts)


def _targets(source: DataFile, options: ReadOptions) -> Array:
    kind = format_of(source, ReadOptions())
    if kind in ("LIBSVM", "table"):
        return _text_targets(source, options)
    if kind == "NumPy":
        return _array_targets(source)
    if kind == "Parquet":
        from .parquet import only_column

        return only_column(source)
    reader = reader_for(kind)([source], ReadOptions(), None)
    matrix = stacked(source.name, reader.empty(), reader.blocks(Share(kept=True), HEAD_BYTES)).matrix
    _check_vector(source, matrix.shape)
    return np.ravel(matrix.toarray() if sparse.issparse(matrix) else matrix)


def _check_vector(source: DataFile, shape: tuple[int, ...]) -> None:
    if len(shape) != 1 and not (len(shape) == 2 and 1 in shape):
        raise InputError(f"{source.name} has the shape {shape}, but targets are one column")


def _array_targets(source: DataFile) -> Array:
    with stored_arrays(source) as arrays:
        if len(arrays) != 1:
            raise InputError(f"{source.name} holds {len(arrays)} arrays, but targets are one column")
        (array,) = arrays.values()
        _check_vector(source, array.shape)
        y = array.whole()
    if y.dtype.kind in "US":
        if y.dtype.kind == "U" and y.view(np.uint32).max(initial=0) > 0x10FFFF:
            raise InputError(f"{source.name} is damaged: it holds invalid text")
        cells = [
            cell if isinstance(cell, str) else cell.decode(errors="surrogateescape") for cell in y.tolist()
        ]
        return _labels(source, "row", dict(enumerate(map(bare, cells), 1)))
    return _finite(source, y, 0)


def _finite(source: DataFile, y: Array, first_row: int) -> Array:
    if not (finite := np.isfinite(y)).all():
        row = first_row + finite.argmin() + 1
        raise InputError(f"{source.name}, row {row}: {y[~finite][0]} is not a finite number")
    return y.astype(np.float64)


def _labels(source: DataFile, unit: str, cells: dict[int, str]) -> Array:
    for label in dict.fromkeys(cells.values()):
        if cause := label_fault(label):
            place = next(place for place, cell in cells.items() if cell == label)
            raise InputError(f"{source.name}, {unit} {place}: {cause}")
    return np.array(list(cells.values()), str)


def _text_targets(source: DataFile, options: ReadOptions) -> Array:
    """One on each line. A first word is a header if numbers follow, or two other labels but never itself."""
    parts, line, decimal, is_text, header = list[Array](), 1, ".", False, None
    for text in parsed_blocks(
        source, 0, None, HEAD_BYTES, lambda text: text.decode(errors="surrogateescape")
    ):
        lines = [bare(cell.strip().strip('"')) for cell in text.split("\n")[:-1]]
        cells = {place: cell for place, cell in enumerate(lines, line) if cell and not cell.startswith("# ")}
        line += len(lines)
        if cells and not parts:
            place, first = next(iter(cells.items()))
            if re.search(r"^[,;\t]|[0-9][;\t ]+[-+.0-9]|[0-9]:[-+.0-9]", first) or (
                re.search("[,;\t]", first) and not is_number(first)
            ):
                raise InputError(
                    f"{source.name}, line {place}: expected one target, but found {shown(first)}"
                )
            if not (is_number(first) or is_missing(first)):
                header = cells.pop(place)
            is_text = are_labels(cells.values())
            if (
                not is_text
                and options.decimal is None
                and decimal_mark(source.name, [list(cells.values())], ",") == ","
            ):
                raise InputError(
                    f"{source.name} has commas between digits. If they are decimal marks, give "
                    "--decimal ','. If they separate columns, keep only the targets"
                )
            decimal = options.decimal or "."
            parts.append(np.empty(0, str if is_text else float))
        if cells:
            parts.append(_labels(source, "line", cells) if is_text else _numbers(source, cells, decimal))
    y = np.concatenate(parts) if parts else np.empty(0)
    if header and (not len(y) or (is_text and ((y == header).any() or (y == y[0]).all()))):
        return np.array([header, *y])
    return y


def _numbers(source: DataFile, cells: dict[int, str], decimal: str) -> Array:
    other = "," if decimal == "." else "."
    y = np.full(len(cells), np.nan)
    for row, (line, cell) in enumerate(cells.items()):
        if is_number(cell) and other not in cell and not is_grouped(cell) and cell.count(decimal) < 2:
            y[row] = float(cell.replace(decimal, ".").replace("−", "-"))
        if not np.isfinite(y[row]):
            raise InputError(f"{source.name}, line {line}: {number_fault(cell, decimal, None)}")
    return y
