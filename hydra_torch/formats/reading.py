"""Reading any format: whole, a part on each rank, or in chunks."""

import os
import zlib
from collections.abc import Iterator, Sequence, Sized
from contextlib import ExitStack
from dataclasses import KW_ONLY, astuple, dataclass, replace
from typing import Any, Literal

from ..comm import Communicator, Solo
from ..errors import InputError, redacted
from ..tables.carriers import tag
from ..tables.encoding import Encoding, HeldOut
from ..tables.schema import Schema
from ..util.arrays import Array
from .blocks import Reader, Share
from .detect import open_reader
from .files import sample_checksum
from .limits import check_extent
from .numbering import Numbering, renumbered, stated_base
from .options import Like, PathLike, ReadOptions
from .targets import read_targets
from .zip_members import verify

BLOCK_BYTES = 1 << 20


@dataclass(frozen=True)
class Chunk:
    #: Consecutive rows: sorted CSR, or an array for dense data.
    matrix: Any
    #: float64 or str, and None if the file has no targets.
    y: Array | None
    first_row: int
    schema: Schema
    _: KW_ONLY
    #: From the table's columns for them. An exposure comes as its logarithm.
    weights: Array | None = None
    offset: Array | None = None


@dataclass(frozen=True)
class RankRows(Chunk):
    """One rank's rows, at the width of the whole file. Rank order is file order."""

    total_rows: int


def read(
    path: PathLike,
    target: PathLike | None = None,
    index_base: int | Literal["auto"] = "auto",
    like: Like | None = None,
    *,
    drop: str | Sequence[str] = (),
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | Encoding | None = None,
    header: int | None = None,
    categorical: str | Sequence[str] = (),
    numeric: str | Sequence[str] = (),
    cross: str | Sequence[str | Sequence[str]] = (),
    hash_bits: int | None = None,
    min_count: int = 1,
) -> tuple[Any, Any]:
    """Read a file, a folder or pattern of part files, a URL or a pipe, and return `(A, y)`.

    `A` is a SciPy CSR array, or a NumPy array for dense data. `y` holds float64 or text, and is None
    if there are no targets. A table's text and gaps are encoded, and its rows without a target left out.
    The format is recognised by content; docs/formats.md lists them.

    Args:
        target: a table's target column, several as "a,b", or a file with one target for each row.
        index_base: the number of a LIBSVM file's first column. "auto" is 1, unless an index 0 occurs.
        like: a model, whose index base, width, column names and encoding are used. Other columns are
            ignored. Every row is kept, and a missing target is NaN, or "" among labels.
        drop: table columns to leave out.
        separator, decimal, encoding: those of a text table, where they cannot be detected.
        header: the number of the line with the column names, counted from 1, or 0 if there is none.
        categorical, numeric, cross, hash_bits, min_count: as in `Encoding`. Or pass one as `encoding`.
    """
    wishes = Encoding(categorical, numeric, cross, hash_bits, min_count, drop)
    if isinstance(encoding, Encoding):
        stated = {name: value for name, value in vars(wishes).items() if value != getattr(Encoding(), name)}
        if twice := [name for name in stated if getattr(encoding, name) != getattr(Encoding(), name)]:
            raise InputError(f"{twice[0]} is given both by itself and in the Encoding")
        wishes, encoding = replace(encoding, **stated), None
    asked: dict[str, Any] = vars(wishes) | {"min_count": None if wishes.min_count == 1 else wishes.min_count}
    options = ReadOptions(
        target=None if target is None else _path(target, "target"),
        index_base=index_base,
        separator=separator,
        decimal=decimal,
        encoding=encoding,
        header=header,
        features_only=True,
        **asked,
    )
    part = read_part(path, Solo(), options, like)
    return part.matrix, part.y


