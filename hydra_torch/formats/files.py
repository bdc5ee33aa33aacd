"""Finding the files behind a path, and opening each as unpacked bytes or as UTF-8 text."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, BinaryIO, cast

from ..errors import InputError, import_extra
from ..util.lazy import lazy
from ..util.storage import Local, Location, locate

HEAD_BYTES = 1 << 20
LONE_RETURN = re.compile(rb"\r[^\r\n]")

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_UNMARKED = {
    rb"([^\0]\0\0\0){2}": "utf-32-le",
    rb"(\0\0\0[^\0]){2}": "utf-32-be",
    rb"([^\0]\0){3}": "utf-16-le",
    rb"(\0[^\0]){3}": "utf-16-be",
}


class _Pieces(io.RawIOBase):
    """A stream over an iterator of byte strings."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self.pieces, self.rest = pieces, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self.rest:
            self.rest = memoryview(next(filter(None, self.pieces), b""))
        count = min(len(buffer), len(self.rest))
        buffer[:count], self.rest = self.rest[:count], self.rest[count:]
        return count


def stream_of(pieces: Iterator[bytes]) -> BinaryIO:
    return io.BufferedReader(_Pieces(pieces), 1 << 16)


def _unzstd(raw: BinaryIO) -> BinaryIO:
    # PyArrow reports a frame that is cut short, which the zstandard package's stream reader does not.
    stream = import_extra("pyarrow", "tables").CompressedInputStream(raw, "zstd")
    return stream_of(iter(lambda: stream.read(HEAD_BYTES), b""))


