"""pandas and Polars frames, with neither library imported."""

from collections import Counter
from typing import Any

import numpy as np

from ..errors import InputError
from ..util.arrays import Array
from .encoding import Encoding
from .schema import NotANumber, Schema, schema_of


def matrix_and_schema(
    A: Any, encoding: Encoding | None = None, like: Schema | None = None
) -> tuple[Any, Schema]:
    """A frame as a matrix, or any other A as it is; and what is known of its columns."""
    if not (hasattr(A, "columns") and hasattr(A, "to_numpy")):
        return A, schema_of(A)
    labels = list(A.columns)
    repeated = [label for label, count in Counter(labels).items() if count > 1]
    if repeated:
        raise InputError(f"the frame has more than one column named {repeated[0]!r}")
    schema = Schema(names=tuple(labels) if all(isinstance(label, str) for label in labels) else None)
    if not labels:
        return np.zeros((len(A), 0)), schema
    if all(getattr(dtype, "fill_value", None) == 0 for dtype in A.dtypes):
        return A.sparse.to_coo(), schema
    try:
        return schema.encode([_numbers(A[label].to_numpy()) for label in labels]), schema
    except NotANumber as bad:
        label = labels[bad.column]
        raise InputError(_fault(label, bad.row, A[label].to_numpy()[bad.row])) from None


def offset_in(A: Any, schema: Schema) -> Array | None:
    """The offsets in a frame, if it has the column that a model's schema names."""
    name = schema.offset or schema.exposure
    if name is None or name not in getattr(A, "columns", ()):
        return None
    values = np.asarray(A[name].to_numpy(), np.float64)
    return values if schema.offset else np.log(values)


def _is_number(cell: Any) -> bool:
    return hasattr(cell, "__float__") and not isinstance(
        cell, str | bytes | np.datetime64 | np.timedelta64 | np.complexfloating
    )


def _numbers(cells: Any) -> Any:
    if cells.dtype.kind in "biuf":
        return cells
    return np.array([float(cell) if _is_number(cell) else np.nan for cell in cells])


def _fault(label: Any, row: int, cell: Any) -> str:
    if _is_number(cell):
        return (
            f"column {label!r} has a missing or infinite value in row {row} (counted from 0): "
            "fill it in, or drop the row or the column"
        )
    return (
        f"column {label!r} has {cell!r} in row {row} (counted from 0), which is not a number: "
        "encode it, fill it in or drop the column"
    )
