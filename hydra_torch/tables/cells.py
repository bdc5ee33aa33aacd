"""One Arrow column as numbers, levels or labels, for text tables, Parquet and frames alike."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import import_extra
from ..util.arrays import Array
from .coding import JOINT, MISSING
from .names import shown
from .spelling import BLANKS, NO_LEVEL, bare, is_missing, is_number, label_fault, number_fault

pa = import_extra("pyarrow", "tables")
pc = import_extra("pyarrow.compute", "tables")

_PLAIN_NUMBER = r"^[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$"
#: Covers every level that may have another spelling, and few others.
_RESPELT = rf"(?s:.*[^!-~ ].*)| .*|.* |[-+0-9]+[.,' ].*|true|false|{NO_LEVEL}"
COMMON_GAPS = ["", "NA", "N/A", "?", "NULL", "null"]


class BadCell(Exception):
    """Whoever read the rows knows where they lie, and adds that to the message."""

    def __init__(self, row: int, column: str, cause: str) -> None:
        super().__init__(f"column {shown(column)}: {cause}")
        self.row = int(row)


def is_text(kind: Any) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def is_numeric(kind: Any) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)
    return any(test(kind) for test in tests)


def is_usable(kind: Any) -> bool:
    """Whether `simplified` takes it."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    others = (is_text, pa.types.is_null, pa.types.is_date, pa.types.is_time, pa.types.is_timestamp)
    return is_numeric(kind) or any(test(kind) for test in others)


def simplified(array: Any) -> Any:
    """As numbers or as plain strings. Dates and times are spelt as a CSV file would have them."""
    if pa.types.is_dictionary(array.type):
        array = simplified(array.dictionary).take(array.indices)
    if is_numeric(array.type):
        return array
    if pa.types.is_temporal(array.type):
        text = pc.replace_substring_regex(array.cast(pa.string()), r"\.0+($|[-+Z])", r"\1")
        return pc.replace_substring_regex(text, " 00:00:00$", "")
    return array.cast(pa.string())


def matching(cells: Any, pattern: str) -> Array:
    found = pc.match_substring_regex(cells, f"^({pattern})$", ignore_case=True)
    return np.asarray(found.to_numpy(zero_copy_only=False))


def trimmed(cells: Any) -> Any:
    """Exports of fixed width pad with NULs."""
    return pc.utf8_trim_whitespace(pc.utf8_rtrim(cells.fill_null(""), "\0"))


class Levels(NamedTuple):
    """Row i has the value `values[codes[i]]`. The values are an Arrow array."""

    codes: Array
    values: Any

    @classmethod
    def of(cls, array: Any) -> "Levels":
        if not pa.types.is_dictionary(array.type):
            array = array.dictionary_encode(null_encoding="encode")
        codes, values = array.indices, array.dictionary
        if codes.null_count:
            codes = codes.cast(pa.int32()).fill_null(len(values))
            values = pa.concat_arrays([values, pa.nulls(1, values.type)])
        return cls(codes.to_numpy().astype(_code_type(len(values))), values)

    @classmethod
    def joined(cls, pieces: Sequence["Levels"]) -> "Levels":
        """Their rows in turn, with each value that occurs listed once."""
        values = [piece.values for piece in pieces]
        if len({some.type for some in values}) > 1:  # part files may differ
            values = list(map(as_text, values))
        merged = cls.of(pa.concat_arrays(values))
        own = np.split(merged.codes, np.cumsum(list(map(len, values)))[:-1])
        codes = np.concatenate([new.take(piece.codes) for new, piece in zip(own, pieces, strict=True)])
        codes, used = _renumbered(codes, len(merged.values))
        return cls(codes, merged.values.take(used))

    @property
    def nbytes(self) -> int:
        return int(self.codes.nbytes + self.values.nbytes)

    def picked(self, rows: Array) -> "Levels":
        """Some rows, ascending."""
        return self if len(rows) == len(self.codes) else Levels(self.codes.take(rows), self.values)

    def counts(self, rows: Array | None = None) -> Array:
        return np.bincount(self.codes if rows is None else self.codes[rows], minlength=len(self.values))

    def crossed(self, other: "Levels") -> "Levels":
        count = len(other.values)
        codes, pairs = _renumbered(
            self.codes.astype(np.int64) * count + other.codes, len(self.values) * count
        )
        left, right = np.divmod(pairs, max(count, 1))
        return Levels(
            codes, pc.binary_join_element_wise(self.values.take(left), other.values.take(right), JOINT)
        )


