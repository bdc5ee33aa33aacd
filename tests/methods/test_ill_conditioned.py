"""Small problems that passes cannot finish."""

import numpy as np
import pytest
import scipy.sparse as sp

import hydra_torch as ht
from hydra_torch.methods.newton import minimise_quadratic


@pytest.mark.parametrize("settings", [{}, {"ranks": 2, "split": "rows"}])
def test_a_wide_ridge_that_nearly_interpolates(settings):
    A = sp.random_array((200, 1500), density=0.4, rng=1)
    y = A @ np.sin(np.arange(1500)) + 50
    left, values, right = np.linalg.svd(A.toarray() - A.mean(axis=0), full_matrices=False)
    result = ht.solve(A, y, penalty=ht.L2(1e-6), intercept=True, tol=1e-8, max_rounds=5000, **settings)
    expected = right.T @ (values / (values**2 + 1e-6) * (left.T @ (y - y.mean())))
    np.testing.assert_allclose(result.x, expected, atol=1e-5)


@pytest.mark.parametrize("settings", [{}, {"ranks": 3, "split": "columns"}])
def test_a_lasso_on_powers(settings):
    t = np.linspace(0, 10, 50)
    A = t[:, None] ** np.arange(1, 8)
    result = ht.solve(A, np.sin(t), penalty=ht.L1(0.05), intercept=True, max_rounds=20_000, **settings)
    assert result.objective == pytest.approx(0.127224, abs=1e-6)


@pytest.mark.parametrize("shape", [(1, 2), (6, 20), (30, 6)])
def test_no_penalty_gives_the_least_norm(shape):
    rng = np.random.default_rng(0)
    A, y = rng.normal(size=shape) * rng.uniform(0.1, 10, shape[1]), rng.normal(size=shape[0])
    A[:, 1] = 2 * A[:, 0]
    np.testing.assert_allclose(ht.solve(A, y).x, np.linalg.pinv(A) @ y, atol=1e-10)


@pytest.mark.parametrize("l2", [1e-16, 1e-11])
def test_a_tiny_ridge_still_chooses_among_exact_fits(l2):
    rng = np.random.default_rng(0)
    A, y = rng.normal(size=(50, 100)), rng.normal(size=50) + 10
    expected = np.linalg.pinv(A - A.mean(axis=0), 1e-10) @ (y - y.mean())
    np.testing.assert_allclose(ht.solve(A, y, penalty=ht.L2(l2), intercept=True).x, expected, atol=1e-9)


def test_one_call_meets_the_conditions_for_an_optimum():
    for seed in range(300):
        rng = np.random.default_rng(seed)
        height, width = rng.integers(2, 14, 2)
        B = rng.normal(size=(height, width)) + rng.choice([0, 10]) * rng.normal(size=(height, 1))
        B[:, 0] = B[:, -1] * rng.choice([0, 1, -2])
        B *= 10 ** rng.uniform(-2, 2, width)
        l1, l2, lower, upper = (
            np.where(rng.random(width) < rng.choice([0, 0.5, 1]), values, otherwise)
            for values, otherwise in [
                (rng.random(width), 0.0),
                (10 ** rng.uniform(-6, 0), 0.0),
                (rng.choice([-1.0, 0.0, 0.1], width), -np.inf),
                (0.5, np.inf),
            ]
        )
        y, origin = rng.normal(size=height), np.clip(rng.normal(size=width) * (seed % 2), lower, upper)
        x = minimise_quadratic(B.T @ B, origin, B.T @ (B @ origin - y), np.array([l1, l2, lower, upper]))
        curvature = (B**2).sum(0) + l2 + 1e-9
        aim = curvature * x - B.T @ (B @ x - y) - l2 * x
        stepped = np.clip((aim - np.clip(aim, -l1, l1)) / curvature, lower, upper)
        assert np.abs((stepped - x) * np.sqrt(curvature)).max() < 1e-5, seed


@pytest.mark.parametrize(
    ("loss", "penalty", "settings"),
    [
        ("square", ht.L1(6e-15), {}),
        ("square", ht.L1(6e-15), {"ranks": 2, "split": "columns"}),
        ("square", ht.L2(1e-30), {}),
        ("logistic", ht.L1(1e-15), {}),
        ("softmax", ht.L1(1e-15), {}),
    ],
)
def test_a_penalty_below_rounding_error_converges(loss, penalty, settings):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(60, 8))
    y = A @ rng.normal(size=8) + 3 * rng.normal(size=60)
    problem = {"loss": loss, "intercept": True, "y": y if loss == "square" else y > 0}
    result = ht.solve(A, penalty=penalty, **problem, **settings)
    assert result.converged
    assert len(result.history) < 25
    assert result.objective == pytest.approx(ht.solve(A, tol=1e-10, **problem).objective, rel=1e-12)
