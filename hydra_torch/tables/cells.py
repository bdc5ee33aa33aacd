"""The cells of one Arrow column, from a text table, Parquet or a frame alike."""

from typing import Any

import numpy as np

from ..errors import import_extra
from ..util.arrays import Array
from .names import shown
from .spelling import bare

pa = import_extra("pyarrow", "tables")
pc = import_extra("pyarrow.compute", "tables")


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


def as_text(array: Any) -> Any:
    if pa.types.is_floating(array.type):  # Arrow would write 1e+10 for a whole number
        numbers = array.to_numpy(zero_copy_only=False) + 0
        return pa.array(numbers.astype(str).tolist(), pa.string())
    return array.cast(pa.string())


def written(array: Any, row: int) -> str:
    cell = array[row]
    return bare(str(cell.as_py())) if cell.is_valid else ""
