"""Files and folders that have a URL, through fsspec."""

import errno
import glob
import io
import os
import posixpath
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, Self
from urllib.parse import quote, unquote

from ...errors import URL_LOGIN, InputError, MissingExtra, import_extra, redacted
from .base import Location, draft_name
from .ranges import RangeReader

#: They have no real folders and no rename, and show an object only once its upload is complete.
_OBJECT_STORES = frozenset({"s3", "gs", "gcs", "abfs", "az", "oss", "memory"})
#: What a file system may say of a file that changes with its content.
_VERSION_KEYS = ("size", "ETag", "etag", "generation", "mtime")
#: A request may take this many seconds, and one more for so many bytes. The clients' own retries are
#: nested, and would wait half an hour for a server that hangs.
_PATIENCE, _SLOWEST_RATE = 60.0, 100_000


class _Server:
    """The file system behind a URL, and what must never be shown of that URL."""

    def __init__(self, url: str) -> None:
        fsspec = import_extra("fsspec", "remote")
        self.shown, self._secrets = redacted(url), list[str]()
        options: dict[str, Any] = {"use_listings_cache": False}  # other ranks change the folders
        if login := URL_LOGIN.search(url):
            user, _, password = login[1].partition(":")
            self._secrets += [login[1], password, unquote(password), quote(password, safe="")]
            if url.startswith(("s3://", "s3a://")):  # s3fs would take the login for a part of the bucket
                options |= {"key": unquote(user), "secret": unquote(password)}
                self._secrets.append(user)
                url = url[: login.start()] + url[login.end() :]
        try:
            self.fs, self.start = fsspec.url_to_fs(url, **options)
        except ImportError as error:
            raise MissingExtra(
                f"cannot open {self.shown}: {error}. The 'remote' extra brings what s3:// and https:// need"
            ) from None
        except Exception as error:
            raise InputError(f"cannot open {self.shown}: {self.reason(error)}") from None
        protocols = {self.fs.protocol} if isinstance(self.fs.protocol, str) else set(self.fs.protocol)
        self.holds_objects, self.is_web = bool(protocols & _OBJECT_STORES), "http" in protocols
        # The web's client has a limit of its own, and may be sent a whole file for a range.
        waits = isinstance(self.fs, import_extra("fsspec.asyn", "remote").AsyncFileSystem)
        self._takes_deadline = waits and not self.is_web

    def deadline(self, size: int = 0) -> dict[str, float]:
        """The arguments that limit the time of a request that moves so many bytes."""
        return {"timeout": _PATIENCE + size / _SLOWEST_RATE} if self._takes_deadline else {}

    def reason(self, error: BaseException) -> str:
        if isinstance(error, FileNotFoundError) and not error.strerror:
            if error.__cause__ is None or not self.is_web:  # the web's client calls every failure this
                return os.strerror(errno.ENOENT)
            error = error.__cause__
        if isinstance(error, TimeoutError) and not str(error):
            return "the server did not answer in time"
        if isinstance(error, NotImplementedError):
            return "this kind of URL does not allow it"
        text = redacted(getattr(error, "strerror", None) or str(error) or type(error).__name__)
        for secret in filter(None, self._secrets):
            text = text.replace(secret, "***")
        return " ".join(text.split())

    def show(self, path: str) -> str:
        """A path on this file system, spelt as the URL was."""
        shown, start = self.shown.rstrip("/"), self.start.strip("/")
        if path == self.start:
            return self.shown
        if start and shown.endswith(start):
            return redacted(shown.removesuffix(start) + path.lstrip("/"))
        return redacted(self.fs.unstrip_protocol(path))


