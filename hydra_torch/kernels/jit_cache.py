"""Numba's disk cache, made safe for many nodes that share it.

Numba numbers a function's compiled forms 1, 2, 3 in an index. Two nodes that compile different forms at
once take the same number, and the index then points one signature, or one kind of processor, at the
other's code. No lock can be trusted across nodes. So here a file is named for what it holds, and the
worst that a race can do is to drop a line of the index, which costs one more compilation.
"""

import hashlib
import os
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any


def make_shareable(compiled: Any, in_turn: bool) -> None:
    """`compiled` is a function from `numba.njit(cache=True)`. `in_turn` makes it wait for other processes."""
    folder = compiled.__module__.rpartition(".")[0].rpartition(".")[2]
    with suppress(AttributeError):  # another Numba, with other insides, keeps its own ways
        compiled._cache._cache_file = _SharedFiles(compiled._cache._cache_file, folder)
    compile_unlocked = compiled.compile

    def compile_in_turn(signature: Any) -> Any:
        with _turn(compiled.stats.cache_path) if in_turn else nullcontext():
            try:
                return compile_unlocked(signature)
            except OSError:  # the cache could not be written, but the code is compiled and now found
                return compile_unlocked(signature)

    compiled.compile = compile_in_turn


def holds_code(compiled: Any) -> bool:
    with suppress(Exception):
        return bool(compiled._cache._cache_file._load_index())
    return True


class _SharedFiles:
    """Stands in for Numba's `IndexDataCacheFile`. A file that cannot be read counts as missing."""

    def __init__(self, files: Any, folder: str) -> None:
        with suppress(OSError):  # only someone who edits that file would miss this
            files._source_stamp = files._source_stamp, _helpers_stamp(folder)
        self._folder, self._base = Path(files._cache_path), files._index_name.removesuffix(".nbi")
        self._edition = _tag(files._source_stamp, files._version)
        self._load, self._load_index, self.flush = files.load, files._load_index, files.flush
        self._save_data, self._save_index = files._save_data, files._save_index

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # replaced under us on NFS, or left empty by a node that lost power
            return self._load(key)
        return None

    def save(self, key: Any, data: Any) -> None:
        name, index = f"{self._base}.{self._edition}-{_tag(key)}.nbc", {}
        self._save_data(name, data)
        with suppress(Exception):
            index = self._load_index()
        self._save_index(index | {key: name})
        for file in self._folder.glob(f"{self._base}.*-*.nbc"):
            if f".{self._edition}-" not in file.name:  # compiled from source that has changed since
                file.unlink(missing_ok=True)


def _tag(*facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


@cache
def _helpers_stamp(folder: str) -> int:
    """Of the other files whose code or structs a function in this folder may hold."""
    kernels = Path(__file__).parent
    files = [kernels / "helpers.py"]
    if folder == "newton":
        files = [kernels / "native.py", *sorted((kernels / folder).glob("*.py"))]
    return zlib.crc32(b"".join(file.read_bytes() for file in files))


@contextmanager
def _turn(folder: str) -> Iterator[None]:
    """Let one of a node's ranks compile, and the others load its work. This only saves time."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):  # a file system without locks
                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
