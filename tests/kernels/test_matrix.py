"""One suite for every storage and kernel set, against NumPy."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from hydra_torch.kernels import numba_matrix, torch_matrix, workers
from hydra_torch.kernels.backend import Backend
from hydra_torch.kernels.columns import Columns
from hydra_torch.kernels.contract import Quadratic
from hydra_torch.kernels.gram import dense_gram
from hydra_torch.kernels.rows import Rows
from hydra_torch.problem.terms import Elastic

RNG = np.random.default_rng(0)
#: Exact in float32. It has an empty row and an empty column.
VALUES = RNG.integers(-8, 9, (70, 9)) / 4 * (RNG.random((70, 9)) < 0.6)
VALUES[5], VALUES[:, 3] = 0, 0

STORAGES = {
    "sparse": (VALUES, lambda A: Columns.of(sp.csc_array(A))),
    "sparse float32": (VALUES, lambda A: Columns.of(sp.csc_array(A.astype("f4")))),
    "ones": (1.0 * (VALUES != 0), lambda A: Columns.of(sp.csc_array(A)).without_values()),
    "sparse rows": (VALUES, lambda A: Rows(Columns.of(sp.csr_array(A)))),
    "rows of ones": (1.0 * (VALUES != 0), lambda A: Rows(Columns.of(sp.csr_array(A)).without_values())),
    "dense rows": (VALUES, lambda A: Rows(Columns.dense(A))),
    "dense": (VALUES, lambda A: Columns.dense(A.T)),
    "dense float32": (VALUES, lambda A: Columns.dense(A.T.astype("f4"))),
}
KERNEL_SETS = {"numba": (True, 1), "numba on threads": (True, 3), "torch": (False, 1)}
PICKS = {"all": None, "some": [[7, 3, 0, 4]], "some of some": [[7, 3, 0, 4], [3, 0]], "none": [[]]}


@pytest.fixture(params=[(s, k, p) for s in STORAGES for k in KERNEL_SETS for p in PICKS], ids=" / ".join)
def pair(request, monkeypatch):
    """A `Matrix`, and the same as an array."""
    monkeypatch.setattr(workers, "_GRAIN", 8)
    monkeypatch.setattr(numba_matrix, "_STRIP_ENTRIES", 128)
    monkeypatch.setattr(torch_matrix, "_PIECE", 32)
    storage, kernels, picks = request.param
    (A, store), (compiled, threads) = STORAGES[storage], KERNEL_SETS[kernels]
    matrix = Backend(compiled, workers=workers.Workers(threads)).matrix(store(A))
    for pick in PICKS[picks] or ():
        matrix, A = matrix.take(np.array(pick, np.int64), reuse=len(pick) == 2), A[:, pick]
    return matrix, A


def vector(length, seed=1):
    return torch.from_numpy(np.random.default_rng(seed).random(length) + 0.1)


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)


def test_shape_and_entries(pair):
    matrix, A = pair
    stored = np.ones_like(A) if matrix.nnz == A.size else A != 0
    assert (matrix.height, matrix.width, matrix.nnz) == (*A.shape, stored.sum())
    close(matrix.lengths, stored.sum(0))
    close(matrix.row_counts(), stored.sum(1))
    close(matrix.scipy().toarray(), A)
    close(matrix.slab(slice(3, 41)), A.T[:, 3:41])
    assert set(np.flatnonzero(A.any(1))) <= set(matrix.touched_rows().tolist())


def test_products(pair):
    (matrix, A), u = pair, vector(70)
    h = vector(matrix.width)
    close(matrix.gradient(u), A.T @ u.numpy())
    close(matrix.product(h), A @ h.numpy())
    for weights in (vector(70, 2), torch.tensor(2.5, dtype=torch.float64)):
        w, out = np.broadcast_to(weights.numpy(), 70), u.clone()
        matrix.add(h, out, weights)
        close(out, u.numpy() + w * (A @ h.numpy()))
        close(matrix.squares(weights), w @ A**2)


@pytest.mark.parametrize("room", [0, 2**26], ids=["in place", "copied"])
def test_sums_over_rows(pair, room, monkeypatch):
    monkeypatch.setattr(numba_matrix, "_SMALL_COPY", room)
    (matrix, A), h = pair, vector(pair[0].width)
    close(matrix.row_squares(h), A**2 @ h.numpy())
    for weights in (vector(70, 2), torch.tensor(2.5, dtype=torch.float64)):
        w = np.broadcast_to(weights.numpy(), 70)
        gram = A.T * w @ A
        for rough in (False, True):
            close(matrix.hessian(weights, rough)(h), gram @ h.numpy())
        for first in range(0, matrix.width, 3):
            close(matrix.sparse_gram(weights, first).toarray(), np.tril(gram)[first:])
            packed = matrix.packed_gram(weights, first, np.float64)
            close(packed, gram[np.tril_indices(len(gram))][first * (first + 1) // 2 :])
            sums = dense_gram(matrix, weights, first, workers.Workers(2)).numpy()
            close(np.tril(sums[:-1, :-1], first), np.tril(gram)[first:])
            close(sums[:, -1], [*(w @ A)[first:], w.sum()])


def test_sweeps_reach_the_minimum_of_a_model(pair):
    (matrix, A), weights = pair, vector(70)
    origin, linear = vector(matrix.width, 2), vector(matrix.width, 3)
    term = Elastic(*torch.tensor([0.0, 2.0, -math.inf, math.inf], dtype=torch.float64), boxed=False)
    sweep = matrix.sweeper(Quadratic(origin, linear, weights, math.inf, term))
    x, u = origin.clone(), matrix.zeros(70)
    for _ in range(600):
        sweep(x, u, 1.0, False)
    hessian = A.T * weights.numpy() @ A + 2 * np.eye(matrix.width)
    step = np.linalg.solve(hessian, -(linear + 2 * origin).numpy())
    np.testing.assert_allclose(x - origin, step, atol=1e-9)
    np.testing.assert_allclose(u, weights.numpy() * (A @ step), atol=1e-8)


def test_the_gradient_of_a_very_tall_matrix():
    A = sp.random_array((numba_matrix._UNCACHED_ROWS + 1, 5), density=1e-4, format="csc", rng=0)
    u = np.sin(np.arange(A.shape[0]))
    assert np.allclose(Backend().matrix(Columns.of(A)).gradient(torch.from_numpy(u)), A.T @ u)
