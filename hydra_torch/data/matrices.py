"""The one place where a matrix enters: any kind in, checked `Columns` out, and the input unchanged."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ..errors import InputError
from ..kernels.columns import INT32_MAX, Columns
from ..kernels.device_columns import DeviceColumns
from ..kernels.workers import Workers, even_cuts
from ..util.arrays import Array, to_numpy, writable_view
from ..util.memory import require_memory

#: Squares and their sums must stay far from overflow.
LARGEST_VALUE = 1e100


@dataclass(frozen=True)
class Checked:
    """A clean matrix, in the layout that it came in. If `by_rows`, `stored` is its transpose."""

    stored: Columns
    by_rows: bool
    #: The sum of the squares of all entries.
    squares: float = 0.0
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))

    @property
    def shape(self) -> tuple[int, int]:
        height, width = self.stored.height, self.stored.width
        return (width, height) if self.by_rows else (height, width)

    def turned(self, by_rows: bool) -> "Checked":
        if by_rows == self.by_rows:
            return self
        require_memory(100 * self.stored.height, f"a matrix of {self.shape[0]:,} × {self.shape[1]:,}")
        return Checked(self.stored.transposed(), by_rows, self.squares, self.device)

    def operator(self) -> Any:
        """The matrix as a SciPy or NumPy array, with no copy."""
        matrix = self.stored.operator()
        return matrix.T if self.by_rows else matrix


def check_matrix(A: Any, workers: Workers | None = None) -> Checked:
    device = A.device if isinstance(A, Tensor) else torch.device("cpu")
    if isinstance(A, np.ma.MaskedArray) and np.ma.is_masked(A):
        raise InputError("A has masked entries: fill them in, or drop their rows")
    if device.type not in ("cpu", "meta") and A.layout == torch.strided:
        return _on_device(A.detach())
    if sp.issparse(A) or (isinstance(A, Tensor) and A.layout != torch.strided):
        _check_shape(tuple(A.shape))
        stored, by_rows = _from_tensor(A) if isinstance(A, Tensor) else _from_scipy(A)
    else:
        stored, by_rows = _from_dense(A)
    cleaned = _cleaned(stored, by_rows, workers or Workers())
    return Checked(cleaned.stored, by_rows, cleaned.squares, device)


def check_compressed(
    starts: Array, indices: Array, values: Array | None, shape: tuple[int, int], by_rows: bool
) -> Checked:
    """`check_matrix` for the arrays of a CSC or CSR matrix, with None for ones. Clean ones are not copied."""
    _check_shape(shape)
    return _cleaned(*_compressed(starts, indices, values, shape, by_rows), Workers())


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise InputError(f"A must be a matrix with a row for each example, but its shape is {shape}")
    if max(shape) > INT32_MAX:
        raise InputError(f"A has shape {shape}, but one rank can hold at most {INT32_MAX:,} rows and columns")


def _as_floats(values: Array) -> Array:
    if values.dtype.kind not in "biufO":
        raise InputError(f"A must hold real numbers, not {values.dtype}")
    small = values.dtype.kind in "bf" and values.itemsize <= 4
    try:
        return values.astype(np.float32 if small else np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"A must hold real numbers: {error}") from error


def _on_device(A: Tensor) -> Checked:
    """It stays there. In float32 or float64 it is not copied, whatever its layout."""
    _check_shape(tuple(A.shape))
    if A.is_complex():
        raise InputError(f"A must hold real numbers, not {A.dtype}")
    small = A.dtype == torch.bool or (A.is_floating_point() and A.itemsize <= 4)
    stored = DeviceColumns(A.to(torch.float32 if small else torch.float64).T)
    if not (squares := stored.squares()) <= LARGEST_VALUE**2:
        _check_values(stored, by_rows=False)
    return Checked(stored, False, squares, A.device)


def _from_dense(A: Any) -> tuple[Columns, bool]:
    try:
        array = to_numpy(A)
    except (TypeError, ValueError) as error:
        raise InputError(f"A is not a matrix: {error}") from error
    if not array.ndim:
        raise InputError(f"A must be a matrix, not a {type(A).__name__}. To load a file, use read()")
    _check_shape(array.shape)
    array = _as_floats(array)
    array = writable_view(array if array.flags.aligned else array.copy("K"))
    by_rows = not array.flags.f_contiguous
    return Columns.dense(array if by_rows else array.T), by_rows


def _from_scipy(A: Any) -> tuple[Columns, bool]:
    if A.format in ("csr", "csc"):
        return _compressed(A.indptr, A.indices, A.data, A.shape, A.format == "csr")
    try:
        A = A.tocoo()
    except ValueError as error:
        raise InputError(f"A is not a valid sparse matrix: {error}") from error
    return _triplets(A.row, A.col, A.data, A.shape)


def _from_tensor(A: Tensor) -> tuple[Columns, bool]:
    A, shape = A.detach(), (A.shape[0], A.shape[1])
    if A.dense_dim():
        raise InputError("A is a hybrid sparse tensor: make both of its dimensions sparse")
    if A.layout == torch.sparse_csc:
        return _compressed(
            to_numpy(A.ccol_indices()), to_numpy(A.row_indices()), to_numpy(A.values()), shape, False
        )
    if A.layout == torch.sparse_csr:
        return _compressed(
            to_numpy(A.crow_indices()), to_numpy(A.col_indices()), to_numpy(A.values()), shape, True
        )
    if A.layout != torch.sparse_coo:
        raise InputError(f"A has the layout {A.layout}: convert it to dense, CSC, CSR or COO")
    rows, columns = to_numpy(A._indices())
    return _triplets(rows, columns, to_numpy(A._values()), shape)


def _check_range(indices: Array, size: int, axis: str) -> None:
    if len(indices) and not (indices.min() >= 0 and indices.max() < size):
        bad = indices[(indices < 0) | (indices >= size)][0]
        raise InputError(f"A has the {axis} index {bad}, which is outside its {size} {axis}s")


def _triplets(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> tuple[Columns, bool]:
    if not len(rows) == len(columns) == len(values):
        raise InputError("A is not a valid sparse matrix: its indices and values differ in length")
    _check_range(rows, shape[0], "row")
    _check_range(columns, shape[1], "column")
    require_memory(16 * shape[1], f"a matrix with {shape[1]:,} columns")
    # Repeated entries are added up here, and True + True is True.
    values = values if values.dtype == bool else _as_floats(values)
    matrix = sp.csc_array((values, (rows, columns)), shape)
    return _compressed(matrix.indptr, matrix.indices, matrix.data, shape, False)


def _compressed(
    starts: Array, indices: Array, values: Array | None, shape: tuple[int, int], by_rows: bool
) -> tuple[Columns, bool]:
    height, width = shape[::-1] if by_rows else shape
    entries = [indices] if values is None else [indices, values]
    if (
        any(part.ndim != 1 for part in (starts, *entries))
        or any(part.dtype.kind not in "iu" for part in (starts, indices))
        or len(starts) != width + 1
        or starts[0] != 0
        or starts[-1] > min(map(len, entries))
        or (starts[1:] < starts[:-1]).any()
    ):
        raise InputError("A is not a valid sparse matrix: its index pointers do not fit its entries")
    indices = indices[: starts[-1]]
    if indices.dtype != np.int32:
        _check_range(indices, height, "column" if by_rows else "row")

    def plain(part: Array) -> Array:
        return writable_view(np.require(part, requirements=["C", "A"]))

    values = None if values is None else plain(_as_floats(values[: starts[-1]]))
    starts, indices = starts.astype(np.int64, copy=False), indices.astype(np.int32, copy=False)
    return Columns(plain(starts), plain(indices), values, height), by_rows


def _cleaned(stored: Columns, by_rows: bool, workers: Workers) -> Checked:
    parts = workers.parts(stored.nnz)
    cuts = even_cuts(stored.starts, parts) if parts > 1 else [0, stored.width]

    scans = workers.map(lambda part: stored.scan(slice(cuts[part], cuts[part + 1])), parts)
    squares, zeros, ones, highest, descents = zip(*scans, strict=True)
    if max(highest) >= stored.height:
        _check_range(stored.row_indices(), stored.height, "column" if by_rows else "row")
    if not sum(squares) <= LARGEST_VALUE**2:
        _check_values(stored, by_rows)
    if stored.is_dense:
        if 2 * sum(zeros) > stored.nnz:
            stored = stored.compressed(sum(zeros))
            stored = stored.without_values() if sum(ones) == stored.nnz else stored
    elif any(descents) or any(zeros):
        # SciPy widens the indices of a matrix with over 2³¹ entries, and then copies them too.
        each = stored.dtype.itemsize + (4 if stored.nnz <= INT32_MAX else 16)
        require_memory(each * stored.nnz, "a copy of A without its stored zeros and unsorted indices")
        return _cleaned(stored.canonical(), by_rows, workers)
    elif stored.nnz == stored.height * stored.width:
        stored = stored.on_rows(None, stored.height)
    elif sum(ones) == stored.nnz:
        stored = stored.without_values()
    return Checked(stored, by_rows, sum(squares))


def _check_values(stored: Columns, by_rows: bool) -> None:
    bad = stored.first_beyond(LARGEST_VALUE)
    if bad is None:
        return
    minor, major, value = bad
    row, column = (major, minor) if by_rows else (minor, major)
    remedy = (
        f"values must be at most {LARGEST_VALUE:g}, so rescale it"
        if np.isfinite(value)
        else "fill it in or drop it"
    )
    raise InputError(f"A has {describe(value)} at row {row}, column {column} (counted from 0): {remedy}")


def describe(value: float) -> str:
    return "NaN" if np.isnan(value) else "infinity" if np.isinf(value) else f"{value:g}"
