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
def _raise_bounds(
    bounds: Array, norms: Array, roots: Array, each: float, whole: float, l1: Array, x: Array, found: Array
) -> int:
    count, stride = np.uint64(0), np.uint64(len(l1) > 1)
    for i in range(np.uint64(len(bounds))):
        bounds[i] += norms[i] * min(roots[i] * each, whole)
        found[count] = i
        count += np.uint64((bounds[i] > l1[i * stride]) | (x[i] != 0))
    return count  # type: ignore[return-value]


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
    bounds: Tensor,
    norms: Tensor,
    roots: Tensor,
    each: float,
    whole: float,
    l1: Tensor,
    x: Tensor,
    compiled: bool,
) -> Tensor:
    """Add norms·min(roots·each, whole). Returns the columns that are nonzero, or whose bound is above l1."""
    if not compiled:
        bounds.addcmul_(norms, roots.double().mul_(each).clamp_max_(whole))
        return ((bounds > l1) | (x != 0)).nonzero()[:, 0]
    found = np.empty(len(x) + 1, np.int64)
    vectors = bounds.numpy(), norms.numpy(), roots.numpy()
    return torch.from_numpy(
        found[: _raise_bounds(*vectors, each, whole, l1.numpy().reshape(-1), x.numpy(), found)]
    )
