"""Recognising a file's format by its content, and choosing its reader."""

import importlib
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from ..errors import InputError, redacted
from .blocks import Reader
from .files import DataFile, Pipe, find_sources
from .options import Like, ReadOptions

#: Imported when used, since some need an extra.
_READERS = {
    "LIBSVM": ("libsvm", "Libsvm"),
    "table": ("delimited", "Delimited"),
    "Parquet": ("parquet", "Parquet"),
    "Matrix Market": ("market", "MatrixMarket"),
    "NumPy": ("numpy_files", "NumpyFile"),
}
_BINARY = {b"PAR1\x15": "Parquet", b"\x93NUMPY": "NumPy", b"PK\x03\x04": "NumPy"}
_UNSUPPORTED = {
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded because it can run code",
    rb"\x89HDF|MATLAB \d": "an HDF5 or MATLAB file",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook",
    rb"ARROW1": "an Arrow or Feather file",
    rb'(?s).{5}\0\0\0\{"': "a safetensors file, such as a model",
    rb"(?s).{257}ustar": "a tar archive",
    rb'\s*(\[\s*)?\{\s*"': "JSON",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML",
    rb"version https://git-lfs": "a Git LFS pointer",
}
_FORMATS = "The formats are LIBSVM, CSV, TSV, Parquet, Matrix Market, .npz and .npy"
_FOR_TABLES = (
    "drop",
    "weights",
    "offset",
    "exposure",
    "categorical",
    "numeric",
    "cross",
    "hash_bits",
    "min_count",
)
_EXTENSION = re.compile(r"\.(?:([ct]sv)|svm|libsvm|svmlight)(\.(gz|bz2|xz|zst))?$", re.IGNORECASE)
_LABEL = re.compile(rb"[-+.\deE]+")
_PAIR = re.compile(rb"(qid|[-+]?\d+):[^:;]*")


@contextmanager
def open_reader(path: str, options: ReadOptions, like: Like | None, ranks: int = 1) -> Iterator[Reader]:
    with ExitStack() as stack:
        sources = usable_sources(path, options.encoding, stack, ranks)
        kind = format_of(sources[0], options)
        stated = {"--separator": options.separator, "--header": options.header} if kind != "table" else {}
        if kind not in ("table", "Parquet"):
            for name in _FOR_TABLES:
                stated[f"--{name.replace('_', '-')}"] = getattr(options, name) or None
            if like is not None and like.origin.coding is not None:
                raise InputError(f"the model encodes a table, but {sources[0].name} is a {kind} file")
        elif (
            isinstance(pipe := sources[0], Pipe) and like is None
        ):  # learning an encoding may take two passes
            sources = [pipe.saved()]
        if flag := next((flag for flag, value in stated.items() if value is not None), None):
            raise InputError(f"{flag} does not apply to {sources[0].name}, which is a {kind} file")
        yield reader_for(kind)(sources, options, like)


def usable_sources(path: str, encoding: str | None, stack: ExitStack, ranks: int = 1) -> list[DataFile]:
    """The files behind a path, from the first that has any content."""
    sources = find_sources(path, encoding, stack)
    if sources and isinstance(pipe := sources[0], Pipe):
        if ranks > 1:
            raise InputError(f"{pipe.name} is a pipe, which only one rank can read: save it to a file")
        if pipe.head(8).startswith(tuple(_BINARY)):
            return [pipe.saved()]
    for count, source in enumerate(sources):
        head = source.head(4096)
        if len(head) == 4096 or head.strip(b" \t\r\n\xef\xbb\xbf"):
            return sources[count:]
    raise InputError(f"{redacted(path)} is empty")


def reader_for(kind: str) -> type[Reader]:
    module, name = _READERS[kind]
    reader: type[Reader] = getattr(importlib.import_module(f".{module}", __package__), name)
    return reader


def format_of(source: DataFile, options: ReadOptions) -> str:
    head = source.head(512)
    if kind := next((kind for magic, kind in _BINARY.items() if head.startswith(magic)), None):
        return kind
    if head.startswith(b"PAR1") and b"\0" in head:
        return "Parquet"
    if what := next((what for pattern, what in _UNSUPPORTED.items() if re.match(pattern, head)), None):
        raise InputError(f"{source.name} is {what}. {_FORMATS}")
    text = source.text_head
    if b"\0" in text[:512] and re.match(rb"(?s)[^\n]*\0|.*[\x01-\x08\x0e-\x1a]", text[:512]):
        raise InputError(f"{source.name} is binary data of an unknown kind. {_FORMATS}")
    if re.match(rb"(?i)\s*%%?MatrixMarket", text):
        return "Matrix Market"
    if options.separator is not None or options.header is not None:
        return "table"
    return "LIBSVM" if _is_libsvm(source.name, text) else "table"


def _is_libsvm(name: str, text: bytes) -> bool:
    """A faulty LIBSVM file should count as one too, so that its fault is named."""
    lines = (line.partition(b"#")[0].split(None, 5)[:5] for line in text.split(b"\n", 1000)[:1000])
    rows = [tokens for tokens in lines if tokens and not (len(tokens) == 1 and _LABEL.fullmatch(tokens[0]))]
    if rows and len(rows[0]) > 1 and _LABEL.fullmatch(rows[0][0]) and all(map(_PAIR.fullmatch, rows[0][1:])):
        return True
    if extension := _EXTENSION.search(name):
        return not extension[1]
    if not rows or (len(rows[0]) > 1 and _LABEL.fullmatch(rows[0][0]) and rows[0][1].count(b":") == 1):
        return True
    with_pairs = [all(token.count(b":") == 1 for token in row[1:] or row) for row in rows]
    return 2 * sum(with_pairs) > len(rows) and (with_pairs[0] or len(rows[0]) > 1 or b"," not in rows[0][0])
