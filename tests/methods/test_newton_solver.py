"""The Newton core's ways to start, to give up and to be stopped, against the stepwise solver."""

import signal

import numpy as np
import pytest
import scipy.sparse as sp
from inner_solvers import without_core

import hydra_torch as ht
from hydra_torch.methods.newton import NewtonSolver, costs, row_space, serving, solver, sums
from hydra_torch.selection import sufficient, validation


def problem(height, width, loss, seed=0):
    rng = np.random.default_rng(seed)
    A = (rng.normal(size=(height, width)) + rng.normal(size=(height, 1)) / 2) * rng.uniform(0.5, 2, width)
    z = A[:, :6] @ rng.normal(size=(6, 3)) + 2 * rng.normal(size=(height, 3))
    return A, {"square": z[:, 0], "outputs": z, "logistic": z[:, 0] > 0, "softmax": z.argmax(1)}[loss]


def agree(monkeypatch, A, y, loss, **settings):
    """The result, which must have the stepwise solver's optimum within the gap of each record."""
    settings |= {"loss": "square" if loss == "outputs" else loss, "intercept": True}
    found = ht.solve(A, y, **settings)
    without_core(monkeypatch)
    best = ht.solve(A, y, **settings | {"tol": 1e-10}).objective
    assert found.converged
    assert found.objective == pytest.approx(best, 1e-6)
    assert all(record.objective - record.gap <= best * (1 + 1e-12) for record in found.history)
    return found


def spy(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or function(*given))
    return calls


