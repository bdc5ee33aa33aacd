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


def read_options(args: argparse.Namespace) -> ReadOptions:
    given: dict[str, Any] = {
        field.name: getattr(args, field.name, field.default) for field in fields(ReadOptions)
    }
    given["index_base"] = {"0": 0, "1": 1}.get(args.index_base, args.index_base)
    given |= {name: tuple(given[name]) for name in ("drop", "categorical", "numeric", "cross")}
    given["separator"] = {"tab": "\t", "\\t": "\t", "space": " "}.get(args.separator, args.separator)
    return ReadOptions(**given)
