"""NumPy's .npy, and the .npz of `scipy.sparse.save_npz`.

They are read piece by piece, so a rank holds only its rows, and a header's claim allocates nothing.
"""

import math
import tokenize
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from ..errors import InputError
from ..tables.names import listed, shown
from ..util.arrays import Array
from .files import HEAD_BYTES, DataFile
from .matrices import Declared, Entries, MatrixReader, row_cuts, rows_of_entries
from .options import Like, ReadOptions
from .zip_members import Window

_BATCH = 1 << 16


class StoredArray:
    """An array in a stream of `length` bytes. Nothing is ever unpickled."""

    def __init__(self, name: str, stream: IO[bytes], length: int) -> None:
        self.name, self.stream = name, stream
        try:
            read = (
                npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
            )
            self.shape, self.fortran, self.dtype = read(stream)
        except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
            raise InputError(f"{name} has a damaged array header: {shown(str(error), 100)}") from error
        if self.dtype.kind not in "biufUS" or not self.dtype.itemsize:
            raise InputError(f"{name} holds {shown(str(self.dtype))}. Save an array of plain real numbers")
        self.start, self.size = stream.tell(), math.prod(self.shape)
        if min(self.shape, default=0) < 0 or self.start + self.size * self.dtype.itemsize > length:
            raise InputError(
                f"{name} is cut short: an array of shape {self.shape} needs more than {length} bytes"
            )

    def take(self, begin: int, end: int) -> Array:
        """Items begin to end - 1, in the order of storage."""
        self.stream.seek(self.start + begin * self.dtype.itemsize)
        data, length = bytearray(), (end - begin) * self.dtype.itemsize
        while len(data) < length:
            if not (piece := self.stream.read(min(length - len(data), HEAD_BYTES))):
                raise InputError(f"{self.name} is cut short")
            data += piece
        return np.frombuffer(data, self.dtype).astype(self.dtype.newbyteorder("="), copy=False)

    def whole(self) -> Array:
        return self.take(0, self.size)

    def value_type(self) -> Any:
        if self.dtype.kind in "US":
            raise InputError(f"{self.name} holds text, not numbers")
        return np.float32 if self.dtype.kind == "f" and self.dtype.itemsize <= 4 else np.float64


@contextmanager
def stored_arrays(
    source: DataFile, in_place: Callable[[IO[bytes], zipfile.ZipInfo], Any] | None = None
) -> Iterator[dict[str, StoredArray]]:
    """The arrays of an .npz by name, or that of an .npy. `in_place` opens the uncompressed members."""
    with source.random_access() as stream, ExitStack() as stack:
        length = stream.seek(0, 2)
        stream.seek(0)
        is_zip = stream.read(2) == b"PK"
        stream.seek(0)
        if not is_zip:
            yield {"": StoredArray(source.name, stream, length)}
            return
        try:
            archive = stack.enter_context(zipfile.ZipFile(stream))
            members = archive.infolist()
            if len(members) > 16 or not all(member.filename.endswith(".npy") for member in members):
                raise InputError(
                    f"{source.name} is a zip archive or a workbook, not the .npz of one matrix. "
                    "Unpack it, or save the sheet as CSV"
                )
            streams = [stack.enter_context(archive.open(member)) for member in members]
        except (NotImplementedError, RuntimeError, UnicodeError) as error:
            raise InputError(f"{source.name} cannot be unpacked: {shown(str(error), 100)}") from error
        for member_stream in streams:  # it skips by reading this much at a time
            vars(member_stream)["MAX_SEEK_READ"] = HEAD_BYTES
        if in_place is not None:
            streams = [
                in_place(stream, member) if member.compress_type == zipfile.ZIP_STORED else opened
                for member, opened in zip(members, streams, strict=True)
            ]
        yield {
            member.filename[:-4]: StoredArray(source.name, member_stream, member.file_size)
            for member, member_stream in zip(members, streams, strict=True)
        }


class NumpyFile(MatrixReader):
    def __init__(self, sources: list[DataFile], options: ReadOptions, like: Like | None) -> None:
        #: Each file's claims, and whether a range of its rows is a range of each array.
        self._known = dict[DataFile, tuple[Declared, bool]]()
        super().__init__(sources, options, like)

    def declared(self, source: DataFile) -> Declared:
        if source not in self._known:  # at a URL, each look at an archive takes a dozen requests
            with stored_arrays(source) as arrays:
                shape = _declared(source.name, arrays)
                in_order = (
                    _format(arrays) == "csr" if len(arrays) > 1 else not next(iter(arrays.values())).fortran
                )
            self._known[source] = shape, in_order
        return self._known[source][0]

    def rows(self, source: DataFile, begin: int, end: int, size: int) -> Iterator[Any]:
        partly = end - begin < self.declared(source).rows and self._known[source][1]
        in_place = partial(Window, file=self.sources.index(source), pieces=self.pieces)
        with stored_arrays(source, in_place if partly else None) as arrays:
            shape = _declared(source.name, arrays)
            if shape.entries is None:
                yield from _dense_rows(next(iter(arrays.values())), shape, begin, end, size)
            elif _format(arrays) == "csr":
                yield from _csr_rows(arrays, shape, begin, end, size)
            else:
                yield from rows_of_entries(_entries(arrays, shape), shape, begin, end, size)


