import numpy as np
import pytest
import scipy.sparse as sp
import torch
from sklearn.linear_model import lasso_path

import hydra_torch as ht
from hydra_torch.comm import ThreadRanks

rng = np.random.default_rng(0)
A = rng.normal(size=(60, 12)) * (rng.random((60, 12)) < 0.4)
Y = A[:, :4] @ [3.0, -2.0, 1.0, 0.5] + 0.5 * rng.normal(size=60) + 1
LABELS = np.where(Y > 1, "yes", "no")
FOLDS = np.arange(60) % 7 % 3


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_default_path_is_scikit_learns(ranks):
    path = ht.path(sp.csr_array(A), Y, strengths=12, tol=1e-13, ranks=ranks)
    alphas, coefficients, _ = lasso_path(A, Y, alphas=path.strengths / 60, tol=1e-13)
    assert path.strengths[0] == pytest.approx(np.abs(A.T @ Y).max())
    assert alphas[-1] / alphas[0] == pytest.approx(1e-3)
    np.testing.assert_allclose(path.coefficients.toarray(), coefficients.T, atol=1e-6)
    np.testing.assert_array_equal(path.coefficients.toarray(), [result.x.numpy() for result in path])


@pytest.mark.parametrize(
    "problem",
    [
        {"penalty": ht.L1(np.arange(1.0, 13))},
        {"penalty": ht.L1(0.3) + ht.L2(0.7), "standardize": True},
        {"penalty": ht.L1(1.0), "fixed": ht.Box(upper=0)},
        {"penalty": ht.GroupL1(np.arange(1.0, 5), np.arange(12) // 3), "standardize": True},
        {"loss": "logistic"},
    ],
)
def test_the_grid_starts_exactly_where_the_first_coefficient_moves(problem):
    y = LABELS if "loss" in problem else Y
    path = ht.path(A, y, strengths=2, min_ratio=0.999, intercept=True, tol=1e-12, ranks=2, **problem)
    assert path[0].x.abs().max() < 1e-12
    assert path[1].x.abs().max() > 1e-6


def test_unpenalised_columns_are_fitted_before_the_grid_is_chosen():
    path = ht.path(A, Y, penalty=ht.L1([0.0] + [1.0] * 11), strengths=2, min_ratio=0.999, tol=1e-12)
    assert [result.nonzeros for result in path] == [1, 2]


def test_a_point_keeps_no_dense_vector():
    path = ht.path(A, Y, strengths=[30.0, 10.0])
    assert path.strengths.tolist() == [30.0, 10.0]
    assert not any(isinstance(value, torch.Tensor) for value in vars(path[1]).values())
    assert path[1].x.count_nonzero() == path[1].nonzeros > 0


class Absolute(ht.Penalty):
    conjugate_domain = (-1.0, 1.0)

    def value(self, x):
        return x.abs()

    def prox(self, x, step):
        return x.sign() * (x.abs() - step).relu()

    def conjugate(self, u):
        return torch.zeros_like(u)


def test_a_custom_penalty_scales_like_the_built_in_one():
    own, built_in = (ht.path(A, Y, penalty=p, strengths=[9.0, 0.4], tol=1e-10) for p in (Absolute(), None))
    assert own[1].gap is not None
    np.testing.assert_allclose(own.coefficients.toarray(), built_in.coefficients.toarray(), atol=1e-5)


@pytest.mark.parametrize(
    ("loss", "settings"),
    [
        ("square", {"intercept": True, "standardize": True, "ranks": 3}),
        ("logistic", {"intercept": True}),
        ("hinge", {"ranks": 2}),
        ("hinge", {"intercept": True}),
    ],
)
def test_folds_as_weights_equal_fits_to_the_other_rows(loss, settings):
    # The last column is nearly constant, and empty in one fold: the solver centres it in a copy.
    B = np.column_stack([A, (500 + A[:, 0] + A[:, 5] ** 2) * (FOLDS != 1)]) if loss == "square" else A
    weights, y = 1.0 + np.arange(60) % 4, Y if loss == "square" else np.sign(Y - 1)
    kind, settings = ht.L2 if loss == "hinge" else ht.L1, {"loss": loss, "tol": 1e-9, **settings}
    path = ht.path(
        sp.csc_array(B), y, strengths=[8.0, 2.0], fixed=ht.L2(1), cv=FOLDS, sample_weight=weights, **settings
    )
    for fold in range(3):
        out = fold == FOLDS
        share = weights[~out].sum() / weights.sum()
        penalty = kind(2 * share) + ht.L2(share)
        model = ht.solve(B[~out], y[~out], penalty=penalty, sample_weight=weights[~out], **settings).model
        z = model.decision_function(B[out])
        losses = {
            "square": (z - y[out]) ** 2 / 2,
            "logistic": np.logaddexp(0, -y[out] * z),
            "hinge": np.maximum(0, 1 - y[out] * z),
        }
        expected = np.average(losses[loss], weights=weights[out])
        assert path.cv.losses[fold, 1] == pytest.approx(expected, rel=1e-4)


def test_cross_validation_on_shards_equals_that_on_one_rank():
    settings = {"strengths": 6, "cv": 3, "intercept": True, "tol": 1e-11}
    whole = ht.path(A, Y, **settings)

    def rank(comm):
        columns = np.arange(comm.rank, 12, 2)
        rows = np.flatnonzero(A[:, columns].any(axis=1) | ~A.any(axis=1))
        shard = ht.Shard(sp.csc_array(A[rows][:, columns]), columns=columns, rows=rows)
        path = ht.path(shard, Y[rows], group=comm, **settings)
        return path.cv.losses, path.best.model.x

    for losses, x in ThreadRanks(2).run(rank):
        np.testing.assert_allclose(losses, whole.cv.losses, rtol=1e-5)
        np.testing.assert_allclose(x, whole.best.x, atol=1e-5)
    assert 0 < whole.cv.sparsest_index <= whole.cv.best_index
    assert "best" in repr(whole)


def test_a_ridge_path_spans_from_almost_nothing_to_almost_least_squares():
    path, exact = ht.path(A, Y, penalty=ht.L2(1), strengths=4, tol=1e-12), np.linalg.lstsq(A, Y)[0]
    assert path[0].x.norm() < 0.15 * np.linalg.norm(exact)
    np.testing.assert_allclose(path[-1].x, exact, atol=1e-3)


def test_a_callback_ends_the_path():
    path = ht.path(A, Y, callback=lambda record: record.nonzeros >= 2 and record.round == 0)
    assert 2 < len(path) == len(path.strengths) < 100


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"strengths": 0}, "at least 1"),
        ({"strengths": 0.5}, "whole number"),
        ({"strengths": [1.0, -1.0]}, "none below 0"),
        ({"strengths": [np.nan]}, "finite"),
        ({"min_ratio": 2}, "at most 1"),
        ({"cv": 1}, "at least 2"),
        ({"cv": 61}, "60 rows"),
        ({"cv": [0, 1]}, "2 values"),
        ({"cv": FOLDS, "sample_weight": FOLDS}, "fold 0 has no row"),
        ({"penalty": ht.Box(0, 1)}, "no weight"),
        ({"penalty": Absolute()}, "as a list"),
        ({"fixed": 1.0}, "fixed must be"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ht.InputError, match=message):
        ht.path(A, Y, **arguments)


def test_a_fold_that_takes_a_whole_class_is_named():
    with pytest.raises(ht.InputError, match="without the rows of fold"):
        ht.path(A, np.arange(60) == 7, loss="logistic", strengths=2, cv=3)