_UNPACKERS: dict[bytes, Callable[[BinaryIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": _unzstd,
}


class DataFile:
    """One file. Errors in reading it come out as an InputError that names it."""

    is_pipe = False

    def __init__(self, location: Location, size: int, encoding: str | None) -> None:
        self.location, self.name = location, str(location)
        self.size, self.stated_encoding = size, encoding

    def _open(self, peeking: bool) -> BinaryIO:
        return self.location.open()

    @contextmanager
    def errors_named(self) -> Iterator[None]:
        try:
            yield
        except UnicodeError as error:
            raise InputError(
                f"{self.name} is not valid {self.encoding} text: give its --encoding, such as cp1252"
            ) from error
        except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            if reason := getattr(error, "strerror", None):
                raise InputError(f"cannot read {self.name}: {reason}") from error
            raise InputError(f"{self.name} is cut short or damaged: {error}") from error

    @lazy
    def unpacker(self) -> Callable[[BinaryIO], Any] | None:
        with self.errors_named(), self._open(peeking=True) as raw:
            magic = raw.read(10)
        return next((unpack for pattern, unpack in _UNPACKERS.items() if re.match(pattern, magic)), None)

    @contextmanager
    def unpacked(self, peeking: bool = False) -> Iterator[BinaryIO]:
        with self.errors_named(), ExitStack() as stack:
            unpack = self.unpacker
            raw = stack.enter_context(self._open(peeking))
            yield stack.enter_context(unpack(raw)) if unpack else raw

    def head(self, count: int) -> bytes:
        with self.unpacked(peeking=True) as stream:
            return stream.read(count)

    @contextmanager
    def random_access(self) -> Iterator[BinaryIO]:
        """The unpacked bytes as a real file, which for a compressed one is a temporary copy."""
        with self.unpacked() as stream:
            if not self.unpacker:
                yield stream
                return
            with tempfile.TemporaryFile() as copy:
                shutil.copyfileobj(stream, copy)
                copy.seek(0)
                yield copy

    @lazy
    def encoding(self) -> str:
        head = self.head(8)
        marked = (name for mark, name in _MARKS.items() if head.startswith(mark))
        unmarked = (name for pattern, name in _UNMARKED.items() if re.match(pattern, head))
        return next(marked, None) or codecs.lookup(self.stated_encoding or next(unmarked, "utf-8")).name

    @lazy
    def _needs_decoding(self) -> bool:
        return self.encoding != "utf-8" or LONE_RETURN.search(self.head(1 << 16)) is not None

    @property
    def is_plain(self) -> bool:
        """Whether the text is the file's own bytes, so that a rank can seek to its range."""
        return not (self.is_pipe or self.unpacker or self._needs_decoding)

    @contextmanager
    def text(self, peeking: bool = False) -> Iterator[BinaryIO]:
        """The text as UTF-8, in lines that end in LF or CRLF. Invalid UTF-8 is left for the parser."""
        decode = self._needs_decoding
        with self.unpacked(peeking) as stream:
            if not decode:
                yield stream
                return
            errors = "surrogateescape" if self.encoding.startswith("utf-8") else "strict"
            with io.TextIOWrapper(stream, self.encoding, errors) as decoded:
                yield stream_of(iter(lambda: decoded.read(1 << 16).encode(errors=errors), b""))

    @property
    def text_head(self) -> bytes:
        with self.text(peeking=True) as stream:
            return stream.read(HEAD_BYTES)


class Pipe(DataFile):
    """Data that can be read once. What was peeked at is kept, and served again."""

    is_pipe = True

    def __init__(self, path: str, encoding: str | None, stack: ExitStack) -> None:
        super().__init__(locate(path), 0, encoding)
        self.path, self.name = path, "standard input" if path == "-" else path
        self.stack, self.peeked = stack, list[bytes]()

    @lazy
    def _stream(self) -> BinaryIO:
        if self.path == "-":
            return cast(BinaryIO, sys.stdin.buffer)
        return self.stack.enter_context(self.location.open())

    def _open(self, peeking: bool) -> BinaryIO:
        def pieces() -> Iterator[bytes]:
            yield from self.peeked
            while piece := self._stream.read(1 << 16):
                if peeking:
                    self.peeked.append(piece)
                yield piece

        return stream_of(pieces())

    def saved(self) -> DataFile:
        """A temporary copy, for data that cannot be read in one pass."""
        path = os.path.join(self.stack.enter_context(tempfile.TemporaryDirectory()), "pipe")
        with self.unpacked() as stream, open(path, "wb") as copy:
            shutil.copyfileobj(stream, copy)
        source = DataFile(Local(path), os.path.getsize(path), self.stated_encoding)
        source.name = self.name
        return source


def exists(path: str) -> bool:
    """A URL that does not answer counts, so that the attempt to read it gives the reason."""
    with suppress(OSError):
        return locate(path).exists()
    return "://" in path


def find_sources(path: str, encoding: str | None, stack: ExitStack) -> list[DataFile]:
    """A file, a pipe, or the part files of a folder or pattern in natural order. Empty files are left out."""
    if path == "-":
        return [Pipe(path, encoding, stack)]
    try:
        location = locate(path)
        if location.is_pattern and not location.exists():
            files = [part for match in location.matches() if _is_data(match) for part in _files_in(match)]
            if not files:
                raise InputError(f"no file matches {location}")
        elif (
            isinstance(location, Local)
            and location.exists()
            and not (location.is_file() or location.is_dir())
        ):
            return [Pipe(path, encoding, stack)]
        else:
            files = _files_in(location)
        sources = [DataFile(file, file.size(), encoding) for file in sorted(files, key=_natural)]
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from error
    return [source for source in sources if source.size]


def sample_checksum(sources: list[DataFile], samples: int = 256, size: int = 1 << 14) -> int:
    """Tells apart copies of the data, from evenly spaced samples. They cover up to 4 MiB completely."""
    stride = max(size, -(-sum(source.size for source in sources) // samples))
    checksum = at = 0
    for source in sources:
        if at < source.size and isinstance(source.location, Local):  # a server gives all ranks the same
            with source.errors_named(), source.location.open() as file:
                for place in range(at, source.size, stride):
                    file.seek(place)
                    checksum = zlib.crc32(file.read(size), checksum)
        at = 0 if stride == size else (at - source.size) % stride
    return checksum


def _is_data(file: Location) -> bool:
    return not (file.name.startswith(("_", ".")) or file.name.endswith(".crc"))


def _files_in(location: Location) -> list[Location]:
    if not location.is_dir():
        return [location]
    files = sorted(filter(_is_data, location.iterdir()), key=str)
    if inner := next((file for file in files if file.is_dir()), None):
        raise InputError(
            f"{location} holds the folder {inner}. To read the files in such folders, "
            f"give a pattern: '{location / '*' / '*'}'"
        )
    return files


def _natural(file: Location) -> tuple[list[Any], str]:
    """A sort key that puts part-2 before part-10."""
    return [int(run) if i % 2 else run for i, run in enumerate(re.split(r"([0-9]+)", str(file)))], str(file)
