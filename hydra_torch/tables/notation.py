"""Reading numbers and levels as a table writes them."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..util.arrays import Array
from .cells import BadCell, as_text, is_text, matching, pa, pc, trimmed, written
from .coding import JOINT, MISSING
from .levels import Levels
from .names import shown
from .spelling import BLANKS, NO_LEVEL, is_number, number_fault

_PLAIN_NUMBER = r"^[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$"
#: Covers every level that may have another spelling, and few others.
_RESPELT = rf"(?s:.*[^!-~ ].*)| .*|.* |[-+0-9]+[.,' ].*|true|false|{NO_LEVEL}"
COMMON_GAPS = ["", "NA", "N/A", "?", "NULL", "null"]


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
        for spelt, meant in (("−", "-"), ("^true$", "1"), ("^false$", "0")):
            values = pc.replace_substring_regex(values, spelt, meant)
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
        for spelt, meant in ((f"^({sign}-|-{sign})$", "0"), (sign, ""), (r"^\((.+)\)$|^(.+)-$", r"-\1\2")):
            cells = pc.replace_substring_regex(cells, spelt, meant)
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
        if (odd := pa.array(matching(values, _RESPELT))).true_count:
            respelt = self._respelt(values.filter(odd))
            # Only where a spelling changes can two levels become one.
            if written.values.null_count or not respelt.equals(values.filter(odd)):
                merged = Levels.of(pc.replace_with_mask(values, odd, respelt))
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


def _without_common_gaps(array: Any) -> Any:
    return pc.if_else(pc.is_in(array, pa.array(COMMON_GAPS)), None, array)


def _floats(array: Any) -> Array:
    return np.asarray(array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
