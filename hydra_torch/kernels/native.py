"""Compiled functions that call each other as C functions do, on structs and bare pointers.

Numba links a callee's code into each caller and optimises it again there, and passes an array as seven
values with a reference count. For a program of many functions that multiplies the time to compile. Here each
function is compiled once, for its annotations, and is cached by itself. A struct is one pointer, and so is a
vector, which has no length and no negative indices. With NUMBA_DISABLE_JIT=1 the same code runs on NumPy
arrays, with their bounds checks.
"""

import ctypes
import inspect
from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter
from typing import Any, ClassVar, Self, TypeVar, cast, get_args, get_origin

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, make_concrete_template
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)
from numpy.typing import NDArray

from .jit import compiled_for_c, has_cache, intrinsic

F = TypeVar("F", bound=Callable[..., Any])

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Int32s = NDArray[np.int32]

_VECTORS: dict[Any, Any] = {
    Floats: np.dtype(np.float64),
    Ints: np.dtype(np.int64),
    Int32s: np.dtype(np.int32),
}
_FLOAT = _VECTORS[Floats]
_SCALARS: dict[Any, Any] = {int: ctypes.c_int64, float: ctypes.c_double, None: None}
_NUMBA_SCALARS: dict[Any, Any] = {int: types.int64, float: types.float64, None: types.void}
#: Where a function would put its exception, if it could raise one.
_NO_EXCEPTION = ctypes.byref(ctypes.c_void_p())


class Struct:
    """A subclass's annotations are its fields: numbers, vectors, other structs and `c_function`s.

    Numbers start at 0. A flag is an int. The struct keeps what it points to alive.
    """

    _layouts: ClassVar[dict[str, dict[str, Any]]] = {}
    _memory_type: ClassVar[Any]
    #: By field: a block, and where in it the vector starts, and its length.
    _allocated: dict[str, tuple[Any, int, int]]

    def __init_subclass__(cls) -> None:
        layout = f"{cls.__module__}.{cls.__name__}"
        fields = Struct._layouts[layout] = inspect.get_annotations(cls)
        words = [(name, _SCALARS.get(kind, ctypes.c_void_p)) for name, kind in fields.items()]
        cls._memory_type = type(cls.__name__, (ctypes.Structure,), {"_fields_": words})
        for name, kind in fields.items():
            setattr(cls, name, _number(name) if kind in _SCALARS else _Pointer(name, _VECTORS.get(kind)))
            if _is_function(kind):
                lower_builtin((layout, name), types.VarArg(types.Any))(partial(_call_field, name))

    def __init__(self, **numbers: float) -> None:
        self._memory, self._allocated = self._memory_type(**numbers), {}
        #: By which ctypes passes it.
        self._as_parameter_ = ctypes.addressof(self._memory)

    def allocate(self, make: Callable[[int], Any], **lengths: int) -> Self:
        """Give these fields vectors, out of one block from `np.zeros` or `np.empty`."""
        block, memory, allocated, start = make(sum(lengths.values()) + 1), self._memory, self._allocated, 0
        address = ctypes.addressof(ctypes.c_char.from_buffer(block))
        for name, length in lengths.items():
            setattr(memory, name, address + 8 * start)
            allocated[name] = block, start, length
            start += length
        return self


def _is_function(annotation: Any) -> bool:
    return bool(get_origin(annotation) == Callable)


def _number(name: str) -> property:
    def store(struct: Struct, value: Any) -> None:
        setattr(struct._memory, name, int(value) if value is np.True_ or value is np.False_ else value)

    return property(attrgetter(f"_memory.{name}"), store)


class _Pointer:
    def __init__(self, name: str, dtype: Any) -> None:
        self.name, self.dtype = name, dtype

    def __get__(self, struct: Struct, kind: type) -> Any:
        """Python looks at few of the allocated vectors, so their arrays are made only then."""
        found = struct.__dict__.get(self.name)
        if found is None:
            block, start, length = struct._allocated[self.name]
            found = block[start : start + length]
            found = struct.__dict__[self.name] = found if self.dtype is _FLOAT else found.view(self.dtype)
        return found

    def __set__(self, struct: Struct, value: Any) -> None:
        if not numba.config.DISABLE_JIT:
            address = value._as_parameter_ if self.dtype is None else _address(value, self.dtype)
            setattr(struct._memory, self.name, address)
        struct.__dict__[self.name] = value


def _address(vector: Any, dtype: Any) -> int:
    assert vector.dtype == dtype
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(vector))
    except (TypeError, ValueError):  # it is empty or read-only, and this way is slower
        assert vector.flags.c_contiguous
        return int(vector.ctypes.data)


class _StructType(types.Type):  # type: ignore[misc]
    def __init__(self, layout: str) -> None:
        self.layout = layout
        super().__init__(f"struct {layout}")

    def field(self, name: str) -> tuple[int, Any]:
        """Its place, in words of eight bytes, and its type."""
        fields = Struct._layouts[self.layout]
        return list(fields).index(name), _numba_type(fields[name], self)


def _numba_type(annotation: Any, owner: _StructType | None = None) -> Any:
    """A name in quotes stands for `owner`, the struct that has the field."""
    if isinstance(annotation, str):
        return owner
    if _is_function(annotation):
        return types.voidptr
    if annotation in _VECTORS:
        return types.CPointer(numba.from_dtype(_VECTORS[annotation]))
    if annotation in _NUMBA_SCALARS:
        return _NUMBA_SCALARS[annotation]
    return _StructType(f"{annotation.__module__}.{annotation.__name__}")


def _signature(parameters: list[Any], result: Any, owner: _StructType | None = None) -> Any:
    return _numba_type(result)(*(_numba_type(parameter, owner) for parameter in parameters))