def read_part(
    path: PathLike,
    comm: Communicator,
    options: ReadOptions,
    like: Like | None = None,
    held_out: HeldOut | None = None,
) -> RankRows:
    """Read this rank's rows. All ranks call it together, and an error on one is raised on all."""
    name = redacted(path := _path(path, "path"))
    with ExitStack() as stack:
        with comm.together():
            reader = stack.enter_context(open_reader(path, options, like, comm.size))
            targets = read_targets(reader, comm.size)
            content = sample_checksum(reader.sources) if comm.size > 1 else None
        sizes = [source.size for source in reader.sources]
        comm.require_same(
            {
                "the number of data files": len(sizes),
                "the size of the data in bytes": sum(sizes),
                "the checksum of the file sizes": zlib.crc32(repr(sizes).encode()),
                "the options for reading": repr(
                    replace(options, target=options.target if targets is None else None)
                ),
                "the data's content, by a checksum of samples": content,
                "the checksum of the targets": None if targets is None else zlib.crc32(targets.tobytes()),
            }
        )
        block = reader.part(comm, BLOCK_BYTES, held_out)
    matrix, y, schema = block.matrix, block.y, reader.schema
    counts = comm.gather_json(matrix.shape[0])
    first_row, total_rows = sum(counts[: comm.rank]), sum(counts)
    pieces = [piece for told in comm.gather_json(reader.pieces) for piece in told]
    with comm.together():
        verify([source.name for source in reader.sources], pieces)
        _check_rows(name, total_rows, targets, reader)
        if targets is not None:
            y = targets[first_row : first_row + matrix.shape[0]].copy()
    if reader.numbered:
        seen = sum(
            (Numbering(*told) for told in comm.gather_json(astuple(Numbering.of(matrix)))), Numbering()
        )
        base = seen.base(options, like)
        seen.report(name, base, like, speak=comm.rank == 0)
        matrix, schema = renumbered(matrix, base, seen.width(base, like)), Schema(index_base=base)
    return RankRows(
        tag(matrix, schema), y, first_row, schema, total_rows, weights=block.weights, offset=block.offset
    )


def read_chunks(
    path: PathLike, options: ReadOptions, like: Like | None = None, *, chunk_bytes: int = BLOCK_BYTES
) -> Iterator[Chunk]:
    """Read consecutive rows in one process, about `chunk_bytes` of the file at a time. No chunk is empty.

    With `like`, and in every format but LIBSVM, all chunks have one width and schema. Otherwise each has
    what is known so far, and the last one's hold for the file. So column j of a chunk is finally column
    `j + chunk.schema.index_base - last.schema.index_base`.
    """
    name, rows, seen = redacted(path := _path(path, "path")), 0, Numbering()
    with open_reader(path, options, like) as reader:
        targets = read_targets(reader)
        plain = reader.numbered and all(source.is_plain for source in reader.sources)
        most_entries = sum(source.size + 1 for source in reader.sources) // len("1:1 ") if plain else None
        if reader.numbered and like is not None and stated_base(options, like) is None:
            if reader.sources[0].is_pipe:
                raise InputError("the model has no index base, and a pipe is read once: give --index-base")
            blocks = reader.blocks(Share(), chunk_bytes)
            seen = Numbering(has_zero=any(Numbering.of(block.matrix).has_zero for block in blocks))
        for block in reader.blocks(Share(), chunk_bytes):
            matrix, schema = block.matrix, reader.schema
            if not matrix.shape[0]:
                continue
            if reader.numbered:
                seen += Numbering.of(matrix)
                base = seen.base(options, like)
                if like is None and most_entries is not None:  # before the caller allocates by the width
                    check_extent(name, "columns", seen.end - base, most_entries)
                matrix, schema = renumbered(matrix, base, seen.width(base, like)), Schema(index_base=base)
            first_row, rows = rows, rows + matrix.shape[0]
            if targets is None or rows <= len(targets):  # or else only count the rows, for the message
                y = block.y if targets is None else targets[first_row:rows]
                yield Chunk(
                    tag(matrix, schema), y, first_row, schema, weights=block.weights, offset=block.offset
                )
    _check_rows(name, rows, targets, reader)
    if reader.numbered:
        seen.report(name, seen.base(options, like), like)


def _check_rows(name: str, rows: int, targets: Sized | None, reader: Reader) -> None:
    if not rows:
        raise InputError(f"{name} is empty: it has no rows of data")
    if targets is not None and len(targets) != rows:
        raise InputError(
            f"{name} has {rows} rows, but {redacted(reader.target_file or '')} has {len(targets)} targets"
        )


def _path(path: PathLike, what: str) -> str:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{what} must be a str or a Path, not {type(path).__name__}")
    return os.fspath(path)
