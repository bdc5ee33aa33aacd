"""The passes over rows and over columns that safe screening makes, compiled and in torch ops."""

import numpy as np
import torch
from torch import Tensor

from ..util.arrays import Array
from .jit import kernel


@kernel
def _distances(new: Array, old: Array, weights: Array) -> tuple[float, float]:
    total, largest, stride = 0.0, 0.0, np.uint64(len(weights) > 1)
    for j in range(np.uint64(len(new))):
        change = abs(new[j] - old[j])
        total, largest = total + weights[j * stride] * change * change, max(largest, change)
    return total, largest


@kernel
def _raise_bounds(bounds: Array, norms: Array, roots: Array, each: float, whole: float) -> None:
    for i in range(len(bounds)):
        bounds[i] += norms[i] * min(roots[i] * each, whole)


@kernel
def _mark(sizes: Array, l1: Array, x: Array, marks: Array) -> None:
    if len(l1) == 1:
        weight = l1[0]
        for i in range(len(sizes)):
            marks[i] = (sizes[i] > weight) | (x[i] != 0)
    else:
        for i in range(len(sizes)):
            marks[i] = (sizes[i] > l1[i]) | (x[i] != 0)


def distances(new: Tensor, old: Tensor, weights: Tensor, compiled: bool) -> tuple[float, float]:
    """The weighted sum of the squared differences, and the largest difference."""
    if compiled:
        return _distances(new.numpy(), old.numpy(), weights.numpy().reshape(-1))
    change = (new - old).abs_()
    total, largest = torch.stack(
        [(weights * change) @ change, change.max() if len(new) else new.sum()]
    ).tolist()
    return total, largest


def raise_bounds(
    bounds: Tensor, norms: Tensor, roots: Tensor, each: float, whole: float, compiled: bool
) -> None:
    """Add norms·min(roots·each, whole)."""
    if compiled:
        _raise_bounds(bounds.numpy(), norms.numpy(), roots.numpy(), each, whole)
    else:
        bounds.addcmul_(norms, roots.double().mul_(each).clamp_max_(whole))


def beyond(sizes: Tensor, l1: Tensor, x: Tensor) -> Tensor:
    """The coordinates that are nonzero, or whose size is above l1."""
    if x.device.type != "cpu":
        return ((sizes > l1) | (x != 0)).nonzero()[:, 0]
    marks = np.empty(len(x), bool)
    _mark(sizes.numpy(), l1.numpy().reshape(-1), x.numpy(), marks)
    return torch.from_numpy(np.flatnonzero(marks))