register_model(_StructType)(models.OpaqueModel)


@infer_getattr
class _StructFields(AttributeTemplate):  # type: ignore[misc]
    key = _StructType

    def generic_resolve(self, struct: _StructType, name: str) -> Any:
        annotation = Struct._layouts[struct.layout][name]
        if not _is_function(annotation):
            return struct.field(name)[1]
        parameters, result = get_args(annotation)
        signature = _signature(parameters, result, struct).replace(recvr=struct)
        return types.BoundFunction(make_concrete_template(name, (struct.layout, name), [signature]), struct)


def _field_pointer(context: Any, builder: Any, struct: _StructType, value: Any, name: str) -> tuple[Any, Any]:
    place, kind = struct.field(name)
    word = builder.gep(builder.bitcast(value, ir.IntType(64).as_pointer()), [cgutils.intp_t(place)])
    return builder.bitcast(word, context.get_value_type(kind).as_pointer()), kind


def _call(context: Any, builder: Any, find: Callable[[Any], Any], signature: Any, args: Any) -> Any:
    """In Numba's own convention, which spares each function a wrapper. `find` takes the callee's type."""
    result, kinds = signature.return_type, signature.args[len(signature.args) - len(args) :]
    callee = find(context.call_conv.get_function_type(result, kinds))
    return context.call_conv.call_function(builder, callee, result, kinds, args)[1]


def _call_field(name: str, context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The first argument is the struct that holds the function."""
    pointer = builder.load(_field_pointer(context, builder, signature.args[0], args[0], name)[0])
    return _call(
        context, builder, lambda kind: builder.bitcast(pointer, kind.as_pointer()), signature, args[1:]
    )


def _get_field(context: Any, builder: Any, struct: _StructType, value: Any, name: str) -> Any:
    return builder.load(_field_pointer(context, builder, struct, value, name)[0])


def _set_field(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    pointer, kind = _field_pointer(context, builder, signature.args[0], args[0], name)
    builder.store(context.cast(builder, args[1], signature.args[1], kind), pointer)


lower_getattr_generic(_StructType)(_get_field)
lower_setattr_generic(_StructType)(_set_field)


class _CFunction:
    """Compiled, or loaded from the cache, when it or a function that names it is first used."""

    def __init__(self, function: Callable[..., Any], reorders: bool) -> None:
        self._function, self._reorders = function, reorders
        *self._parameters, self._result = inspect.get_annotations(function).values()
        self._symbol = f"{function.__module__}.{function.__name__}"
        self._address = 0
        lower_builtin(self._symbol, types.VarArg(types.Any))(self._lower)

    @property
    def _signature(self) -> Any:
        return _signature(self._parameters, self._result)

    @property
    def _numba_type_(self) -> Any:
        return types.Function(make_concrete_template(self._symbol, self._symbol, [self._signature]))

    def _lower(self, context: Any, builder: Any, signature: Any, args: Any) -> Any:
        declare = partial(cgutils.get_or_insert_function, builder.module, name=self._symbol)
        return _call(context, builder, declare, signature, args)

    def _callees(self) -> list["_CFunction"]:
        named = map(self._function.__globals__.get, self._function.__code__.co_names)
        return [callee for callee in named if isinstance(callee, _CFunction)]

    @property
    def _as_parameter_(self) -> int:
        if not self._address:
            for callee in self._callees():
                llvmlite.binding.add_symbol(callee._symbol, callee._as_parameter_)
            self._code, address = compiled_for_c(self._function, self._signature, self._reorders)
            words = [_SCALARS.get(kind, ctypes.c_void_p) for kind in self._parameters]
            self._call = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, *words)(address)
            self._result_type = _SCALARS.get(self._result) or ctypes.c_void_p
            self._vectors = [
                (k, _VECTORS[kind]) for k, kind in enumerate(self._parameters) if kind in _VECTORS
            ]
            self._address = address
        return self._address

    def __call__(self, *arguments: Any) -> Any:
        """It releases the GIL."""
        _, given = self._as_parameter_, list(arguments)
        for place, dtype in self._vectors:
            given[place] = _address(given[place], dtype)
        result = self._result_type()
        self._call(ctypes.byref(result), _NO_EXCEPTION, *given)
        return result.value


def is_cached(function: Any) -> bool:
    return bool(numba.config.DISABLE_JIT) or has_cache(function._function)


def fill_cache_backwards(functions: Sequence[Any]) -> None:
    """Compile these and all that they call, in the opposite order to a process that uses them in turn.

    The two then meet half way. This process must never call them, since no callee has its true address.
    """
    order = dict[_CFunction, None]()

    def visit(function: _CFunction) -> None:
        for callee in function._callees():
            visit(callee)
        order[function] = None
        llvmlite.binding.add_symbol(function._symbol, 1)

    for function in functions:
        visit(function)
    for function in reversed(order):
        compiled_for_c(function._function, function._signature, function._reorders, in_turn=False)


def c_function(function: F) -> F:
    """It may call other such functions, and `helper`s from its own folder. It cannot raise or allocate."""
    return _uncompiled(function) if numba.config.DISABLE_JIT else cast(F, _CFunction(function, False))


def summing_c_function(function: F) -> F:
    """A `c_function` that may reorder its sums, and so use vector instructions."""
    return _uncompiled(function) if numba.config.DISABLE_JIT else cast(F, _CFunction(function, True))


def _uncompiled(function: F) -> F:
    return np.errstate(all="ignore")(function)


def _define_tail(_typing: Any, vector: Any, start: Any) -> tuple[Any, Any]:
    return vector(vector, types.int64), lambda context, builder, _, args: builder.gep(args[0], [args[1]])


#: vector[start:]
tail = intrinsic(_define_tail, lambda vector, start: vector[start:])