@pytest.mark.parametrize("loss", ["square", "outputs", "logistic", "softmax"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_wide_ridge_is_solved_in_the_span_of_its_rows(monkeypatch, loss, form):
    (A, y), calls = problem(30, 900, loss), spy(monkeypatch, row_space, "start")
    more = {"sample_weight": np.arange(30) % 3, "offset": A[:, 0], "standardize": form is np.asarray}
    found = agree(monkeypatch, form(A + 3), y, loss, penalty=ht.L2(np.linspace(1, 2, 900)), **more)
    assert len(calls) == len(found.history) == 1


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("loss", ["square", "logistic", "softmax"])
def test_an_easy_ridge_needs_no_hessian(monkeypatch, loss, ranks):
    monkeypatch.setattr(costs.Shape, "begins_diagonal", lambda *_: True)
    monkeypatch.setattr(solver, "_SLICE", 1e4)
    states = spy(monkeypatch, serving.Server, "run")
    A, y = problem(700, 600, loss)
    agree(monkeypatch, A + 1, y, loss, penalty=ht.L2(1e5), ranks=ranks, split="rows")
    assert len(states) > 3
    assert all(core.model.is_diagonal and not core.working.known for _, core, _ in states)


@pytest.mark.parametrize("loss", ["square", "logistic"])
@pytest.mark.parametrize("hidden", [False, True])
def test_a_tall_table_gives_a_sample_for_its_hessian_unless_that_misleads(monkeypatch, loss, hidden):
    (A, y), calls = problem(21_000, 70, loss), spy(monkeypatch, sums.CompiledSums, "hessian")
    if hidden:  # all of this column's weight is in a block that the sample skips
        A[:, 0] *= np.where(np.arange(len(A)) // 256 == 1, 1, 1e-3)
    agree(monkeypatch, A, y, loss, penalty=ht.L1(0.1), threads=1, ranks=2, split="rows")
    assert calls[0][-1] == 2
    assert calls[-1][-1] == 1 or not hidden


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_stepwise_solver_takes_over_a_path_that_outgrows_the_core(monkeypatch, ranks):
    A, y = problem(200, 200, "logistic")
    settings = {
        "loss": "logistic",
        "intercept": True,
        "strengths": 12,
        "min_ratio": 0.02,
        "ranks": ranks,
        "split": "rows",
    }
    whole = ht.path(A, y, **settings)
    monkeypatch.setattr(solver, "CAPACITY", 60)
    monkeypatch.setattr(costs, "CAPACITY", 60)
    cut = ht.path(A, y, **settings)
    assert "Newton" in cut[1].details["inner_solvers"].keys() - cut[-1].details["inner_solvers"].keys()
    assert [fit.objective for fit in cut] == pytest.approx([fit.objective for fit in whole], 1e-6)


@pytest.mark.parametrize("ranks", [1, 2])
def test_slices_change_no_answer(monkeypatch, ranks):
    A, y = problem(200, 30, "softmax")
    whole = ht.path(A, y, loss="softmax", strengths=15, ranks=ranks)
    monkeypatch.setattr(solver, "_SLICE", 1e3)
    sliced = ht.path(A, y, loss="softmax", strengths=15, ranks=ranks)
    assert (sliced.coefficients != whole.coefficients).nnz == 0
    for one, other in zip(sliced, whole, strict=True):
        assert [(record.round, record.gap) for record in one.history] == [
            (record.round, record.gap) for record in other.history
        ]


def test_ctrl_c_ends_a_path_after_one_slice(monkeypatch):
    monkeypatch.setattr(solver, "_SLICE", 1e4)
    run, slices = NewtonSolver._run, []
    monkeypatch.setattr(
        NewtonSolver, "_run", lambda own: [slices.append(run(own)), signal.raise_signal(signal.SIGINT)]
    )
    with pytest.raises(KeyboardInterrupt):
        ht.path(*problem(200, 30, "logistic"), loss="logistic")
    assert len(slices) == 1


def test_limits_hold_for_each_point_of_a_path():
    with pytest.warns(ht.ConvergenceWarning, match="max_rounds"):
        path = ht.path(*problem(200, 30, "logistic"), loss="logistic", strengths=5, max_rounds=3)
    assert max(fit.rounds for fit in path) == 3
    assert {fit.stop_reason for fit in path} == {"converged", "max_rounds"}


@pytest.mark.parametrize(
    ("loss", "settings"),
    [
        (
            "square",
            {"standardize": True, "sample_weight": np.arange(3000) % 4, "offset": np.arange(3000) % 5},
        ),
        ("square", {"metric": "r2", "intercept": False}),
        ("outputs", {"penalty": ht.ColumnL1(1), "metric": "rmse"}),
    ],
)
def test_a_condensed_table_gives_the_same_scores(monkeypatch, loss, settings):
    (A, y), folds = problem(3000, 9, loss), np.arange(3000) % 3
    A[:, 6], A[:, 7], A[:, 8] = 0.1, folds == 1, A[:, 0] + 1e3 * settings.get("intercept", True)
    settings, calls = (
        {"intercept": True, "strengths": 8, "cv": folds, "tol": 1e-9} | settings,
        spy(monkeypatch, sufficient, "_sigma_points"),
    )
    quick = ht.path(A, y, **settings).cv
    monkeypatch.setattr(validation, "condensed", lambda *given: given)
    assert len(calls) == 3
    np.testing.assert_allclose(quick.scores, ht.path(A, y, **settings).cv.scores, rtol=1e-6)


def test_a_table_is_not_condensed_where_rounding_would_hide_its_errors(monkeypatch):
    (A, y), calls = problem(3000, 9, "square"), spy(monkeypatch, sufficient, "_sigma_points")
    scores = ht.path(A, A[:, 0] + 1e-7 * y, strengths=[1e-9], cv=3).cv.scores
    assert not calls
    assert 1e-14 < scores.min() <= scores.max() < 1e-13


def test_a_negligible_ridge_gives_the_shortest_solution_however_costly_the_hessian(monkeypatch):
    monkeypatch.setattr(costs.Shape, "begins_diagonal", lambda *_: True)
    A = np.random.default_rng(0).normal(size=(2000, 300))
    A[:, 1], y = 3 * A[:, 0], A[:, 0] + np.sin(np.arange(2000))
    np.testing.assert_allclose(ht.solve(A, y, penalty=ht.L2(1e-14)).x, np.linalg.pinv(A) @ y, atol=1e-6)
