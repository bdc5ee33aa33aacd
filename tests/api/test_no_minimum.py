"""A problem with no finite minimiser gets a warning that names the column, and no other problem does."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse as sp

import hydra_torch as ht

WAYS = ({}, {"ranks": 3, "split": "rows"}, {"ranks": 2, "split": "columns"}, {"kernels": "torch"})
LOSSES = {"logistic": "logistic", "softmax": "softmax", "poisson": "poisson", "tweedie": ht.Tweedie(1.5)}


def data(loss, height=80):
    """Column 2 marks a few rows, whose targets are all 0."""
    rng = np.random.default_rng(0)
    A = np.column_stack([rng.normal(size=(height, 2)), np.arange(height) < 6, rng.normal(size=height)])
    return A, rng.integers(2 if loss == "logistic" else 3, size=height) * (1 - A[:, 2])


def named(A, y, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = ht.solve(A, y, **settings)
    names = result.details.get("unbounded_columns")
    assert len(caught) == (names is not None) == (not result.converged)
    if caught:
        assert result.stop_reason == "separable"
        assert all(name in str(caught[0].message) for name in names[:5])
    return names


@pytest.mark.parametrize(("loss", "way"), [(loss, way) for loss in LOSSES for way in range(4)])
def test_a_column_that_alone_separates_some_rows(loss, way):
    A, y = data(loss)
    A = (np.asarray, sp.csr_array, sp.csc_array, np.asarray)[way](A)
    assert named(A, y, loss=LOSSES[loss], intercept=way != 2, **WAYS[way]) == ["x[2]"]


@pytest.mark.parametrize("loss", ["logistic", "softmax", "poisson"])
def test_what_holds_the_column_back(loss):
    A, y = data(loss)
    assert named(A, y, loss=loss, penalty=ht.L1([1, 1, 0, 1])) == ["x[2]"]
    assert named(A, y, loss=loss, penalty=ht.L1([0, 0, 1, 0])) is None
    assert named(A, y, loss=loss, penalty=ht.Box([-np.inf, -np.inf, -3, -np.inf], 3)) is None
    y[:2] = 1, y.max()
    assert named(A, y, loss=loss) is None
    assert named(A, y, loss=loss, sample_weight=np.arange(80) > 1) == ["x[2]"]


@pytest.mark.parametrize(("loss", "way"), [("poisson", 0), ("poisson", 1), ("logistic", 2), ("softmax", 0)])
def test_a_reference_level_that_has_no_column(loss, way):
    A, y = data(loss)
    levels = np.eye(2)[np.arange(80) % 2] * (1 - A[:, 2:3])
    found = named(np.column_stack([A[:, :2], levels]), y, loss=loss, intercept=True, **WAYS[way])
    assert found == ["x[2]", "x[3]"]


def test_a_level_of_a_table_goes_by_its_name():
    table = pd.DataFrame({"fuel": ["gas", "diesel", "steam"] * 4})
    assert named(table, [1, 2, 0, 0, 1, 0] * 2, loss="poisson", intercept=True) == ["fuel=steam"]


def test_no_claims_at_all():
    assert named(data("poisson")[0], np.zeros(80), loss="poisson", intercept=True, penalty=ht.L2(1)) == []


def test_one_far_row_is_no_separation():
    A, y = data("logistic")
    A[0, 0], y[0] = 1e7, 1
    y[1:] = A[1:, 0] + np.random.default_rng(1).logistic(size=79) > 0
    assert named(A[:, :2], y, loss="logistic", intercept=True) is None


@pytest.mark.parametrize("seed", range(24))
def test_against_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    A = rng.integers(-1, 3, (16, 4)) * (rng.random((16, 4)) < 0.5)
    y, counts = (np.arange(16) % 2 == 0) | (rng.random(16) < 0.2), seed % 2 == 1
    y = y & (np.arange(16) < 7) if counts else y
    rows = np.column_stack([A, np.ones(16)])
    gains = -rows[~y] if counts else rows * np.where(y, 1, -1)[:, None]
    still = {"A_eq": rows[y], "b_eq": np.zeros(y.sum())} if counts else {}
    best = scipy.optimize.linprog(-gains.sum(0), -gains, np.zeros(len(gains)), bounds=(-1, 1), **still)
    found = named(A, y.astype(float), loss="poisson" if counts else "logistic", intercept=True)
    assert (found is not None) == (best.fun < -1e-6)
