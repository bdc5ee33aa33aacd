"""What the inner solvers keep from step to step changes their speed, and not the answer."""

import numpy as np
import oracle
import pytest
import torch
from inner_solvers import prefer
from sklearn.linear_model import lasso_path

import hydra_torch as ht
from hydra_torch.methods.block.inner import gram, gram_store
from hydra_torch.methods.block.inner.recycling import Recycled


@pytest.fixture
def stores(monkeypatch):
    """Every Gram matrix that is begun."""
    made, real = [], gram.Gram._new_store
    prefer(monkeypatch, "Gram")
    monkeypatch.setattr(gram.Gram, "_new_store", lambda *given: made.append(real(*given)) or made[-1])
    return made


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_float32_gram_matrix_gives_a_float64_path(stores, ranks):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(200, 500)) + rng.normal(size=(200, 1))
    y = A[:, :100] @ rng.normal(size=100)
    path = ht.path(A, y, strengths=8, min_ratio=1e-3, tol=1e-10, ranks=ranks)
    best = lasso_path(A, y, alphas=path.strengths / 200, tol=1e-12, max_iter=100_000)[1].T
    assert any(isinstance(store, gram_store.DenseStore) and store.rough for store in stores)
    assert np.allclose([point.x.numpy() for point in path], best, atol=1e-4)


@pytest.mark.parametrize("intercept", [False, True])
def test_a_costly_gram_matrix_outlives_its_weights(stores, monkeypatch, intercept):
    monkeypatch.setattr(gram.Gram, "_rest_of_step", lambda self, size: 0.0)
    A, y = oracle.problem(n=300, d=40, density=0.3, labels=True)
    result = ht.solve(A, y, loss="logistic", penalty=ht.L1(0.5), intercept=intercept, tol=1e-10)
    oracle.assert_optimal(result, oracle.optimum(A, y, "logistic", l1=0.5, intercept=intercept)[0])
    assert len(stores) < result.details["inner_solvers"]["Gram"]


def test_recycled_directions_invert_the_hessian_and_stay_positive_definite():
    generator = torch.Generator().manual_seed(0)
    roots = torch.randn(2, 6, 6, dtype=torch.float64, generator=generator)
    hessians, identity = roots @ roots.mT, torch.eye(6, dtype=torch.float64)
    recycled = Recycled(identity[0], 12)
    for hessian in hessians:
        values, vectors = torch.linalg.eigh(hessian)
        for value, vector in zip(values.tolist(), vectors.T, strict=True):
            recycled.add(vector, hessian @ vector, value)
        recycled.begin(1 / hessian.diagonal())
        assert torch.allclose(torch.stack([recycled(line) for line in hessian]), identity, atol=1e-8)
