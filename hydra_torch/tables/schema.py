"""What a file or frame says about its columns, carried from the reader to the model."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..util.arrays import Array


class NotANumber(Exception):
    """A cell has no finite value. Whoever read it knows how it was written, and words the message."""

    def __init__(self, row: int, column: int) -> None:
        self.row, self.column = row, column


@dataclass(frozen=True)
class Schema:
    """Every column of a table is a number, and becomes one column of the matrix."""

    #: The number of the first column in a LIBSVM file; None for any other source.
    index_base: int | None = None
    #: A table's feature columns, in order.
    names: tuple[str, ...] | None = None
    #: The table's target column.
    target: str | None = None

    def encode(self, columns: Sequence[Array] | Array, dtype: Any = None) -> Array:
        """The matrix for a table's columns, which have NaN for each cell that is no number."""
        matrix = np.asarray(columns, dtype).T
        if not (finite := np.isfinite(matrix)).all():
            raise NotANumber(*divmod(int(finite.argmin()), matrix.shape[1]))
        return matrix

    def places(self, columns: Array, width: int, other: "Schema", other_width: int) -> Array:
        """Where some of a model's `width` columns lie in a matrix that has the `other` schema."""
        if self.names is not None and other.names is not None and self.names != other.names:
            place = {name: index for index, name in enumerate(other.names)}
            missing = [name for name in self.names if name not in place]
            if missing:
                raise InputError(f"the model needs the column {missing[0]!r}, which A does not have")
            return np.array([place[self.names[column]] for column in columns], np.int64)
        if self.index_base is not None and other.index_base is not None:
            if other.index_base < self.index_base:
                raise InputError(
                    "A was read with indices from 0 and the model's start at 1: read it with like=model"
                )
            shift = other.index_base - self.index_base
            if other_width + shift > width:
                logging.getLogger("hydra_torch").warning("columns beyond the model's %d are ignored", width)
            return columns - shift
        if other_width != width:
            raise InputError(
                f"A has {other_width} columns, but the model has {width}: read a file with like=model"
            )
        return columns


def schema_of(matrix: Any) -> Schema:
    """The schema that a reader attached to a matrix, or an empty one."""
    schema = getattr(matrix, "hydra_origin", None)
    return schema if isinstance(schema, Schema) else Schema()


def stored_schema(facts: Any, width: int) -> Schema:
    """A schema from the JSON in one of our files. Raises ValueError, KeyError or TypeError if it is none."""
    base, names, target = facts["index_base"], facts["names"], facts["target"]
    named = names is None or (len(names) == width and all(isinstance(name, str) for name in names))
    if not (named and base in (None, 0, 1) and isinstance(target, str | None)):
        raise ValueError("its column names or index base are wrong")
    return Schema(base, None if names is None else tuple(names), target)
