"""Files and folders that have a path."""

import errno
import glob
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, Self

from .base import Location, draft_name


class Local(Location):
    """Unlike a URL, it can be given to whatever takes a path."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._text, self.path = os.fspath(path), Path(path)

    def __str__(self) -> str:
        return self._text

    def __fspath__(self) -> str:
        return self._text

    def __truediv__(self, name: str) -> Self:
        return type(self)(os.path.join(self._text, name))

    @property
    def name(self) -> str:
        return self.path.name

    @property
    def identity(self) -> str:
        return os.path.realpath(self)

    def exists(self) -> bool:
        return os.path.exists(self)

    def is_file(self) -> bool:
        return os.path.isfile(self)

    def is_dir(self) -> bool:
        return os.path.isdir(self)

    def _is_stream(self) -> bool:
        return self.exists() and not self.is_file()

    def size(self) -> int:
        return os.path.getsize(self._text)

    def iterdir(self) -> list[Self]:
        return [self / name for name in os.listdir(self._text)]

    @property
    def is_pattern(self) -> bool:
        return glob.has_magic(self._text)

    def matches(self) -> list[Self]:
        return [type(self)(match) for match in glob.glob(self._text)]

    def open(self) -> BinaryIO:
        return open(self._text, "rb")

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        with self.open() as file:
            if start:
                file.seek(start)
            return file.read(-1 if stop is None else max(stop - start, 0))

    def check_writable(self) -> None:
        path = self.path
        if path.is_dir():
            raise OSError(errno.EISDIR, "it is a folder", self._text)
        if not path.parent.is_dir():
            raise OSError(errno.ENOENT, f"the folder {path.parent} does not exist", self._text)
        if not os.access(path if self._is_stream() else path.parent, os.W_OK):
            raise OSError(errno.EACCES, "permission denied", self._text)

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        self.check_writable()
        if self._is_stream():  # a pipe or a device must be written to, not replaced
            yield self.path
            return
        final = self.path.resolve()
        draft = final.with_name(draft_name())
        try:
            yield draft
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
            draft.replace(final)
            Local(final.parent).sync()
        finally:
            draft.unlink(missing_ok=True)

    def make_folder(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except FileExistsError:
            # NFS may still hold that the name is missing. Opening the folder above makes it ask again.
            with suppress(OSError):
                os.scandir(self.path.parent).close()
            if not self.is_dir():
                raise OSError(errno.EEXIST, "it is a file", self._text) from None

    def unlink(self) -> None:
        self.path.unlink(missing_ok=True)

    def rmdir(self) -> None:
        self.path.rmdir()

    def sync(self) -> None:
        with suppress(OSError):
            descriptor = os.open(self._text, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
