"""Turning Arrow columns into features and targets, for text tables and Parquet alike."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import import_extra
from ..tables.schema import NotANumber
from ..util.arrays import Array
from .blocks import Block
from .files import shown
from .header import ChosenColumns
from .spelling import bare, label_fault, number_fault

pa = import_extra("pyarrow", "tables")
pc = import_extra("pyarrow.compute", "tables")

_PLAIN_NUMBER = r"^[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$"


class BadCell(Exception):
    def __init__(self, row: int, column: str, cause: str) -> None:
        super().__init__(f"column {shown(column)}: {cause}")
        self.row = int(row)


def is_text(kind: Any) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


@dataclass(frozen=True)
class Converter:
    columns: ChosenColumns
    text_target: bool
    decimal: str = "."
    #: The marks that may group thousands.
    groups: str = ""
    dtype: Any = np.float64

    def empty(self) -> Block:
        y = None if self.columns.target is None else np.empty(0, str if self.text_target else float)
        return Block(np.empty((0, len(self.columns.features)), self.dtype), y)

    def block(self, arrays: list[Any]) -> Block:
        """Convert the feature columns and, after them, the target."""
        names, target, rows = self.columns.features, self.columns.target, len(arrays[0])
        features = arrays[: len(names)]
        if all(array.type == pa.string() for array in features):  # one call, however wide the table
            values = self._numbers(pa.concat_arrays(features)).reshape(len(names), rows)
        else:
            values = np.stack([self._numbers(array) for array in features])
        try:
            matrix = np.ascontiguousarray(self.columns.schema().encode(values, self.dtype))
        except NotANumber as bad:
            name = names[bad.column]
            raise BadCell(bad.row, name, self._fault(arrays[bad.column][bad.row], name)) from None
        return Block(matrix, None if target is None else self.targets(arrays[-1], target))

    def targets(self, array: Any, name: str) -> Array:
        if self.text_target:
            return _labels(array, name)
        y = self._numbers(array)
        if not (finite := np.isfinite(y)).all():
            row = int(finite.argmin())
            raise BadCell(row, name, self._fault(array[row], None))
        return y

    def _fault(self, cell: Any, column: str | None) -> str:
        return number_fault(bare(str(cell.as_py())) if cell.is_valid else "null", self.decimal, column)

    def _numbers(self, array: Any) -> Array:
        """float64, with NaN for whatever is no number."""
        if pa.types.is_decimal(array.type):  # the direct cast does not round correctly
            return _floats(array.cast(pa.string()))
        if not is_text(array.type):
            return _floats(array)
        array = array.cast(pa.string())
        if self.groups:
            array = self._ungrouped(pc.utf8_trim_whitespace(array))
        if self.decimal == ",":  # a point must not pass for a decimal mark
            array = pc.replace_substring(pc.replace_substring(array, ".", "?"), ",", ".")
        for repair in (lambda cells: cells, pc.utf8_trim_whitespace):
            try:
                return _floats(array := repair(array))
            except pa.ArrowInvalid:
                continue
        array = pc.utf8_lower(array)
        for written, meant in (("−", "-"), ("^true$", "1"), ("^false$", "0")):
            array = pc.replace_substring_regex(array, written, meant)
        return _floats(pc.if_else(pc.match_substring_regex(array, _PLAIN_NUMBER), array, "nan"))

    def _ungrouped(self, array: Any) -> Any:
        marks = f"[{self.groups}]"
        pattern = rf"^[-+−]?[1-9][0-9]{{0,2}}({marks}[0-9]{{3}})+({re.escape(self.decimal)}[0-9]*)?$"
        grouped = pc.match_substring_regex(array, pattern)
        return pc.if_else(grouped, pc.replace_substring_regex(array, marks, ""), array)


def _floats(array: Any) -> Array:
    return np.asarray(array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def _labels(array: Any, column: str) -> Array:
    encoded = array.cast(pa.string()).fill_null("").dictionary_encode()
    codes, labels = encoded.indices.to_numpy(), [bare(label) for label in encoded.dictionary.to_pylist()]
    for code, label in enumerate(labels):
        if cause := label_fault(label):
            raise BadCell((codes == code).argmax(), column, cause)
    return np.asarray(np.array(labels, str)[codes])
