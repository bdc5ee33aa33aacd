"""Compiling with Numba, with a disk cache that ranks can share."""

import os
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

_INLINED = {"error_model": "numpy", "forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile a serial loop that releases the GIL.

    The cache misses edits in other files, so a kernel may call only `helper`s from its own file
    and from helpers.py.
    """
    return _cached(function, fastmath=False)


def summing_kernel(function: F) -> F:
    """A `kernel` that may reorder its sums, and so use vector instructions."""
    return _cached(function, fastmath={"reassoc", "contract", "nsz"})


def helper(function: F) -> F:
    """Compile a function that only kernels call."""
    return cast(F, numba.njit(function, fastmath=False, **_INLINED))


def summing_helper(function: F) -> F:
    """A `helper` that may reorder its sums, and so use vector instructions."""
    return cast(F, numba.njit(function, fastmath={"reassoc", "contract"}, **_INLINED))


def _cached(function: F, fastmath: bool | set[str]) -> F:
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath, "no_cfunc_wrapper": True}
    try:
        compiled = numba.njit(function, cache=True, **options)
    except RuntimeError:  # no folder is writable
        return cast(F, numba.njit(function, **options))
    with suppress(AttributeError, OSError):  # only someone who edits that file would miss this
        index = compiled._cache._cache_file
        index._source_stamp = index._source_stamp, _helpers_stamp()
    compile_unlocked = compiled.compile

    def compile_locked(signature: Any) -> Any:
        with _locked(compiled.stats.cache_path):
            try:
                return compile_unlocked(signature)
            except OSError:  # the cache could not be written, but the code is compiled and now found
                return compile_unlocked(signature)

    compiled.compile = compile_locked
    return cast(F, compiled)


@cache
def _helpers_stamp() -> int:
    return zlib.crc32(Path(__file__).with_name("helpers.py").read_bytes())


@contextmanager
def _locked(folder: str) -> Iterator[None]:
    """Numba's cache has no lock, so two ranks could file different code under one name."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):  # a file system without locks
                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
