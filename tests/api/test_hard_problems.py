"""Degenerate and badly scaled problems, on one rank and on several."""

import warnings
from functools import partial

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
import torch
from inner_solvers import without_core

import hydra_torch as ht

A, Y = oracle.problem()
DENSE = A.toarray()
SETUPS = {
    "one rank": {},
    "three ranks": {"ranks": 3},
    "torch": {"kernels": "torch", "ranks": 2},
    "hydra": {"method": ht.Hydra()},
}


@pytest.fixture(params=SETUPS)
def solve(request):
    return partial(ht.solve, **SETUPS[request.param])


@pytest.mark.parametrize("penalty", [None, ht.L1(0.5), ht.L2(0.5)])
@pytest.mark.parametrize("standardize", [False, True])
def test_empty_and_constant_columns_get_zero(solve, penalty, standardize):
    wider = np.c_[DENSE[:, :4], np.zeros(60), np.full(60, 0.1)]
    options = {"penalty": penalty, "intercept": True, "standardize": standardize, "tol": 1e-9}
    result = solve(sp.csc_array(wider), Y, x0=np.ones(6), **options)
    assert result.x[4:].tolist() == [0, 0]
    np.testing.assert_allclose(result.x[:4], ht.solve(DENSE[:, :4], Y, **options).x, atol=1e-4)


@pytest.mark.parametrize("penalty", [None, ht.L1(1.0), ht.L2(1.0)])
@pytest.mark.parametrize("level", [0.0, 3.0, 0.1])
def test_a_constant_target_needs_no_coefficient(solve, penalty, level):
    result = solve(A, np.full(60, level), penalty=penalty, intercept=bool(level))
    assert result.converged
    assert not result.x.any()
    assert result.intercept == pytest.approx(level)


def test_an_optimum_of_zero_is_recognised(solve):
    truth = np.linspace(-1, 1, 12)
    result = solve(A, A @ truth, penalty=ht.Box(-2, 2))
    assert result.converged
    np.testing.assert_allclose(result.x, truth, atol=1e-6)


@pytest.mark.parametrize("loss", ["square", "logistic", "squared_hinge"])
@pytest.mark.parametrize("intercept", [False, True])
def test_lambda_max_is_where_the_model_empties(loss, intercept, tmp_path):
    y = Y if loss == "square" else Y > 1
    problem = {"loss": loss, "intercept": intercept, "sample_weight": np.arange(60) % 3}
    largest = ht.lambda_max(A, y, **problem)
    assert ht.solve(A, y, penalty=ht.L1(0.99 * largest), **problem).nonzeros == 1
    assert ht.solve(A, y, penalty=ht.L1(largest), tol=1e-12, **problem).nonzeros == 0
    empty = ht.solve(A, y, penalty=ht.L1(10 * largest), **problem)
    empty.model.save(tmp_path / "empty")
    np.testing.assert_array_equal(
        ht.load(tmp_path / "empty").decision_function(A), np.full(60, empty.intercept)
    )


@pytest.mark.parametrize("labels", [(0, 1), (2, 4), ("ham", "spam"), (False, True), (-0.5, 0.25)])
def test_predictions_are_in_the_users_labels(labels, tmp_path):
    y = [labels[int(value > 0)] for value in Y]
    options = {"loss": "logistic", "penalty": ht.L2(1.0), "ranks": 2}
    ht.solve(A, y, **options).model.save(tmp_path / "model")
    signed = ht.solve(A, np.sign(Y), **options)
    predictions = ht.load(tmp_path / "model").predict(A).tolist()
    assert predictions == [labels[int(score > 0)] for score in A @ signed.x.numpy()]
    assert type(predictions[0]) is type(labels[0])


def test_whole_weights_repeat_or_drop_rows(solve):
    w = np.tile([2, 0, 1, 3], 15)
    options = {"penalty": ht.L1(1.0), "intercept": True, "standardize": True, "tol": 1e-10}
    weighted = solve(A, Y, sample_weight=w, **options)
    repeated = ht.solve(DENSE.repeat(w, 0), Y.repeat(w), **options)
    np.testing.assert_allclose(weighted.x, repeated.x, atol=1e-6)
    assert weighted.intercept == pytest.approx(repeated.intercept, abs=1e-6)


