"""The targets and offsets of rows that a model is applied to."""

from numbers import Real
from typing import Any

import numpy as np

from ..data.vectors import as_vector
from ..errors import InputError
from ..tables.frames import offset_in
from ..tables.schema import Schema
from ..util.arrays import Array, to_numpy
from ..util.text import value_text


def scored_targets(y: Any, shape: tuple[int, ...], classes: Array | None) -> tuple[Array, Array]:
    """Which rows have a target, and those targets as a `Tally` takes them. `shape` is that of the scores."""
    values = np.array(y, object) if isinstance(y, list | tuple) else to_numpy(y)
    several = classes is None and len(shape) == 2
    if not several and values.shape == (shape[0], 1):
        values = values[:, 0]
    if values.shape != (wanted := shape[: 1 + several]):
        raise InputError(f"y has the shape {values.shape}, and these rows need {wanted}")
    if values.dtype.kind in "OT":
        present = np.vectorize(_is_target, [bool])(values)
    else:
        present = values != "" if values.dtype.kind == "U" else values == values
    present = present.all(axis=1) if several else present
    flat = values[present].reshape(-1)
    flat = as_vector("y", flat, len(flat), text=classes is not None) if len(flat) else np.zeros(0)
    if classes is None:
        return present, flat.astype(np.float64).reshape(-1, *wanted[1:])
    labels, places = np.unique(flat, return_inverse=True)
    # A file's labels are text or numbers by what else is in their column, so 1 must match "1".
    key = value_text if "U" in (labels.dtype.kind, classes.dtype.kind) else lambda label: label
    code = {key(label): number for number, label in enumerate(classes.tolist())}
    return present, np.array([code.get(key(label), -1) for label in labels.tolist()], np.int64)[places]


def _is_target(cell: object) -> bool:
    return isinstance(cell, str | Real | np.bool_) and cell == cell and cell != ""


def offsets(A: Any, given: Any, schema: Schema, rows: int) -> Array | None:
    """Those given, or else those in the frame's column that the model was fitted with."""
    if given is not None:
        vector = np.full(rows, given) if isinstance(given, Real) else given
        return as_vector("offset", vector, rows).astype(np.float64)
    found, name = offset_in(A, schema), schema.offset or schema.exposure
    if found is None and name is not None:
        raise InputError(
            f"the model was fitted with the {'offset' if schema.offset else 'exposure'} {name!r}, which A "
            f"does not have: pass offset={' as its logarithm' * (not schema.offset)}, or offset=0 for none"
        )
    return found
