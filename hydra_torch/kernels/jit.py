"""Compiling with Numba, with a disk cache that ranks can share."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numba.extending
import numpy as np

from . import compiling as compiling
from .jit_cache import holds_code, make_shareable

F = TypeVar("F", bound=Callable[..., Any])

_REORDERING = {"reassoc", "contract", "nsz"}
_INLINED = {"error_model": "numpy", "forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile a serial loop that releases the GIL.

    The cache misses edits in other files, so a kernel may call only `helper`s from its own file
    and from helpers.py. See native.py for larger programs.
    """
    return _cached(function, fastmath=False)


def summing_kernel(function: F) -> F:
    """A `kernel` that may reorder its sums, and so use vector instructions."""
    return _cached(function, fastmath=_REORDERING)


def helper(function: F) -> F:
    """Compile a function that only kernels call."""
    return cast(F, numba.njit(function, fastmath=False, **_INLINED))


def summing_helper(function: F) -> F:
    """A `helper` that may reorder its sums, and so use vector instructions."""
    return cast(F, numba.njit(function, fastmath={"reassoc", "contract"}, **_INLINED))


def fusing_helper(function: F) -> F:
    """A `helper` that may fuse a product with a sum, but keeps their order in any caller."""
    return cast(F, numba.njit(function, fastmath={"contract"}, **_INLINED))


def compiled_for_c(
    function: Callable[..., Any], signature: Any, reorders: bool, in_turn: bool = True
) -> tuple[Any, int]:
    """The code, which must be kept, and its address."""
    wrappers = {"no_cpython_wrapper": True, "_nrt": False, "no_rewrites": True}
    compiled: Any = _cached(function, _REORDERING if reorders else {"contract"}, in_turn, **wrappers)
    compiled.compile(signature)
    code = compiled.overloads[signature.args]
    return compiled, code.library.get_pointer_to_function(code.fndesc.llvm_func_name)


def has_cache(function: Callable[..., Any]) -> bool:
    """Whether there is code for it on disk, or else no folder in which there could be."""
    compiled: Any = _cached(function, fastmath=False)
    return not compiled.stats.cache_path or holds_code(compiled)


def intrinsic(define: Callable[..., Any], plain: Callable[..., Any]) -> Any:
    """A helper written in LLVM's terms by `define`. With NUMBA_DISABLE_JIT=1, `plain` does its work."""
    return plain if numba.config.DISABLE_JIT else numba.extending.intrinsic(define)


def _cached(function: F, fastmath: bool | set[str], in_turn: bool = True, **more: bool) -> F:
    if numba.config.DISABLE_JIT:  # compiled arithmetic overflows in silence, and the hashes rely on that
        return np.errstate(all="ignore")(function)
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath, "no_cfunc_wrapper": True} | more
    try:
        compiled = numba.njit(function, cache=True, **options)
    except RuntimeError:  # no folder is writable
        return cast(F, numba.njit(function, **options))
    make_shareable(compiled, in_turn)
    return cast(F, compiled)
