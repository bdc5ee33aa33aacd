"""The model file."""

from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..tables.schema import Schema, stored_schema
from ..util.arrays import Array
from .files import StrPath, load_arrays, save_arrays

FORMAT_VERSION = 2
#: A reader of version 1 would take these for a plain regression, or for two classes.
_LATER_LOSSES = ("softmax", "poisson", "gamma", "tweedie", "huber")


class StoredModel(NamedTuple):
    columns: Array
    values: Array
    intercept: Array
    width: int
    loss: str
    classes: Array | None
    schema: Schema
    parameter: float | None
    deviations: Array | None

    @property
    def version(self) -> int:
        """The oldest whose readers predict correctly with this model."""
        later = self.loss in _LATER_LOSSES or (self.classes is None and self.values.ndim == 2)
        return 2 if later else self.schema.version


def write_model(path: StrPath, model: StoredModel) -> None:
    arrays = {"columns": model.columns, "values": model.values, "intercept": model.intercept.reshape(-1)}
    classes = None if model.classes is None else model.classes.tolist()
    facts = {"width": model.width, "loss": model.loss, "classes": classes, "origin": model.schema.facts()}
    if model.parameter is not None:
        facts["parameter"] = model.parameter
    if model.deviations is not None:
        arrays["deviations"] = model.deviations
    save_arrays(path, "model", model.version, arrays, facts)


def _lines(loss: str, classes: Array | None, values: Array) -> tuple[int, ...]:
    """The shape of the intercept."""
    if classes is None:
        return values.shape[:-1][:1]
    return (len(classes),) if len(classes) > 2 or loss == "softmax" else ()


def _suits(loss: str, parameter: float | None) -> bool:
    if parameter is None:
        return loss != "tweedie"
    return 1 < parameter < 2 if loss == "tweedie" else 0 < parameter < np.inf


def read_model(path: StrPath) -> StoredModel:
    arrays, facts = load_arrays(path, "model", FORMAT_VERSION)
    try:
        columns, values, intercept = arrays["columns"], arrays["values"], arrays["intercept"]
        width, loss, deviations = int(facts["width"]), str(facts["loss"]), arrays.get("deviations")
        classes = None if facts["classes"] is None else np.array(facts["classes"])
        parameter = None if facts.get("parameter") is None else float(facts["parameter"])
        lines, schema = _lines(loss, classes, values), stored_schema(facts["origin"], width)
        consistent = (
            columns.dtype == np.int64
            and values.dtype == intercept.dtype == np.float64
            and values.shape == (*lines, columns.size)
            and (np.diff(columns, prepend=-1, append=width) > 0).all()
            and np.isfinite(values).all()
            and np.isfinite(intercept).all()
            and _suits(loss, parameter)
            and (classes is not None or loss != "softmax")
            and (deviations is None or (deviations.shape == columns.shape and (deviations >= 0).all()))
            and (
                classes is None or (classes.ndim == 1 and len(classes) > 1 and classes.dtype.kind in "biufU")
            )
        )
        if not consistent:
            raise ValueError("its parts do not fit together")
        numbers = columns, values, intercept.reshape(lines)
        return StoredModel(*numbers, width, loss, classes, schema, parameter, deviations)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{path} is not a valid model: {error}") from error