class Remote(Location):
    """What a listing said of a file is kept, which saves a request for each file."""

    def __init__(self, server: _Server, path: str, listed: dict[str, Any] | None = None) -> None:
        self._server, self._fs, self._path, self._listed = server, server.fs, path, listed

    @classmethod
    def at(cls, url: str) -> Self:
        server = _Server(url)
        return cls(server, server.start)

    def __str__(self) -> str:
        return self._server.show(self._path)

    def __truediv__(self, name: str) -> Self:
        return type(self)(self._server, posixpath.join(self._path, name))

    @contextmanager
    def _asking(self) -> Iterator[None]:
        """Each client library has errors of its own. They are not chained, since they may quote the URL."""
        try:
            yield
        except Exception as error:
            kinds: dict[type, int] = {FileNotFoundError: errno.ENOENT, PermissionError: errno.EACCES}
            raise OSError(kinds.get(type(error), errno.EIO), self._server.reason(error), str(self)) from None

    @property
    def _without_query(self) -> str:
        return self._path.partition("?")[0] if self._server.is_web else self._path

    @property
    def name(self) -> str:
        return posixpath.basename(self._without_query.rstrip("/"))

    @property
    def identity(self) -> str:
        return str(self._fs.unstrip_protocol(self._path))

    def _facts(self) -> dict[str, Any]:
        with self._asking():
            return self._listed or self._fs.info(self._path, **self._server.deadline())

    def _kind(self) -> str | None:
        """fsspec's own `exists` and `isdir` would take a server that is down for a missing file."""
        try:
            return str(self._facts()["type"])
        except FileNotFoundError:
            return None

    def exists(self) -> bool:
        return self._kind() is not None

    def is_file(self) -> bool:
        return self._kind() not in (None, "directory")

    def is_dir(self) -> bool:
        return self._kind() == "directory"

    def size(self) -> int:
        return self._size(self._facts())

    def _size(self, facts: dict[str, Any]) -> int:
        if facts["size"] is None:
            raise OSError(errno.EIO, "the server does not tell its size: download it first", str(self))
        return int(facts["size"])

    def _found(self, listing: list[dict[str, Any]]) -> list[Self]:
        """An object store may list a folder's own marker, and a web page's links come without sizes."""
        named = {facts["name"].rstrip("/"): facts for facts in listing}
        return [
            type(self)(self._server, path, None if facts.get("size") is None else facts)
            for path, facts in named.items()
            if path != self._path.rstrip("/")
        ]

    def iterdir(self) -> list[Self]:
        try:
            with self._asking():
                return self._found(self._fs.ls(self._path, detail=True))
        except FileNotFoundError:
            if self._server.holds_objects:
                return []
            raise

    @property
    def is_pattern(self) -> bool:
        return glob.has_magic(self._without_query)

    def matches(self) -> list[Self]:
        with self._asking():
            return self._found(list(self._fs.glob(self._path, detail=True).values()))

    def _fetch(self, start: int, stop: int) -> bytes:
        with self._asking():
            deadline = self._server.deadline(stop - start)
            return bytes(self._fs.cat_file(self._path, start=start, end=stop, **deadline))

    def _reader(self) -> RangeReader:
        facts = self._facts()
        if facts["type"] == "directory":
            raise OSError(errno.EISDIR, os.strerror(errno.EISDIR), str(self))

        def unchanged() -> bool:
            with self._asking():
                now = self._fs.info(self._path, **self._server.deadline())
            return all(facts[key] == now[key] for key in _VERSION_KEYS if key in facts and key in now)

        return RangeReader(str(self), self._size(facts), self._fetch, unchanged)

    def open(self) -> BinaryIO:
        return io.BufferedReader(self._reader())

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        with self._reader() as reader:
            return reader.range(start, reader.size if stop is None else stop)

    def check_writable(self) -> None:
        """Only a trial tells what a server allows."""
        if self.is_dir():
            raise OSError(errno.EISDIR, "it is a folder", str(self))
        trial = self._draft()
        with self._asking():
            self._fs.pipe_file(trial._path, b"", **self._server.deadline())
        with suppress(OSError):  # the right to write need not include that to delete
            trial.unlink()

    def _draft(self) -> Self:
        if self._server.is_web:
            raise OSError(errno.EROFS, "a web address can only be read", str(self))
        return type(self)(self._server, posixpath.join(posixpath.dirname(self._path), draft_name()))

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        draft, self._listed = self._draft(), None
        with tempfile.TemporaryDirectory(prefix="hydra_torch-") as scratch:
            local = Path(scratch, draft.name)
            yield local
            with self._asking():
                deadline = self._server.deadline(local.stat().st_size)
                if self._server.holds_objects:
                    self._fs.put_file(str(local), self._path, **deadline)
                    return
                try:
                    self._fs.put_file(str(local), draft._path, **deadline)
                    self._fs.mv(draft._path, self._path)
                except BaseException:
                    with suppress(OSError):
                        draft.unlink()
                    raise

    def make_folder(self) -> None:
        if self.is_file():
            raise OSError(errno.EEXIST, "it is a file", str(self))
        if not self._server.holds_objects:  # there it would make a bucket of a mistyped name
            with self._asking():
                self._fs.makedirs(self._path, exist_ok=True)

    def unlink(self) -> None:
        self._listed = None
        with suppress(FileNotFoundError), self._asking():
            self._fs.rm_file(self._path, **self._server.deadline())

    def rmdir(self) -> None:
        if not self._server.holds_objects:
            with self._asking():
                self._fs.rmdir(self._path)

    def sync(self) -> None:
        """That is the server's care."""
