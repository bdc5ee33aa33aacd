"""A column as codes and its different values."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..util.arrays import Array
from .cells import BadCell, as_text, pa, pc
from .coding import JOINT
from .spelling import bare, is_missing, label_fault


class Levels(NamedTuple):
    """Row i has the value `values[codes[i]]`. The values are an Arrow array."""

    codes: Array
    values: Any

    @classmethod
    def of(cls, array: Any) -> "Levels":
        if not pa.types.is_dictionary(array.type):
            array = array.dictionary_encode(null_encoding="encode")
        codes, values = array.indices, array.dictionary
        if codes.null_count:
            codes = codes.cast(pa.int32()).fill_null(len(values))
            values = pa.concat_arrays([values, pa.nulls(1, values.type)])
        return cls(codes.to_numpy().astype(_code_type(len(values))), values)

    @classmethod
    def joined(cls, pieces: Sequence["Levels"]) -> "Levels":
        """Their rows in turn, with each value that occurs listed once."""
        values = [piece.values for piece in pieces]
        if len({some.type for some in values}) > 1:  # part files may differ
            values = list(map(as_text, values))
        merged = cls.of(pa.concat_arrays(values))
        own = np.split(merged.codes, np.cumsum(list(map(len, values)))[:-1])
        codes = np.concatenate([new.take(piece.codes) for new, piece in zip(own, pieces, strict=True)])
        codes, used = _renumbered(codes, len(merged.values))
        return cls(codes, merged.values.take(used))

    @property
    def nbytes(self) -> int:
        return int(self.codes.nbytes + self.values.nbytes)

    def picked(self, rows: Array) -> "Levels":
        """Some rows, ascending."""
        return self if len(rows) == len(self.codes) else Levels(self.codes.take(rows), self.values)

    def counts(self, rows: Array | None = None) -> Array:
        return np.bincount(self.codes if rows is None else self.codes[rows], minlength=len(self.values))

    def crossed(self, other: "Levels") -> "Levels":
        count = len(other.values)
        codes, pairs = _renumbered(
            self.codes.astype(np.int64) * count + other.codes, len(self.values) * count
        )
        left, right = np.divmod(pairs, max(count, 1))
        return Levels(
            codes, pc.binary_join_element_wise(self.values.take(left), other.values.take(right), JOINT)
        )


def _code_type(count: int) -> Any:
    return np.uint8 if count <= 1 << 8 else np.uint16 if count <= 1 << 16 else np.int32


def _renumbered(keys: Array, bound: int) -> tuple[Array, Array]:
    """The place of each key among the different ones, and those. All are below `bound`."""
    if bound > len(keys):  # a table of all possible keys would cost more than hashing
        codes, used = Levels.of(pa.array(keys))
        return codes, used.to_numpy()
    used = np.flatnonzero(np.bincount(keys, minlength=bound))
    if len(used) == bound:
        return keys.astype(_code_type(bound), copy=False), used
    places = np.zeros(bound, _code_type(len(used)))
    places[used] = np.arange(len(used))
    return places.take(keys), used


def labels(array: Any, column: str) -> Array:
    """Class names, with "" for a missing one."""
    codes, values = Levels.of(array.cast(pa.string()).fill_null(""))
    names = ["" if is_missing(name) else name for name in map(bare, values.to_pylist())]
    for code, name in enumerate(names):
        if name and (cause := label_fault(name)):
            raise BadCell((codes == code).argmax(), column, cause)
    return np.asarray(np.array(names, str)[codes])
