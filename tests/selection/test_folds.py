"""Cross-validation of least squares, against fits of each fold's own rows."""

import threading

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from inner_solvers import without_core
from sklearn import linear_model
from sklearn.model_selection import TimeSeriesSplit

import hydra_torch as ht
from hydra_torch import estimators
from hydra_torch.fit.fitting import Fit
from hydra_torch.problem.family import Family

rng = np.random.default_rng(0)
X = rng.normal(size=(90, 7)) * [1, 1, 30, 0.1, 1, 1, 1] + [0, 0, 1e4, 0, 0, 0, 0]
X[:, 5], X[:, 6] = 0.1, X[:, 0] + 0.05 * X[:, 6]
Y = X[:, :2] @ [3.0, -2.0] + rng.normal(size=90) + 500
WEIGHTS, OFFSET, NUMBERS = rng.integers(0, 4, 90).astype(float), rng.normal(size=90), np.arange(90) % 3
STRENGTHS = np.array([300.0, 20.0, 0.5])


@pytest.mark.parametrize(
    ("family", "A", "settings"),
    [
        (Family(ht.L1(1)), X, {}),
        (Family(ht.L1(np.arange(1, 8)), ht.L2(2) + ht.Box(0)), sp.csr_array(X), {"offset": OFFSET}),
        (Family(ht.L1(1) + ht.L2(1)), sp.csc_array(X), {"standardize": True}),
        (Family(ht.ColumnL1(2) + ht.L2(1)), X, {}),
        (Family(ht.L2(1)), X[:, :2].astype(np.float32), {"intercept": False}),
        (Family(ht.L1(1)), X, {"ranks": 2}),
        (Family(ht.L1(1), ht.Box(-1, 1)), X, {}),
        (Family(ht.L1(np.arange(7))), X, {}),
        (Family(ht.GroupL1(1, np.arange(7) // 2)), X, {}),
    ],
)
def test_errors_are_those_of_separate_fits(family, A, settings):
    settings = {"intercept": True, "tol": 1e-8} | settings
    grid = {"penalty": family.shape, "fixed": family.fixed, "strengths": STRENGTHS, "cv": NUMBERS}
    found = 2 * ht.path(A, Y, sample_weight=WEIGHTS, **grid, **settings).cv.losses
    offset = settings.pop("offset", np.zeros(90))
    for fold, point in np.ndindex(found.shape):
        train, y = fold != NUMBERS, Y - offset
        penalty = family.at(STRENGTHS[point], WEIGHTS[train].sum() / WEIGHTS.sum())
        fit = ht.solve(A[train], y[train], penalty=penalty, sample_weight=WEIGHTS[train], **settings)
        squares = (A @ fit.x.numpy() + fit.intercept - y) ** 2
        assert found[fold, point] == pytest.approx(np.average(squares, weights=WEIGHTS * ~train), rel=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_the_gap_bounds_the_true_error(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(10 + 10 * (seed % 3), 15)) + 2 * rng.normal(size=(10 + 10 * (seed % 3), 1))
    A[:, 1] = A[:, 0]
    y = A[:, :4].sum(1) + rng.normal(size=len(A))
    l1 = np.outer(np.geomspace(50, 0.05, 8), np.ones(15))
    l2, positive, values = l1 * (seed % 2), seed >= 4, {}
    penalty = ht.L1(1) + ht.L2(seed % 2) + ht.Box(0 if positive else None)
    for tol in (1e-1, 1e-8):
        fits = ht.path(A, y, penalty=penalty, strengths=l1[:, 0], tol=tol)
        path, gaps = fits.coefficients.toarray(), np.array([fit.gap / fit.objective for fit in fits])
        assert (gaps <= tol).all()
        values[tol] = ((path @ A.T - y) ** 2).sum(1) / 2 + (l1 * abs(path) + l2 * path**2 / 2).sum(1), gaps
    for point in range(8):
        weight = l1[point, 0] + l2[point, 0]
        peer = linear_model.ElasticNet(
            weight / len(A), l1_ratio=l1[point, 0] / weight, fit_intercept=False, positive=positive
        )
        x = peer.set_params(tol=1e-12, max_iter=10**6).fit(A, y).coef_
        best = ((A @ x - y) ** 2).sum() / 2 + l1[point] @ abs(x) + l2[point] @ x**2 / 2
        assert all(value[point] - best <= gaps[point] * value[point] for value, gaps in values.values())


@pytest.mark.parametrize("cv", [4, TimeSeriesSplit(2), [(np.arange(120) % 70, np.arange(60, 90))]])
def test_the_estimator_returns_to_python_only_for_its_last_model(cv, monkeypatch):
    runs, run = [], Fit.run
    monkeypatch.setattr(Fit, "run", lambda fit, **given: runs.append(1) or run(fit, **given))
    parameters = {"l1_ratio": [0.5, 1.0], "alphas": 12, "cv": cv}
    fitted = estimators.ElasticNetCV(**parameters).fit(X, Y, WEIGHTS)
    expected = linear_model.ElasticNetCV(**parameters, tol=1e-12, max_iter=10**6).fit(X, Y, WEIGHTS)
    assert len(runs) == 1
    np.testing.assert_allclose(fitted.mse_path_.squeeze(), expected.mse_path_, rtol=1e-4)
    np.testing.assert_allclose(fitted.coef_, expected.coef_, atol=1e-4)


def test_a_path_may_end_with_no_penalty():
    alphas = [1.0, 0.1, 0.0]
    mixed, solved = (estimators.LassoCV(alphas=alphas, cv=3, ranks=ranks).fit(X, Y) for ranks in (1, 2))
    np.testing.assert_allclose(mixed.mse_path_, solved.mse_path_, rtol=1e-4)


@pytest.mark.parametrize(
    ("A", "settings"),
    [
        (X, {"intercept": True, "sample_weight": WEIGHTS, "offset": OFFSET, "metric": "rmse"}),
        (ht.Shard(X[:, :2], columns=[4, 1]), {"penalty": ht.L1([1, 30])}),
        (pd.DataFrame({"x": X[:, 0], "level": np.array(list("abc"))[NUMBERS]}), {"standardize": True}),
    ],
)
def test_the_core_and_the_stepwise_solver_find_one_path(monkeypatch, A, settings):
    settings |= {"strengths": 4, "cv": 2, "tol": 1e-9}
    quick = ht.path(A, Y, **settings)
    without_core(monkeypatch)
    solved = ht.path(A, Y, **settings)
    assert "Newton" in quick[-1].details["inner_solvers"].keys() - solved[-1].details["inner_solvers"].keys()
    np.testing.assert_allclose(quick.cv.losses, solved.cv.losses, rtol=1e-4)
    np.testing.assert_allclose(quick.cv.scores, solved.cv.scores, rtol=1e-4)
    for ours, theirs in zip(quick, solved, strict=True):
        assert ours.objective - ours.gap <= theirs.objective <= ours.objective + theirs.gap + 1e-9
        assert (ours.nonzeros, ours.intercept) == (theirs.nonzeros, pytest.approx(theirs.intercept, rel=1e-4))
        np.testing.assert_allclose(ours.x, theirs.x, atol=1e-3)
        np.testing.assert_allclose(ours.model.x, theirs.model.x, atol=1e-3)


def test_a_small_fit_starts_no_thread(monkeypatch):
    started = []
    monkeypatch.setattr(threading.Thread, "start", started.append)
    assert estimators.LassoCV(threads=4).fit(X, Y).coef_.any()
    assert not started
