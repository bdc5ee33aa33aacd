"""pandas and Polars frames, with neither library imported. One of complete numbers needs no Arrow either."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..comm import Communicator, Solo
from ..errors import InputError
from ..util.arrays import Array, to_numpy
from .encoding import Encoding
from .names import Names
from .schema import Schema, schema_of
from .spelling import is_real, note_numeric_categories, unlabelled_note


def is_frame(A: Any) -> bool:
    return hasattr(A, "columns") and hasattr(A, "to_numpy")


def matrix_and_schema(
    A: Any, encoding: Encoding | None = None, like: Schema | None = None, comm: Communicator | None = None
) -> tuple[Any, Schema]:
    """A frame as a matrix, or any other A as it is; and what is known of its columns.

    With `comm` this is collective, and every rank has a frame with its own rows.
    """
    if not is_frame(A):
        return A, schema_of(A)
    comm = comm or Solo()
    with comm.together():
        labels = list(A.columns)
        if repeated := [label for label, count in Counter(labels).items() if count > 1]:
            raise InputError(f"the frame has more than one column named {repeated[0]!r}")
        named = all(isinstance(label, str) for label in labels)
        if like is not None:
            labels = _needed(labels, like, named)
        plain = encoding in (None, Encoding()) and (like is None or like.coding is None)
        matrix = _complete_numbers(A, labels) if plain else None
    if comm.size > 1:
        comm.require_same({"the columns' names": repr(labels), "the encoding": repr(encoding or Encoding())})
    names = None if not named else tuple(labels) if like is None or like.names is None else like.names
    if comm.max(matrix is None)[0]:
        from .frame_encoding import applied, learnt

        if like is not None:
            coding = like.coding_for(tuple(map(str, labels)))
            return applied(A, labels, coding), Schema(names=names, coding=like.coding)
        matrix, coding = learnt(comm, A, labels, encoding or Encoding())
        return matrix, Schema.learnt(coding, coding.inputs if named else None)
    schema = Schema(names=names)
    if like is not None or not labels:
        return matrix, schema
    if comm.rank == 0:
        kinds = zip(labels, A.dtypes, strict=True)
        note_numeric_categories(
            [str(label) for label, dtype in kinds if dtype.__class__.__name__ == "CategoricalDtype"]
        )
    assert matrix is not None
    with np.errstate(over="ignore", invalid="ignore"):
        *sums, rows = comm.sum(*np.ravel(matrix.sum(axis=0, dtype=np.float64)), len(A))
    return matrix, replace(schema, means=tuple(np.nan_to_num(np.array(sums) / max(rows, 1)).tolist()))


def _needed(labels: list[Any], like: Schema, named: bool) -> list[Any]:
    """The labels of a model's columns, by name or else by position."""
    if named and like.names is not None:
        if set(like.names) <= set(labels):
            return list(like.names)
        return [
            labels[place]
            for place in Names("the frame", labels).find_all(like.names, "which the model needs")
        ]
    count = len(like.coding.inputs if like.coding else like.names or like.means or labels)
    if count != len(labels):
        raise InputError(
            f"A has {len(labels)} columns, but the model has {count}, and no names to match them by"
        )
    return labels


def _complete_numbers(A: Any, labels: Sequence[Any]) -> Any:
    """The matrix, if every cell is a finite number."""
    if not labels:
        return np.zeros((len(A), 0))
    if all(getattr(dtype, "fill_value", None) == 0 for dtype in A.dtypes):
        matrix = sparse.coo_array(A[labels].sparse.to_coo())
        return matrix if np.isfinite(matrix.data).all() else None
    columns = []
    for label in labels:
        column = A[label]
        if str(column.dtype).lower().startswith("str"):  # not worth a Python object for each cell
            return None
        cells = column.to_numpy()
        if cells.dtype == object and all(map(is_real, cells)):
            cells = cells.astype(np.float64)
        if cells.dtype.kind not in "biuf" or not np.isfinite(cells).all():
            return None
        columns.append(cells)
    return np.asarray(columns).T


def labelled_rows(comm: Communicator, A: Any, y: Any, *vectors: Any) -> tuple[Any, ...]:
    """Collective. A frame and the vectors for its rows, without the rows that have no target.

    Whatever does not fit the frame passes through, for the checks that follow to name it.
    """
    with comm.together():
        known = _known(y)
        if known is not None and len(known) == len(A) and not known.all():
            A, y, *rest = (_picked(values, known) for values in (A, y, *vectors))
            vectors = tuple(rest)
            if isinstance(y, np.ndarray) and y.dtype == object:  # only the gaps made it so
                y = np.array(y.tolist())
        else:
            known = np.ones(len(A), bool)
    rows, unlabelled = map(int, comm.sum(len(known), len(known) - known.sum()))
    if unlabelled == rows > 0:
        raise InputError("no row has a target: all of y is missing")
    if unlabelled and comm.rank == 0:
        logging.getLogger("hydra_torch").warning(unlabelled_note(unlabelled, rows))
    return A, y, *vectors


def _known(y: Any) -> Array | None:
    try:
        values = np.asarray(
            y.to_numpy() if hasattr(y, "to_numpy") else y if isinstance(y, np.ndarray) else to_numpy(y)
        )
        if hasattr(y, "isna"):
            missing = np.asarray(y.isna())
        elif isinstance(y, list | tuple) or values.dtype == object:
            values = np.array(y if isinstance(y, list | tuple) else values, object)
            missing = np.equal(values, np.array(None)) | np.not_equal(values, values)
        else:
            missing = values != values
    except (TypeError, ValueError):
        return None
    return np.asarray(~missing.any(axis=tuple(range(1, missing.ndim)))) if missing.ndim else None


def _picked(values: Any, rows: Array) -> Any:
    if not hasattr(values, "__len__") or len(values) != len(rows):
        return values
    if hasattr(values, "iloc"):
        picked = values.iloc[rows]
        return picked if is_frame(picked) else picked.to_numpy()
    return (
        np.array(values, object)[rows] if isinstance(values, list | tuple) else values[np.flatnonzero(rows)]
    )


def offset_in(A: Any, schema: Schema) -> Array | None:
    """The offsets in a frame, if it has the column that a model's schema names."""
    name = schema.offset or schema.exposure
    if name is None or not is_frame(A):
        return None
    labels = list(A.columns)
    if not (places := Names("the frame", map(str, labels)).matches(name)):
        return None
    from .frame_encoding import offsets

    return offsets(A, labels[places[0]], "offset" if schema.offset else "exposure")
