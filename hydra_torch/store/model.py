"""The model file."""

from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..tables.schema import Schema, stored_schema
from ..util.arrays import Array
from .files import StrPath, load_arrays, save_arrays

FORMAT_VERSION = 1


class StoredModel(NamedTuple):
    columns: Array
    values: Array
    intercept: Array
    width: int
    loss: str
    classes: Array | None
    schema: Schema


def write_model(path: StrPath, model: StoredModel) -> None:
    arrays = {"columns": model.columns, "values": model.values, "intercept": model.intercept.reshape(-1)}
    classes = None if model.classes is None else model.classes.tolist()
    facts = {"width": model.width, "loss": model.loss, "classes": classes, "origin": asdict(model.schema)}
    save_arrays(path, "model", FORMAT_VERSION, arrays, facts)


def read_model(path: StrPath) -> StoredModel:
    arrays, facts = load_arrays(path, "model", FORMAT_VERSION)
    try:
        columns, values, intercept = arrays["columns"], arrays["values"], arrays["intercept"]
        width = int(facts["width"])
        classes = None if facts["classes"] is None else np.array(facts["classes"])
        lines = () if classes is None or len(classes) == 2 else (len(classes),)
        schema = stored_schema(facts["origin"], width)
        consistent = (
            columns.dtype == np.int64
            and values.dtype == intercept.dtype == np.float64
            and values.shape == (*lines, columns.size)
            and (np.diff(columns, prepend=-1, append=width) > 0).all()
            and np.isfinite(values).all()
            and np.isfinite(intercept).all()
            and (
                classes is None or (classes.ndim == 1 and len(classes) > 1 and classes.dtype.kind in "biufU")
            )
        )
        if not consistent:
            raise ValueError("its parts do not fit together")
        return StoredModel(
            columns, values, intercept.reshape(lines), width, str(facts["loss"]), classes, schema
        )
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{path} is not a valid model: {error}") from error
