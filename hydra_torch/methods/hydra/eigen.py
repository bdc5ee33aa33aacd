"""Largest eigenvalues of operators on vectors that span ranks, which SciPy's solvers cannot take."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...placement.base import Placement
from ...util.arrays import Array, to_numpy

Operator = Callable[[Tensor], Tensor]


def largest_eigenvalue(placement: Placement, apply: Operator, start: Tensor, tol: float) -> float:
    """Of a semi-definite operator, from below, by Lanczos."""

    def dot(a: Tensor, b: Tensor) -> float:
        return placement.sum_over_columns(a @ b)[0]

    norm = math.sqrt(dot(start, start))
    if not norm:
        return 0.0
    vector, previous, coupling = start / norm, torch.zeros_like(start), 0.0
    tridiagonal = np.zeros((201, 201))
    for k in range(len(tridiagonal) - 1):
        image = apply(vector) - coupling * previous
        tridiagonal[k, k] = dot(image, vector)
        image -= tridiagonal[k, k] * vector
        tridiagonal[k + 1, k] = coupling = math.sqrt(dot(image, image))
        values, vectors = np.linalg.eigh(tridiagonal[: k + 1, : k + 1])
        # A few steps in any case: a random start can look like an eigenvector of the bulk.
        settled = k >= 10 and coupling * abs(vectors[-1, -1]) <= tol * values[-1]
        # LAPACK may round differently on different machines, so the verdict is reduced too.
        if placement.anywhere(settled or coupling <= 1e-10 * values[-1]):
            break
        vector, previous = image / coupling, vector
    return placement.largest(values[-1])[0]


def largest_ratio(
    placement: Placement, above: Operator, below: Operator, start: Tensor, bound: float, steps: int
) -> float:
    """The maximum of x·above(x) / x·below(x), from below, by LOBPCG. It is known to be at most `bound`.

    `below` is never inverted, and may be singular where `above` is.
    """
    # Each vector of the basis comes with its two images. The first is the best so far.
    basis, direction, value = start.new_zeros((0, 3, len(start))), start, 0.0
    for _ in range(steps):
        basis = torch.cat([basis, torch.stack([direction, above(direction), below(direction)])[None]])
        grams = placement.add_up(torch.stack([basis[:, 0] @ basis[:, side].T for side in (1, 2)]))
        # An eigenvector's sign may differ between machines, so rank 0 speaks for all.
        value, *mixture = placement.sum_over_columns(*_best_mixture(*to_numpy(grams)) * (placement.rank == 0))
        # The new best vector, and the step that led to it.
        mixtures = start.new_tensor([mixture, [0.0, *mixture[1:]]])
        basis = torch.tensordot(mixtures, basis, 1)
        direction = basis[0, 1] - value * basis[0, 2]
        error, size = placement.sum_over_columns(direction @ direction, basis[0, 1] @ basis[0, 1])
        if error <= 1e-14 * size or value >= bound * (1 - 1e-8):
            break
    return value


def _best_mixture(above: Array, below: Array) -> Array:
    """The largest generalised eigenvalue of two small Gram matrices, followed by its vector."""
    sizes = np.diag(below)
    if not (sizes > 0).any():
        return np.zeros(1 + len(sizes))
    scale = np.where(sizes > 0, sizes, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(scale[:, None] * below * scale)
    kept = values > 1e-10
    frame = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    values, vectors = np.linalg.eigh(frame.T @ above @ frame)
    return np.append(values[-1], frame @ vectors[:, -1])