@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("offset", [0.0, 1e9])
def test_large_means(solve, form, offset):
    x = np.arange(20.0)[:, None]
    result = solve(form(x + offset), 100 + x, intercept=True, tol=1e-9)
    assert result.x.item() == pytest.approx(1, abs=1e-7)
    np.testing.assert_allclose(result.model.predict(x + offset), 100 + x[:, 0], atol=1e-5)


@pytest.mark.parametrize(("l1", "l2"), [(0.0, 1.0), (0.0, 0.0), (np.arange(12.0), 0.0), (1.0, 1e-12)])
def test_partly_penalised_problems(solve, l1, l2):
    result = solve(A, Y, penalty=ht.L1(l1) + ht.L2(l2), intercept=True)
    oracle.assert_optimal(result, oracle.optimum(A, Y, "square", l1, l2, intercept=True)[0])
    assert (result.gap is None) == (not l2)


@pytest.mark.parametrize("ranks", [1, 2])
def test_huge_margins(ranks):
    solve = partial(ht.solve, np.array([[-1000.0], [1000.0]]), [0, 1], loss="logistic", ranks=ranks)
    result = solve(penalty=ht.L2(1e-8))
    x = result.x.item()
    assert result.converged
    assert 2000 / (1 + np.exp(1000 * x)) == pytest.approx(1e-8 * x, rel=0.01)
    with pytest.warns(ht.ConvergenceWarning, match="separable"):
        assert not solve().converged


def test_column_scales_that_differ_by_a_million(solve):
    scales = np.geomspace(1e-3, 1e3, 12)
    result = solve(DENSE * scales, Y, penalty=ht.L1(scales), intercept=True)
    oracle.assert_optimal(result, oracle.optimum(A, Y, "square", l1=1.0, intercept=True)[0])


def test_a_column_too_small_to_square_is_refused():
    with pytest.raises(ht.InputError, match="column 1 is too small"):
        ht.solve(DENSE[:, :2] * [1, 1e-170], Y)


@pytest.mark.parametrize("loss", ["square", "hinge"])
def test_a_nearly_constant_float32_column_standardised(solve, loss):
    column = (57.3 + 1e-4 * np.sign(Y)).astype(np.float32)
    matrix, y = np.c_[column, DENSE[:, :3]].astype(np.float32), np.sign(Y + DENSE[:, 0])
    result = solve(matrix, y, loss=loss, penalty=ht.L2(5.0), intercept=True, standardize=True)
    exact = matrix.astype(float)
    standard = (exact - exact.mean(0)) / exact.std(0)
    oracle.assert_optimal(result, oracle.optimum(standard, y, loss, l2=5.0, intercept=True)[0])
    fitted = oracle.objective(exact, y, result.x, result.intercept, loss, l2=5.0 * exact.var(0))
    assert fitted == pytest.approx(result.objective, 1e-8)


@pytest.mark.parametrize("loss", ["square", "logistic"])
@pytest.mark.parametrize("sorted_rows", [False, True])
def test_a_tall_matrix_whose_model_comes_from_a_sample(loss, sorted_rows):
    """With sorted rows the sample misses what only the later rows show."""
    rng = np.random.default_rng(0)
    tall = rng.standard_normal((25_000, 64)).astype(np.float32).cumsum(axis=1)
    if sorted_rows:
        seen = np.arange(25_000) % 1536 < 512
        tall[seen, 1], tall[seen, 2] = tall[seen, 0], 0
    y = tall[:, 1] - tall[:, 0] + tall[:, 2] / 3 + rng.standard_normal(25_000)
    y = y if loss == "square" else np.sign(y)
    result = ht.solve(tall, y, loss=loss, penalty=ht.L2(1.0), intercept=True, tol=1e-13)
    z = tall @ result.x.numpy() + result.intercept
    derivatives = z - y if loss == "square" else -y / (1 + np.exp(y * z))
    assert abs(tall.T @ derivatives + result.x.numpy()).max() < 1e-4
    assert abs(derivatives.sum()) < 1e-6


