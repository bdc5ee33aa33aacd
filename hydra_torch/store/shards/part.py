"""One file of a shard folder: some rows, or some columns on the rows that they touch.

It is a safetensors file, but written and read here, since the library would hold it in memory whole.
The manifest has its sizes and checksums, so nothing in it is believed before it is checked.
"""

import json
import mmap
import tempfile
import weakref
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, groupby
from typing import Any, BinaryIO

import numpy as np

from ...errors import InputError
from ...util.arrays import Array, spans, writable_view
from ...util.lazy import lazy
from ...util.storage import Local, Location, StrPath, locate
from ..files import failing_to, replacing

FORMAT_VERSION = 2
HEADER_BYTES = 4096
#: Each block has its own checksum, so that a rank checks only what it uses.
BLOCK_BYTES = 1 << 20
#: The type of a part's values. Where all are 1, none is stored.
ONES = "ones"
#: What a part may hold for each row, besides its target.
ROW_VECTORS = ("weights", "offsets")
_BLOCKS_IN_A_REQUEST = 16
_VALUE_CODES = {"float32": "<f4", "float64": "<f8", ONES: "<f4"}


@dataclass(frozen=True)
class Outline:
    """A part's name and sizes, which fix where everything lies in it."""

    file: str
    columns: int
    rows: int
    empty_rows: int
    entries: int
    dtype: str
    split: str = "columns"
    #: Further targets, and those of `ROW_VECTORS` that it holds.
    vectors: Sequence[str] = ()

    @property
    def lines(self) -> int:
        """The columns or rows that `starts` divides the entries into."""
        return self.rows if self.split == "rows" else self.columns

    @lazy
    def fields(self) -> dict[str, tuple[np.dtype[Any], int, int]]:
        """Each array's type, length and first byte. The wider types come first, so all are aligned."""
        starts = "starts", "<i8", self.lines + 1
        targets = [(name, "<f8", self.rows) for name in ("targets", *self.vectors)]
        values = "values", _VALUE_CODES[self.dtype], self.entries * (self.dtype != ONES)
        layouts = {
            "rows": [starts, *targets, values, ("columns", "<i4", self.entries)],
            "columns": [
                *(
                    ("column_ids", "<i8", self.columns),
                    starts,
                    ("row_ids", "<i8", self.rows),
                    *targets,
                    values,
                ),
                *(("rows", "<i4", self.entries), ("empty_rows", "<i4", self.empty_rows)),
            ],
        }
        fields, at = {}, HEADER_BYTES
        for name, code, length in layouts[self.split]:
            fields[name] = np.dtype(code), length, at
            at += np.dtype(code).itemsize * length
        return fields

    @property
    def size(self) -> int:
        return HEADER_BYTES + sum(dtype.itemsize * length for dtype, length, _ in self.fields.values())

    @property
    def blocks(self) -> int:
        return -(-self.size // BLOCK_BYTES)

    def header(self) -> bytes:
        tensors = {
            name: {
                "dtype": f"{dtype.kind.upper()}{8 * dtype.itemsize}",
                "shape": [length],
                "data_offsets": [at - HEADER_BYTES, at - HEADER_BYTES + dtype.itemsize * length],
            }
            for name, (dtype, length, at) in self.fields.items()
        }
        about = {"format": "hydra_torch.shard part", "version": str(FORMAT_VERSION)}
        text = json.dumps({"__metadata__": about, **tensors}).encode().ljust(HEADER_BYTES - 8)
        return len(text).to_bytes(8, "little") + text


def write_part(folder: StrPath, outline: Outline, fields: Mapping[str, Iterable[Array]]) -> Array:
    """Write each array from its pieces, and return the checksums of the file's blocks."""
    arrays = (
        np.ascontiguousarray(piece[span], dtype).view(np.uint8).data
        for name, (dtype, length, _) in outline.fields.items()
        if length
        for piece in fields[name]
        for span in spans(len(piece))
    )
    checksums, written = np.zeros(outline.blocks, np.uint32), 0
    with replacing(locate(folder) / outline.file) as draft, draft.open("wb") as file:
        for data in chain([memoryview(outline.header())], arrays):
            file.write(data)
            while data:
                block, count = written // BLOCK_BYTES, min(len(data), BLOCK_BYTES - written % BLOCK_BYTES)
                checksums[block] = zlib.crc32(data[:count], int(checksums[block]))
                data, written = data[count:], written + count
        assert written == outline.size, "the arrays do not fit the outline"
    return checksums


class PartFile:
    """A part, opened. Every byte that it hands out has passed its checksum.

    Of a part at a URL, each block that is needed is fetched once, into a temporary file with holes.
    """

    def __init__(self, folder: Location, outline: Outline, checksums: Array) -> None:
        self.path, self.outline = folder / outline.file, outline
        self._checksums, self._checked = checksums, set[int]()

    def damaged(self, cause: str) -> InputError:
        return InputError(f"{self.path} is damaged: {cause}. Copy it again, or run the shard command again")

    def _require_size(self, size: int) -> None:
        if size != self.outline.size:
            cause = f"it has {size:,} bytes, not {self.outline.size:,}"
            raise self.damaged(cause + ", and so is cut short" * (size < self.outline.size))

    @lazy
    def _copy(self) -> BinaryIO:
        self._require_size(self.path.size())
        copy = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, copy.close)
        copy.truncate(self.outline.size)
        return copy

    @contextmanager
    def _opened(self) -> Iterator[BinaryIO]:
        with failing_to(f"read the shard {self.path}"):
            if not isinstance(self.path, Local):
                yield self._copy
                return
            with self.path.open() as file:
                self._require_size(file.seek(0, 2))
                yield file

    def _check(self, file: BinaryIO, begin: int, end: int) -> None:
        blocks = sorted({0, *range(begin // BLOCK_BYTES, -(-end // BLOCK_BYTES))} - self._checked)
        if not isinstance(self.path, Local):
            self._fetch(file, blocks)
        for block in blocks:
            file.seek(block * BLOCK_BYTES)
            if zlib.crc32(file.read(BLOCK_BYTES)) != self._checksums[block]:
                raise self.damaged(f"the checksum of the block at byte {block * BLOCK_BYTES:,} is wrong")
            self._checked.add(block)

    def _fetch(self, copy: BinaryIO, blocks: list[int]) -> None:
        for _, run in groupby(enumerate(blocks), lambda at: (at[1] - at[0], at[0] // _BLOCKS_IN_A_REQUEST)):
            some = [block for _, block in run]
            data = self.path.read(some[0] * BLOCK_BYTES, (some[-1] + 1) * BLOCK_BYTES)
            with failing_to(
                f"keep a part of {self.path} in {tempfile.gettempdir()} (set TMPDIR to change that)"
            ):
                copy.seek(some[0] * BLOCK_BYTES)
                copy.write(data)
                copy.flush()

    def _bytes(self, name: str, span: slice) -> tuple[np.dtype[Any], int, int]:
        dtype, length, at = self.outline.fields[name]
        if not 0 <= span.start <= span.stop <= length:
            raise self.damaged(f"it points outside its {name}")
        return dtype, at + dtype.itemsize * span.start, at + dtype.itemsize * span.stop

    def pieces(self, name: str, span: slice) -> Iterator[Array]:
        """A range of an array, a small copy at a time."""
        dtype, begin, end = self._bytes(name, span)
        with self._opened() as file:
            if not isinstance(self.path, Local):
                self._check(file, begin, end)
            for piece in spans(end, begin, BLOCK_BYTES // 4):
                self._check(file, piece.start, piece.stop)
                file.seek(piece.start)
                yield np.frombuffer(file.read(piece.stop - piece.start), dtype)

    def read(self, name: str, span: slice) -> Array:
        return np.concatenate([np.zeros(0, self.outline.fields[name][0]), *self.pieces(name, span)])

    def mapped(self, name: str, span: slice) -> Array:
        """A range of an array, with no copy. The system may drop its pages, and read them again."""
        dtype, begin, end = self._bytes(name, span)
        with self._opened() as file:
            self._check(file, begin, end)
            if begin == end:
                return np.zeros(0, dtype)
            lead = begin % mmap.ALLOCATIONGRANULARITY
            memory = mmap.mmap(
                file.fileno(), end - begin + lead, offset=begin - lead, access=mmap.ACCESS_READ
            )
        return writable_view(np.frombuffer(memory, dtype, offset=lead))