def _format(arrays: dict[str, StoredArray]) -> str:
    stored = arrays["format"]
    return stored.take(0, min(stored.size, 1)).tobytes().replace(b"\0", b"").decode("latin-1")


def _declared(name: str, arrays: dict[str, StoredArray]) -> Declared:
    if len(arrays) == 1:
        (array,) = arrays.values()
        if len(array.shape) != 2:
            raise InputError(f"{name} has the shape {array.shape}, but a matrix has rows and columns")
        return Declared(array.shape[0], array.shape[1], None, array.value_type())
    if not {"format", "shape", "data"} <= arrays.keys():
        raise InputError(
            f"{name} holds the arrays {listed(list(arrays))}, not one matrix. Save the matrix with "
            "scipy.sparse.save_npz or numpy.save, and the targets in a second file"
        )
    kind, count = _format(arrays), arrays["data"].size
    if kind not in ("csr", "csc", "coo"):
        raise InputError(f"{name} holds a matrix in the format {shown(kind)}. Save A.tocsr()")
    if arrays["shape"].shape != (2,) or arrays["shape"].dtype.kind not in "iu":
        raise InputError(f"{name} does not have the shape of a matrix")
    rows, columns = arrays["shape"].whole().tolist()
    lengths = {"indices": count, "indptr": (rows if kind == "csr" else columns) + 1}
    for key, length in ({"row": count, "col": count} if kind == "coo" else lengths).items():
        if key not in arrays or arrays[key].shape != (length,) or arrays[key].dtype.kind not in "iu":
            raise InputError(f"{name} is damaged: its array {key!r} should hold {length} integers")
    if min(rows, columns) < 0:
        raise InputError(f"{name} is damaged: its shape is negative")
    return Declared(rows, columns, count, arrays["data"].value_type())


def _dense_rows(array: StoredArray, shape: Declared, begin: int, end: int, size: int) -> Iterator[Array]:
    step = max(size // (8 * max(shape.columns, 1)), 1)
    if not array.fortran or not array.size:
        for low in range(begin, end, step):
            high = min(low + step, end)
            yield array.take(low * shape.columns, high * shape.columns).reshape(high - low, shape.columns)
        return
    # Stored by column. Long pieces keep the seeks few, and a zip member cannot go back cheaply at all.
    span = end - begin if isinstance(array.stream, zipfile.ZipExtFile) else max(step, 512)
    for low in range(begin, end, max(span, 1)):
        high = min(low + span, end)
        pieces = [array.take(top + low, top + high) for top in range(0, array.size, shape.rows)]
        matrix = np.stack(pieces, axis=1)
        del pieces
        yield from (matrix[row : row + step] for row in range(0, high - low, step))


def _indices(array: StoredArray, begin: int, end: int, bound: int) -> Array:
    indices = array.take(begin, end)
    if len(indices) and not 0 <= int(indices.min()) <= int(indices.max()) < bound:
        raise InputError(f"{array.name} is damaged: it has an index outside its shape")
    return indices.astype(np.int32)


def _offsets(arrays: dict[str, StoredArray], begin: int, end: int) -> Array:
    """Those that bound the lines from `begin` up to `end`."""
    stored, entries = arrays["indptr"], arrays["data"].size
    indptr = np.concatenate([stored.take(begin, end), stored.take(end, end + 1)]).astype(np.int64)
    first, last = indptr[0] if begin else 0, entries if end == stored.size - 1 else indptr[-1]
    if not 0 <= first == indptr[0] <= indptr[-1] == last <= entries or (indptr[1:] < indptr[:-1]).any():
        raise InputError(f"{stored.name} is damaged: its offsets do not ascend through its entries")
    return indptr


def _csr_rows(
    arrays: dict[str, StoredArray], shape: Declared, begin: int, end: int, size: int
) -> Iterator[Any]:
    indptr = _offsets(arrays, begin, end)
    for low, high in row_cuts(indptr, size):
        first, last = int(indptr[low]), int(indptr[high])
        values = arrays["data"].take(first, last).astype(shape.dtype, copy=False)
        indices = _indices(arrays["indices"], first, last, shape.columns)
        offsets = (indptr[low : high + 1] - first).astype(np.int32 if last - first < 2**31 else np.int64)
        matrix = sparse.csr_array((values, indices, offsets), shape=(high - low, shape.columns))
        matrix.sum_duplicates()
        yield matrix


def _entries(arrays: dict[str, StoredArray], shape: Declared) -> Iterator[Entries]:
    indptr = _offsets(arrays, 0, shape.columns) if _format(arrays) == "csc" else None
    for low in range(0, arrays["data"].size, _BATCH):
        high = min(low + _BATCH, arrays["data"].size)
        rows = _indices(arrays["row" if indptr is None else "indices"], low, high, shape.rows)
        if indptr is None:
            columns = _indices(arrays["col"], low, high, shape.columns)
        else:
            columns = np.searchsorted(indptr, np.arange(low, high), "right") - 1
        yield rows, columns, arrays["data"].take(low, high)