def _code_type(count: int) -> Any:
    return np.uint8 if count <= 1 << 8 else np.uint16 if count <= 1 << 16 else np.int32


def _renumbered(keys: Array, bound: int) -> tuple[Array, Array]:
    """The place of each key among the different ones, and those. All are below `bound`."""
    if bound > len(keys):  # a table of all possible keys would cost more than hashing
        codes, used = Levels.of(pa.array(keys))
        return codes, used.to_numpy()
    used = np.flatnonzero(np.bincount(keys, minlength=bound))
    if len(used) == bound:
        return keys.astype(_code_type(bound), copy=False), used
    places = np.zeros(bound, _code_type(len(used)))
    places[used] = np.arange(len(used))
    return places.take(keys), used


@dataclass(frozen=True)
class Notation:
    """How a table writes its numbers."""

    decimal: str = "."
    #: The marks that may group thousands.
    groups: str = ""
    #: "%" or a currency's sign, for the columns whose numbers have one.
    units: Mapping[str, str] = field(default_factory=dict)

    def numbers(self, array: Any, column: str = "") -> Array:
        """float64, with NaN for whatever is no number."""
        if column in self.units:
            return self._amounts(trimmed(array.cast(pa.string())), self.units[column])
        if pa.types.is_dictionary(array.type):
            codes, values = Levels.of(array)
            return self.numbers(values).take(codes)
        if pa.types.is_decimal(array.type):  # the direct cast does not round correctly
            return _floats(array.cast(pa.string()))
        if not is_text(array.type):
            return _floats(array)
        plain = self._with_points(self._ungrouped(pc.utf8_trim_whitespace(array)) if self.groups else array)
        for repair in (lambda cells: cells, _without_common_gaps, pc.utf8_trim_whitespace):
            try:
                _floats((plain := repair(plain))[:64])  # failing costs time for each cell
                return _floats(plain)
            except pa.ArrowInvalid:
                continue
        codes, values = Levels.of(array)
        values = pc.utf8_lower(trimmed(values))
        values = self._ungrouped(values) if self.groups else values
        # With a decimal part, the other mark can only group thousands.
        other = replace(self, groups="," if self.decimal == "." else ".")
        values = self._with_points(
            pc.if_else(pc.match_substring(values, self.decimal), other._ungrouped(values), values)
        )
        for written, meant in (("−", "-"), ("^true$", "1"), ("^false$", "0")):
            values = pc.replace_substring_regex(values, written, meant)
        return _floats(pc.if_else(pc.match_substring_regex(values, _PLAIN_NUMBER), values, "nan")).take(codes)

    def _with_points(self, cells: Any) -> Any:
        """A point must not pass for a decimal mark where that is a comma."""
        if self.decimal == ".":
            return cells
        return pc.replace_substring(pc.replace_substring(cells, ".", "?"), ",", ".")

    def _amounts(self, cells: Any, unit: str) -> Array:
        if unit == "%":
            numbers = self.numbers(pc.replace_substring_regex(cells, f"{BLANKS}%$", ""))
            return np.where(matching(cells, ".*%") | (numbers == 0), numbers / 100, np.nan)
        sign = f"{BLANKS}[{unit}]{BLANKS}"
        # As accountants write zero and a negative amount.
        for written, meant in ((f"^({sign}-|-{sign})$", "0"), (sign, ""), (r"^\((.+)\)$|^(.+)-$", r"-\1\2")):
            cells = pc.replace_substring_regex(cells, written, meant)
        return self.numbers(cells)

    def table(self, columns: Mapping[str, Any], rows: int) -> Array:
        """The numbers of several columns, a line for each."""
        arrays, shape = list(columns.values()), (len(columns), rows)
        if len({array.type for array in arrays}) == 1 and self.units.keys().isdisjoint(columns):
            return self.numbers(pa.concat_arrays(arrays)).reshape(shape)  # one call, however wide the table
        return np.array([self.numbers(array, name) for name, array in columns.items()]).reshape(shape)

    def fault(self, array: Any, row: int, column: str, is_feature: bool, for_frame: bool = False) -> BadCell:
        """Why a cell is no number."""
        cell = written(array, row)
        if self.units.get(column) == "%" and is_number(cell):
            return BadCell(row, column, f"{shown(cell)} has no % sign, unlike other cells. Write them alike")
        return BadCell(
            row, column, number_fault(cell, self.decimal, column if is_feature else None, for_frame)
        )

    def _ungrouped(self, array: Any) -> Any:
        marks = f"[{self.groups}]"
        pattern = rf"^[-+−]?[1-9][0-9]{{0,2}}({marks}[0-9]{{3}})+({re.escape(self.decimal)}[0-9]*)?$"
        grouped = pc.match_substring_regex(array, pattern)
        return pc.if_else(grouped, pc.replace_substring_regex(array, marks, ""), array)

    def levels(self, written: Levels) -> Levels:
        """With one spelling for each level, whichever program saved the table and in whatever type."""
        values = as_text(written.values).fill_null("")
        if (odd := matching(values, _RESPELT)).any():
            respelt = self._respelt(values.filter(odd))
            # Only where a spelling changes can two levels become one.
            if written.values.null_count or not respelt.equals(values.filter(odd)):
                merged = Levels.of(pc.replace_with_mask(values, pa.array(odd), respelt))
                return Levels(merged.codes.take(written.codes), merged.values)
        return Levels(written.codes, values)

    def _respelt(self, values: Any) -> Any:
        values = pc.replace_substring(trimmed(values), JOINT, " ")
        if not pc.all(pc.string_is_ascii(values), min_count=0).as_py():
            values = pa.array([unicodedata.normalize("NFC", value) for value in values.to_pylist()])
        if self.groups:
            values = self._ungrouped(values)
        if self.decimal == ",":
            values = pc.replace_substring_regex(values, r"^(-?[0-9]+),([0-9]+)$", r"\1.\2")
        values = pc.replace_substring_regex(values, r"^(-?[0-9]+)\.0$", r"\1")
        values = pc.if_else(matching(values, "true|false"), pc.ascii_title(values), values)
        return pc.if_else(matching(values, NO_LEVEL), MISSING, values)


def as_text(array: Any) -> Any:
    if pa.types.is_floating(array.type):  # Arrow would write 1e+10 for a whole number
        numbers = array.to_numpy(zero_copy_only=False) + 0
        return pa.array(numbers.astype(str).tolist(), pa.string())
    return array.cast(pa.string())


def written(array: Any, row: int) -> str:
    cell = array[row]
    return bare(str(cell.as_py())) if cell.is_valid else ""


def _without_common_gaps(array: Any) -> Any:
    return pc.if_else(pc.is_in(array, pa.array(COMMON_GAPS)), None, array)


def _floats(array: Any) -> Array:
    return np.asarray(array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def labels(array: Any, column: str) -> Array:
    """Class names, with "" for a missing one."""
    codes, values = Levels.of(array.cast(pa.string()).fill_null(""))
    names = ["" if is_missing(name) else name for name in map(bare, values.to_pylist())]
    for code, name in enumerate(names):
        if name and (cause := label_fault(name)):
            raise BadCell((codes == code).argmax(), column, cause)
    return np.asarray(np.array(names, str)[codes])
