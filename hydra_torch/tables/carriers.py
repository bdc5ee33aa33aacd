"""Matrices that remember their file's column numbering or names.

The schema survives whatever leaves the columns in place: picking rows, copying, converting and scaling.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .schema import Schema, schema_of


def tag(matrix: Any, schema: Schema) -> Any:
    """The same data, with `hydra_origin`. Anything but a dense, CSR, CSC or COO matrix passes through."""
    if getattr(matrix, "ndim", 0) != 2:
        return matrix
    if isinstance(matrix, np.ndarray):
        matrix = matrix.view(Table)
    elif matrix.format in _SPARSE:
        kind = _SPARSE[matrix.format]
        matrix = matrix if isinstance(matrix, kind) else kind(matrix)
    else:
        return matrix
    matrix.hydra_origin = schema
    return matrix


def _keeping(*methods: str) -> Callable[[type], type]:
    """Make these methods of a class, and its indexing by rows, pass the schema on."""

    def wrap(inherited: Any, keeps: Callable[..., bool]) -> Any:
        def method(self: Any, *args: Any, **kwargs: Any) -> Any:
            result = inherited(self, *args, **kwargs)
            if getattr(result, "shape", ())[1:] == self.shape[1:] and keeps(*args):
                return tag(result, schema_of(self))
            return np.asarray(result) if isinstance(result, Table) else result

        method.__name__, method.__doc__ = inherited.__name__, inherited.__doc__
        return method

    def decorate(cls: type) -> type:
        for name in (*methods, "__getitem__"):
            if hasattr(cls, name):
                keeps = _picks_rows if name == "__getitem__" else lambda *args: True
                setattr(cls, name, wrap(getattr(cls, name), keeps))
        return cls

    return decorate


def _picks_rows(key: Any) -> bool:
    if not isinstance(key, tuple):
        return True
    if len(key) == 2 and key[0] is ... and key[1] is not ...:
        return isinstance(key[1], slice) and key[1] == slice(None)
    return all(part is ... or (isinstance(part, slice) and part == slice(None)) for part in key[1:])


_CONVERSIONS = ("copy", "astype", "tocsr", "tocsc", "tocoo", "toarray", "multiply")
_SCALINGS = ("__mul__", "__rmul__", "__truediv__", "__neg__")


@_keeping(*_CONVERSIONS, *_SCALINGS)
class RowMatrix(sparse.csr_array):  # type: ignore[misc]
    """A `csr_array` that came from a file."""


@_keeping(*_CONVERSIONS, *_SCALINGS)
class ColumnMatrix(sparse.csc_array):  # type: ignore[misc]
    """A `csc_array` that came from a file."""


@_keeping(*_CONVERSIONS, *_SCALINGS)
class EntryMatrix(sparse.coo_array):  # type: ignore[misc]
    """A `coo_array` that came from a file."""


@_keeping("copy", "astype", "__copy__", "__deepcopy__", "__add__", "__sub__", *_SCALINGS)
class Table(np.ndarray[Any, Any]):
    """An `ndarray` that came from a file."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False, /) -> Any:
        """Sums, products and the like are plain arrays and numbers."""
        if array is self:
            return self
        return array[()] if return_scalar else np.asarray(array)


_SPARSE = {"csr": RowMatrix, "csc": ColumnMatrix, "coo": EntryMatrix}
