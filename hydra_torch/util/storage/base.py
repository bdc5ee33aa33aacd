"""What a path and a URL have in common."""

import re
import uuid
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from pathlib import Path
from typing import BinaryIO, Self

#: The name of a file until it is whole. Only a process that is killed leaves one behind.
DRAFT = re.compile(r"\.[0-9a-f]{32}\.part")


def draft_name() -> str:
    return f".{uuid.uuid4().hex}.part"


class Location(ABC):
    """A file or a folder. Its `str` holds no credential, so it is for showing and not for opening.

    Every failure is an `OSError` with a `strerror` and a `filename`. Two locations are equal if they
    are spelt alike, and name the same file if their `identity` is equal.
    """

    @abstractmethod
    def __str__(self) -> str: ...

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self)!r})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and str(other) == str(self)

    def __hash__(self) -> int:
        return hash(str(self))

    @abstractmethod
    def __truediv__(self, name: str) -> Self: ...

    @property
    @abstractmethod
    def name(self) -> str:
        """The last part, without a URL's query."""

    @property
    @abstractmethod
    def identity(self) -> str: ...

    @abstractmethod
    def exists(self) -> bool: ...

    @abstractmethod
    def is_file(self) -> bool:
        """False for a pipe or a device."""

    @abstractmethod
    def is_dir(self) -> bool:
        """In an object store, a folder exists while it holds something."""

    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def iterdir(self) -> list[Self]:
        """All that a folder holds, in no order."""

    @property
    @abstractmethod
    def is_pattern(self) -> bool: ...

    @abstractmethod
    def matches(self) -> list[Self]:
        """The files and folders that this names as a glob pattern, in no order."""

    @abstractmethod
    def open(self) -> BinaryIO:
        """For reading and seeking. Of a URL, only the ranges that are read are fetched, and a little more."""

    @abstractmethod
    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        """Exactly that range, or less where the file ends."""

    @abstractmethod
    def check_writable(self) -> None:
        """Fail if `replacing` would."""

    @abstractmethod
    def replacing(self) -> AbstractContextManager[Path]:
        """Yield a local path to write to. Readers see the old file until they see all of the new one."""

    @abstractmethod
    def make_folder(self) -> None:
        """With its parents. It may exist."""

    @abstractmethod
    def unlink(self) -> None:
        """Remove a file. It may be gone already."""

    @abstractmethod
    def rmdir(self) -> None:
        """Remove a folder that is empty."""

    @abstractmethod
    def sync(self) -> None:
        """Make the names in a folder survive a power cut, where the file system can."""
