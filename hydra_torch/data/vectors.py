"""Checking targets, weights and other vectors, and numbering labels."""

from numbers import Real
from typing import Any

import numpy as np

from ..comm import Communicator
from ..errors import InputError
from ..util.arrays import Array, constant, distinct, some, spans, to_numpy
from .matrices import LARGEST_VALUE, describe


def as_vector(name: str, given: Any, length: int, of: str = "rows", text: bool = False) -> Array:
    """Finite numbers in their own dtype, or, if `text` allows, strings."""
    if given is None:
        raise InputError(f"{name} is missing")
    if isinstance(given, np.ma.MaskedArray) and np.ma.is_masked(given):
        raise InputError(f"{name} has masked entries: fill them in, or drop them")
    try:
        values = to_numpy(given)
        if values.dtype.kind == "U" and not isinstance(given, np.ndarray):
            values = np.array(given, object)  # NumPy would turn a NaN among strings into a string
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a vector: {error}") from error
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise InputError(f"{name} must be a vector, but its shape is {values.shape}")
    if len(values) != length:
        raise InputError(f"{name} has {len(values)} values, but A has {length} {of}")
    if values.dtype.kind in "OT":
        values = _unboxed(name, values.tolist())
    if values.dtype.kind in "US":
        if text:
            return values.astype(str)
        raise InputError(f"{name} must hold numbers here, but it has the text {str(values[0])!r}")
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {values.dtype}")
    ends = (values[values.argmax()], values[values.argmin()]) if values.dtype.kind == "f" and length else ()
    if not all(abs(float(end)) <= LARGEST_VALUE for end in ends):
        bad = np.flatnonzero(~(np.abs(values, dtype=np.float64) <= LARGEST_VALUE))
        raise InputError(
            f"{name} has {describe(values[bad[0]])} at position {bad[0]} (counted from 0): "
            f"values must be finite and at most {LARGEST_VALUE:g}"
        )
    return values


def _unboxed(name: str, items: list[Any]) -> Array:
    kinds = (str,) if any(isinstance(item, str) for item in items) else (Real, np.bool_)
    for position, item in enumerate(items):
        if not isinstance(item, kinds):
            raise InputError(
                f"{name} has {item!r} at position {position}: it is missing, or unlike the others"
            )
    return np.array(items)


def as_weights(given: Any, length: int) -> Array:
    if given is None:
        return constant(1.0, length)
    weights = as_vector("sample_weight", given, length).astype(np.float64)
    if some(weights < 0):
        negative = np.flatnonzero(weights < 0)
        raise InputError(f"sample_weight is negative at position {negative[0]}: {weights[negative[0]]:g}")
    return weights


def _shape(given: Any) -> tuple[int, ...]:
    """Empty for a ragged list."""
    try:
        return tuple(np.shape(given))
    except (TypeError, ValueError):
        return ()


def as_lines(name: str, given: Any, length: int) -> Array:
    """A line of `length` numbers for each of several outputs."""
    shape = _shape(given)
    if len(shape) != 2 or shape[1] != length or not shape[0]:
        raise InputError(
            f"{name} must have a line of {length} values for each output, but its shape is {shape}"
        )
    lines = enumerate(to_numpy(given))
    return np.stack([as_vector(f"line {k} of {name}", line, length) for k, line in lines])


def as_targets(given: Any, length: int, classifies: bool) -> Array:
    """Labels; or float64 numbers, in a vector or with a column for each of several outputs."""
    shape = _shape(given)
    if classifies or len(shape) != 2 or shape[1] < 2:
        y = as_vector("y", given, length, text=classifies)
        return y if classifies else y.astype(np.float64)
    table = given if isinstance(given, np.ma.MaskedArray) else to_numpy(given)
    outputs = [as_vector(f"column {k} of y", table[:, k], length) for k in range(shape[1])]
    return np.array(outputs, np.float64).T


def log_exposure(given: Any, first_row: int = 0) -> Array:
    """The offset that an exposure stands for."""
    exposure = as_vector("the exposure", given, len(given)).astype(np.float64)
    bad = np.flatnonzero(exposure <= 0)
    if len(bad):
        raise InputError(
            f"the exposure is {exposure[bad[0]]:g} in row {first_row + bad[0]} (counted from 0): "
            "it must be above 0"
        )
    return np.log(exposure)


def as_ids(name: str, given: Any, length: int) -> Array:
    """Distinct global numbers, one for each row or column."""
    ids = as_vector(name, given, length, of=name)
    if length and (ids.dtype.kind not in "iu" or ids.min() < 0 or ids.max() >= 2**62):
        raise InputError(f"{name} must be whole numbers, from 0")
    ids = ids.astype(np.int64)
    if (ids[1:] <= ids[:-1]).any():
        ordered = np.sort(ids)
        repeated = ordered[1:][ordered[1:] == ordered[:-1]]
        if len(repeated):
            raise InputError(f"{name} lists {repeated[0]} more than once")
    return ids


def signs(codes: Array, positive: int) -> Array:
    """+1 for one class and -1 for the rest, in one byte each."""
    return np.asarray((codes == positive).view(np.int8) * 2 - 1)


def class_codes(comm: Communicator, y: Array, most: int) -> tuple[Array, Array]:
    """Each row's place among the sorted labels of all ranks, and those labels."""
    own = y[:0]
    for span in spans(len(y), size=2**20):
        own = distinct(np.concatenate([own, y[span]]))[: max(most, 5) + 1]
    labels = [label for part in comm.gather_json(own.tolist()) for label in part]
    if len({isinstance(label, str) for label in labels}) > 1:
        raise InputError("y holds text on some ranks and numbers on others")
    classes = distinct(np.array(labels))
    if len(classes) > most:
        listed = ", ".join(map(repr, classes[:5].tolist())) + ", ..." * (len(classes) > 5)
        advice = ", and softmax for several classes" * (most == 2)
        raise InputError(
            f"y has more than {most} classes: {listed}. Use the square loss for regression{advice}"
        )
    if len(classes) < 2:
        raise InputError(f"this loss needs two classes, but y has only one class: {classes[0].item()!r}")
    codes = np.empty(len(y), np.min_scalar_type(-len(classes)))
    for span in spans(len(y)):
        codes[span] = classes.searchsorted(y[span])
    return codes, classes
