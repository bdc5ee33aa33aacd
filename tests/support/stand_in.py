"""A device that stands in for a GPU. Its tensors compute on the CPU, but keep CUDA's rules.

It refuses operations that mix devices, counts transfers and the host's waits, and can run out of memory.
Importing this makes it the process's accelerator for good, so only a process of its own may do that.
"""

import math
import threading
import weakref
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_map

aten = torch.ops.aten
NAME = "standin"
#: The host must wait for these, to learn a value, the result's size, or whether they failed.
_WAITING = {aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select, aten.bincount}
_WAITING |= {aten._unique2, aten._linalg_eigh, aten._linalg_check_errors, aten.repeat_interleave}
#: These take their indices from the host too.
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
#: CUDA has these for floating point alone.
_PRODUCTS = {aten.dot, aten.mv, aten.mm, aten.addmv_, aten.addmm_}


@dataclass
class Meter:
    reads: int = 0
    #: In bytes.
    downloaded: int = 0
    uploaded: int = 0
    held: int = 0
    peak: int = 0
    capacity: float = math.inf

    def reset(self):
        self.reads, self.downloaded, self.uploaded, self.peak, self.capacity = 0, 0, 0, self.held, math.inf


meter, _lock, _counted = Meter(), threading.RLock(), weakref.WeakSet()


def _free(size):
    with _lock:
        meter.held -= size


def _claim(storage):
    with _lock:
        if storage in _counted:
            return
        if meter.held + storage.nbytes() > meter.capacity:
            raise torch.OutOfMemoryError(
                f"CUDA out of memory. Tried to allocate {storage.nbytes()} bytes. And a page of advice."
            )
        _counted.add(storage)
        meter.held += storage.nbytes()
        meter.peak = max(meter.peak, meter.held)
        weakref.finalize(storage, _free, storage.nbytes())


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner, device):
        layout = {}
        if inner.layout == torch.strided:
            _claim(inner.untyped_storage())
            layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset()}
        device = torch.device(NAME, device.index or 0)
        self = cls._make_wrapper_subclass(cls, inner.shape, dtype=inner.dtype, device=device, **layout)
        self.inner = inner
        return self

    def __repr__(self):
        return f"OnDevice({self.inner}, {self.device})"

    def new_tensor(self, data):
        return torch.tensor(data, dtype=self.dtype, device=self.device)

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _run(op, *args, **kwargs or {})


def _inner(value):
    if type(value) in (list, tuple):
        return [_inner(item) for item in value]
    return value.inner if isinstance(value, OnDevice) else value


def _transfer(source, target, size):
    if source.type != target.type:
        meter.reads += target.type == "cpu"
        meter.downloaded += size * (target.type == "cpu")
        meter.uploaded += size * (source.type == "cpu")


def _common_device(op, tensors):
    """A 0-d tensor on the host counts as a number, unless it is written to."""
    number = torch.Tag.pointwise in op.tags or op.overloadpacket in (aten.fill_, aten.masked_fill_)
    devices = {tensor.device for tensor in tensors if tensor.ndim or not (number and tensor.is_cpu)}
    if op.overloadpacket in _INDEXING:
        devices = {tensors[0].device} | {t.device for t in tensors if t.is_floating_point() and t.ndim}
        devices |= {tensor.device for tensor in tensors if not tensor.is_cpu}
    elif op._schema.is_mutable:
        devices.add(tensors[0 if op._schema.arguments[0].is_write else -1].device)
    if len(devices) > 1:
        raise RuntimeError(f"{op} expected all tensors on one device, but found {sorted(map(str, devices))}")
    return devices.pop()


def _run(op, *args, **kwargs):
    kind, flat = op.overloadpacket, (*args, *kwargs.values())
    tensors = [
        t for v in flat for t in (v if type(v) in (list, tuple) else [v]) if isinstance(t, torch.Tensor)
    ]
    if kind is aten.copy_:
        _transfer(args[1].device, args[0].device, args[0].nbytes)
        _inner(args[0]).copy_(_inner(args[1]))
        return args[0]
    device = kwargs.pop("device", None) or _common_device(op, tensors)
    if kind is aten._to_copy:
        _transfer(args[0].device, device, args[0].nbytes)
    if kind in _PRODUCTS and not args[0].is_floating_point():
        raise RuntimeError(f"{op} is not implemented for {args[0].dtype}")
    masks = kind in _INDEXING and any(index is not None and index.dtype == torch.bool for index in args[1])
    meter.reads += masks or (kind in _WAITING and "output_size" not in kwargs)
    result = op(*_inner(args), **{name: _inner(value) for name, value in kwargs.items()})
    if torch.Tag.inplace_view in op.tags:  # the wrapper must change its shape too
        with torch._C._DisableTorchDispatch():
            torch._C._set_meta_in_tls_dispatch_include(True)
            op(*args, **kwargs)
            torch._C._set_meta_in_tls_dispatch_include(False)
    if device.type == "cpu":
        return result
    given = {id(tensor.inner): tensor for tensor in tensors if isinstance(tensor, OnDevice)}

    def wrap(value):
        if not isinstance(value, torch.Tensor):
            return value
        return given[id(value)] if id(value) in given else OnDevice(value, device)

    return wrap(result) if isinstance(result, torch.Tensor) else tree_map(wrap, result)


def _sparse(make, starts, indices, values, *args, **kwargs):
    """It shares its three arrays."""
    parts = starts, indices, values
    if len({part.device for part in parts}) > 1:
        raise RuntimeError("a sparse tensor's arrays must lie on one device")
    if values.is_cpu:
        return make(*parts, *args, **kwargs)
    return OnDevice(make(*_inner(parts), *args, **kwargs), values.device)


class _Module(backend_registration._DummyBackendModule):
    """As `torch.cuda` is for CUDA. The current device is always 0."""

    def device_count(self):
        return 2

    def device(self, device):
        return nullcontext()

    def synchronize(self, device=None):
        pass

    def reset_peak_memory_stats(self, device=None):
        meter.peak = meter.held

    def memory_allocated(self, device=None):
        return meter.held

    def max_memory_allocated(self, device=None):
        return meter.peak


backend_registration._setup_privateuseone_for_python_backend(NAME, _Module())
_library = torch.library.Library("aten", "IMPL")
for _op in (
    *(aten.empty.memory_format, aten.empty_strided.default, aten._to_copy.default),
    *(aten.arange.default, aten.arange.start, aten.arange.start_step, aten.eye.default),
):
    _library.impl(_op, partial(_run, _op), "PrivateUse1")
torch.sparse_compressed_tensor = partial(_sparse, torch.sparse_compressed_tensor)