@pytest.mark.parametrize("loss", ["square", "logistic", "squared_hinge"])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("ranks", [1, 3])
def test_wide_ridge_problems_go_to_the_dual(monkeypatch, loss, intercept, ranks):
    without_core(monkeypatch)  # which takes those that are as small as this
    wide, y = oracle.problem(n=30, d=80, density=0.05, labels=True)
    w, l2 = np.arange(30) % 3, np.linspace(1, 3, 80)
    options = {"intercept": intercept, "sample_weight": w, "ranks": ranks, "partition": "balanced"}
    result = ht.solve(wide, y, loss=loss, penalty=ht.L2(l2), **options)
    assert result.details["orientation"] == "dual"
    oracle.assert_optimal(result, oracle.optimum(wide, y, loss, l2=l2, w=w, intercept=intercept)[0])
    fitted = oracle.objective(wide, y, result.x, result.intercept, loss, l2=l2, w=w)
    assert fitted == pytest.approx(result.objective, 1e-10)


@pytest.mark.parametrize("options", [{"threads": 2}, {"kernels": "torch", "threads": 2}, {"ranks": 2}])
def test_a_wide_sparse_lasso_meets_its_optimality_conditions(options):
    """Large enough for screening, threads and batches, which small problems never reach."""
    rng = np.random.default_rng(0)
    lengths = np.minimum(1 + rng.zipf(1.6, 30_000), 400)
    columns = np.repeat(np.arange(30_000), lengths)
    wide = sp.csc_array((rng.random(len(columns)), (rng.integers(2000, size=len(columns)), columns)))
    y = wide[:, :500] @ rng.standard_normal(500) + rng.standard_normal(2000)
    w = rng.integers(0, 5, 2000)
    l1 = ht.lambda_max(wide, y, intercept=True, sample_weight=w) / 30
    solve = partial(
        ht.solve, wide, y, penalty=ht.L1(l1), intercept=True, sample_weight=w, tol=1e-8, **options
    )
    result = solve()
    x = result.x.numpy()
    g = wide.T @ (w * (wide @ x + result.intercept - y))
    assert result.nonzeros > 100
    assert abs(g).max() <= l1 * (1 + 1e-6)
    np.testing.assert_allclose(g[x != 0], -l1 * np.sign(x[x != 0]), rtol=1e-4)
    assert torch.equal(solve().x, result.x)


@pytest.mark.parametrize("options", [{}, {"kernels": "torch"}, {"ranks": 2, "max_rounds": 20_000}], ids=str)
def test_no_penalty_on_nearly_dependent_columns_is_right_or_says_so(options):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(200, 8))
    y = A.sum(axis=1) + rng.normal(size=200)
    A = A * np.logspace(-2, 3, 8) + 100
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = ht.solve(A, y, **options)
    assert result.converged or ("ranks" in options and caught)
    if result.converged:
        assert result.objective == pytest.approx(np.linalg.lstsq(A, y)[1][0] / 2, 1e-6)
    assert "not certified" in result.summary()


def test_no_penalty_on_dependent_columns_gives_modest_coefficients():
    rng = np.random.default_rng(0)
    kinds, slope = np.eye(3)[rng.integers(3, size=100)], rng.normal(size=(100, 1))
    A, y = np.hstack([kinds, slope, slope]), kinds @ [1.0, 2, 3] + 2 * slope[:, 0] + rng.normal(size=100)
    result = ht.solve(A, y, intercept=True)
    assert result.objective == pytest.approx(np.sum((A @ np.linalg.lstsq(A, y)[0] - y) ** 2) / 2, 1e-9)
    assert result.x.abs().max() < 3


def test_groups_given_as_lists_of_columns_are_refused():
    with pytest.raises(ht.InputError, match="for each column"):
        ht.GroupL1(1, [[0, 1], [2]])
