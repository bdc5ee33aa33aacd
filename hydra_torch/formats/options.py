"""How to read a file: the settings, and their command-line flags."""

import argparse
import io
import os
from dataclasses import dataclass, fields
from typing import Any, Literal, Protocol

from ..errors import InputError
from ..tables.encoding import Encoding
from ..tables.schema import Schema

PathLike = str | os.PathLike[str]


class Like(Protocol):
    """What a reader needs to know of a model."""

    @property
    def origin(self) -> Schema: ...

    @property
    def width(self) -> int: ...


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read`. Whatever is None is detected."""

    target: str | None = None
    index_base: int | Literal["auto"] = "auto"
    drop: tuple[str, ...] = ()
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    weights: str | None = None
    offset: str | None = None
    exposure: str | None = None
    categorical: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    cross: tuple[str | tuple[str, ...], ...] = ()
    hash_bits: int | None = None
    min_count: int | None = None
    #: With a model: whether to do without its weights and offsets, and without the rows that have no target.
    features_only: bool = False
    labelled_only: bool = False

    @property
    def wishes(self) -> Encoding:
        return Encoding(
            self.categorical, self.numeric, self.cross, self.hash_bits, self.min_count or 1, self.drop
        )

    def __post_init__(self) -> None:
        Encoding(hash_bits=self.hash_bits, min_count=1 if self.min_count is None else self.min_count)
        if self.offset is not None and self.exposure is not None:
            raise InputError("give --offset or --exposure, not both: an exposure's logarithm is the offset")
        if self.index_base not in ("auto", 0, 1):
            raise InputError(f"index_base must be 0, 1 or 'auto', not {self.index_base!r}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.separator is not None and not _can_separate(self.separator):
            raise InputError(f"separator must be one punctuation mark, a tab or a space: {self.separator!r}")
        if self.header is not None and (type(self.header) is not int or self.header < 0):
            raise InputError(f"header must be a line number, or 0 for no header, not {self.header!r}")
        if self.encoding is not None:
            try:
                io.TextIOWrapper(io.BytesIO(), self.encoding)
            except (LookupError, TypeError, ValueError):
                raise InputError(f"unknown encoding {self.encoding!r}: try utf-8 or cp1252") from None


def _can_separate(mark: object) -> bool:
    return isinstance(mark, str) and len(mark) == 1 and mark in "\t ,;|:!#$%&*/=@^~\x01\x1f"


def add_read_flags(parser: argparse.ArgumentParser, fitting: bool = True) -> None:
    """Without `fitting`, the flags that a model has settled already are left out."""
    add = parser.add_argument_group("reading").add_argument
    add("--target", metavar="NAME", help="a table's target column (or several, as a,b), or a file of them")
    add(
        "--index-base",
        choices=["auto", "0", "1"],
        default="auto",
        help="the number of a LIBSVM file's first column (auto: 1, unless an index 0 occurs)",
    )
    add(
        "--drop",
        metavar="NAME",
        action="append",
        default=[],
        help="a table column to leave out; repeat the flag, or join names with commas",
    )
    add("--separator", metavar="MARK", help="between a table's cells, such as ';' or tab (default: detected)")
    add("--decimal", metavar="MARK", help="a table's decimal mark, '.' or ',' (default: detected)")
    add("--encoding", metavar="NAME", help="of a text file, such as cp1252 (default: UTF-8, -16 or -32)")
    add("--header", metavar="LINE", type=int, help="the line of column names, 0 if none (default: detected)")
    add("--weights", metavar="COLUMN", help="a table's column with each row's weight")
    add("--offset", metavar="COLUMN", help="a table's column that is added to each row's score")
    add("--exposure", metavar="COLUMN", help="the same with the column's logarithm, for counts and costs")

    add = parser.add_argument_group("encoding a table").add_argument
    several: dict[str, Any] = {"metavar": "NAME", "action": "append", "default": []}
    add("--numeric", **several, help="a column in which whatever is no number counts as missing")
    if fitting:
        add("--categorical", **several, help="a column of numbers that are codes, such as a postcode")
        add(
            "--cross", metavar="A:B", action="append", default=[], help="add a column for each pair of levels"
        )
        add("--min-count", metavar="N", type=int, help="a column's levels in fewer rows share one column")
        add("--hash-bits", metavar="B", type=int, help="hash the levels into 2^B columns")


def read_options(args: argparse.Namespace) -> ReadOptions:
    given: dict[str, Any] = {
        field.name: getattr(args, field.name, field.default) for field in fields(ReadOptions)
    }
    given["index_base"] = {"0": 0, "1": 1}.get(args.index_base, args.index_base)
    given |= {name: tuple(given[name]) for name in ("drop", "categorical", "numeric", "cross")}
    given["separator"] = {"tab": "\t", "\\t": "\t", "space": " "}.get(args.separator, args.separator)
    return ReadOptions(**given)
