"""Moving between NumPy and torch without copying."""

import struct
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, SupportsFloat

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]
#: A number, which may still lie on a device.
Number = float | Tensor
_PLAIN = frozenset({bool, int, float, np.bool_, np.int64, np.float64})


def writable_view(array: Array) -> Array:
    """The same memory, marked writable. The caller must still never write to it.

    torch warns about read-only arrays, and Numba would compile every kernel again for them.
    """
    if array.flags.writeable:
        return array
    interface = dict(array.__array_interface__, data=(array.ctypes.data, False))
    return np.asarray(SimpleNamespace(__array_interface__=interface, keep_alive=array))


def to_tensor(array: Array, device: torch.device | None = None) -> Tensor:
    tensor = torch.from_numpy(writable_view(np.asarray(array, order="C")))
    return tensor if device is None else tensor.to(device, non_blocking=True)


def to_numpy(values: Any) -> Array:
    """A dense tensor on any device, or anything that NumPy accepts, as an array."""
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        if values.is_floating_point() and values.dtype not in (torch.float32, torch.float64):
            values = values.float()
        return values.numpy()  # type: ignore[no-any-return]
    return np.asarray(values)


def some(values: Array) -> bool:
    """`values.any()`, in a fifth of the time on the tiny arrays of a small fit."""
    return bool(np.count_nonzero(values) if values.ndim else values)


def distinct(values: Array) -> Array:
    """`np.unique` of a vector without NaN, in a third of the time."""
    ordered = np.sort(values, kind="stable" if values.itemsize < 4 else None)
    first = np.empty(len(values), bool)
    first[:1], first[1:] = True, ordered[1:] != ordered[:-1]
    return ordered[first]


def constant(value: float, length: int) -> Array:
    """A read-only vector that takes no memory."""
    return np.ndarray((length,), np.float64, struct.pack("d", value), 0, (0,))


def read(*numbers: SupportsFloat) -> list[float]:
    """As floats. All that lie on a device come in one transfer, as each makes the host wait."""
    if _PLAIN.issuperset(map(type, numbers)):
        return list(map(float, numbers))
    away = {k: number for k, number in enumerate(numbers) if isinstance(number, Tensor) and not number.is_cpu}
    if len(away) < 2:
        return list(map(float, numbers))
    found = torch.stack([number.double().reshape(()) for number in away.values()]).tolist()
    return [found.pop(0) if k in away else float(number) for k, number in enumerate(numbers)]


def as_vector_on(device: torch.device, *numbers: Number) -> Tensor:
    """In float64, with nothing read back from the device."""
    if device.type == "cpu":
        return to_tensor(np.array(read(*numbers)))
    return torch.stack(
        [n if isinstance(n, Tensor) else to_tensor(np.array(float(n)), device) for n in numbers]
    )


def pick(values: Tensor, index: Tensor) -> Tensor:
    """Index a vector. A 0-d tensor stands for a constant vector, and stays as it is."""
    return values.index_select(0, index) if values.ndim else values


def ranges(begins: Array, lengths: Array) -> Array:
    """The concatenation of arange(begin, begin + length) over all pairs."""
    ends = np.cumsum(lengths, dtype=np.int64)
    return np.repeat(begins - (ends - lengths), lengths) + np.arange(ends[-1] if len(ends) else 0)


def packed(*vectors: Array) -> Array:
    """Vectors of numbers, of any types and lengths, as the bytes of one message."""
    head = np.array([len(vectors), *(n for v in vectors for n in (ord(v.dtype.char), len(v)))], np.int64)
    pieces = [np.ascontiguousarray(vector).view(np.uint8) for vector in (head, *vectors)]
    return np.concatenate([part for piece in pieces for part in (piece, np.zeros(-len(piece) % 8, np.uint8))])


def unpacked(message: Array) -> list[Array]:
    message = message if message.ctypes.data % 8 == 0 else message.copy()
    count = int(message[:8].view(np.int64)[0])
    at, vectors = 8 + 16 * count, []
    for code, length in message[8:at].view(np.int64).reshape(count, 2).tolist():
        size = np.dtype(chr(code)).itemsize * length
        vectors.append(message[at : at + size].view(chr(code)))
        at += size + -size % 8
    return vectors


def spans(end: int, begin: int = 0, size: int = 2**16) -> Iterator[slice]:
    """A range in pieces, so that the temporaries of work on a large array stay small."""
    return (slice(at, min(at + size, end)) for at in range(begin, end, size))
