"""What a file or frame says about its columns, carried from the reader to the model."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError
from ..util.arrays import Array
from .coding import Coding, ColumnNames, stored_coding, stored_means

_ALWAYS_STORED = ("index_base", "names", "target")


@dataclass(frozen=True)
class Schema:
    """Without a `coding`, each of a table's columns is a number, and is one column of the matrix."""

    #: The number of the first column in a LIBSVM file; None for any other source.
    index_base: int | None = None
    #: A table's feature columns, in order.
    names: tuple[str, ...] | None = None
    #: The table's target column.
    target: str | None = None
    coding: Coding | None = None
    #: Without a coding, the training means, which fill the gaps of a later table.
    means: tuple[float, ...] | None = field(default=None, compare=False, repr=False)
    #: The table's columns that hold each row's weight, and its offset or else its exposure.
    weights: str | None = None
    offset: str | None = None
    exposure: str | None = None
    #: The target columns after the first, where the square loss has several outputs.
    more_targets: tuple[str, ...] | None = None

    @property
    def targets(self) -> tuple[str, ...]:
        return () if self.target is None else (self.target, *(self.more_targets or ()))

    @property
    def column_names(self) -> Sequence[str] | None:
        """The names of the matrix's columns."""
        return self.names if self.coding is None else ColumnNames(self.coding)

    @property
    def first_indicator(self) -> int | None:
        """From this column on, the matrix has the 0/1 columns that the encoding made."""
        return None if self.coding is None else len(self.coding.numbers)

    @property
    def version(self) -> int:
        """The oldest model format whose readers would predict correctly with it."""
        return 1 if self.coding is None and self.offset is None and self.exposure is None else 2

    def facts(self) -> dict[str, Any]:
        """As JSON, for `stored_schema`."""
        facts = vars(self) | {"coding": self.coding and self.coding.facts()}
        return {key: value for key, value in facts.items() if value is not None or key in _ALWAYS_STORED}

    @classmethod
    def learnt(cls, coding: Coding, names: tuple[str, ...] | None, **roles: Any) -> "Schema":
        """It keeps only the means of a coding that changes nothing."""
        if coding.factors or coding.gaps or coding.lenient:
            return cls(None, names, coding=coding, **roles)
        return cls(None, names, means=coding.means, **roles)

    def coding_for(self, inputs: tuple[str, ...]) -> Coding:
        """How a later table is encoded, whose columns have been matched to these."""
        return self.coding or Coding(inputs, inputs, self.means)

    def places(self, columns: Array, width: int, other: "Schema", other_width: int) -> Array:
        """Where some of a model's `width` columns lie in a matrix that has the `other` schema."""
        if self.coding != other.coding and (other.coding is not None or other.names is not None):
            raise InputError(
                "the data was not encoded as the model's training data was: read it with like=model, or "
                "make its shards with --like MODEL"
            )
        if self.coding is None and None not in (self.names, other.names) and self.names != other.names:
            assert self.names is not None and other.names is not None  # noqa: PT018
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
    base, names = facts["index_base"], facts["names"]
    roles = {"target": facts["target"]} | {
        role: facts.get(role) for role in ("weights", "offset", "exposure")
    }
    coding = None if facts.get("coding") is None else stored_coding(facts["coding"], width)
    means = None if facts.get("means") is None else stored_means(facts["means"], width)
    count = width if coding is None else len(coding.inputs)
    named = names is None or (len(names) == count and all(isinstance(name, str) for name in names))
    if not (named and base in (None, 0, 1) and all(isinstance(name, str | None) for name in roles.values())):
        raise ValueError("its column names or index base are wrong")
    if (more := facts.get("more_targets")) is not None:
        roles["more_targets"] = tuple(map(str, more))
    return Schema(base, None if names is None else tuple(names), coding=coding, means=means, **roles)
