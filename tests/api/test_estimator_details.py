"""What programs written for scikit-learn rely on, beyond the coefficients."""

import numpy as np
import pytest
import scipy.sparse as sp
import sklearn
import torch
from sklearn import linear_model, metrics
from sklearn.model_selection import GroupKFold

import hydra_torch as ht
from hydra_torch import estimators as ours

rng = np.random.default_rng(0)
X = rng.normal(size=(60, 5))
Y = X[:, :2] @ [3.0, -2.0] + 2 * rng.normal(size=60) + 2
WEIGHTS, GROUPS = rng.integers(0, 4, 60).astype(float), rng.integers(0, 6, 60)
TIGHT = {"tol": 1e-12, "max_iter": 100_000}


def test_a_cross_validated_classifier_scores_by_its_scoring():
    X, y = np.arange(12.0)[:, None], [0, 0, 0, 1, 0, 0, 1, 0, 1, 1, 1, 1]
    fitted = ours.LogisticRegressionCV(Cs=[1], cv=2, scoring="neg_log_loss").fit(X, y)
    assert fitted.score(X, y) == pytest.approx(-0.4200, abs=1e-4)
    assert fitted.set_params(scoring=None).score(X, y) == pytest.approx(10 / 12)


@pytest.mark.filterwarnings("ignore:The least populated class")
@pytest.mark.parametrize("multi_class", ["ovr", "multinomial"])
@pytest.mark.parametrize("y", ["aaabbbcc", "aaaabbbc", "aaaaaaab"])
def test_rare_classes_get_finite_scores(y, multi_class):
    fitted = ours.LogisticRegressionCV(Cs=3, cv=3, scoring="neg_log_loss", multi_class=multi_class)
    fitted.fit(np.arange(8.0)[:, None], list(y))
    assert np.isfinite(fitted.scores_).all()
    assert fitted.predict([[0.0]]) == ["a"]
    if y.count(y[-1]) == 1:  # the fold that holds it out knows nothing of it
        assert (fitted.coefs_paths_[:, 0, :, -1, 0] == 0).all(axis=1).sum() == 1


def test_a_class_without_weight_is_never_predicted():
    y = np.digitize(Y, [0, 4])
    fitted = ours.LogisticRegression().fit(X, y, sample_weight=y != 1)
    expected = ours.LogisticRegression().fit(X[y != 1], y[y != 1])
    np.testing.assert_allclose(fitted.predict_proba(X)[:, ::2], expected.predict_proba(X), atol=1e-4)


@pytest.mark.parametrize("name", ["Lasso", "ElasticNet", "Ridge"])
def test_a_target_of_one_column(name):
    fitted, expected = (getattr(module, name)(0.1).fit(X, Y[:, None]) for module in (ours, linear_model))
    assert (fitted.coef_.shape, fitted.intercept_.shape, fitted.predict(X).shape) == ((5,), (1,), (60,))
    np.testing.assert_allclose(fitted.predict(X), expected.predict(X).ravel(), atol=1e-2)


@pytest.mark.parametrize(
    "convert",
    [lambda t: t.bfloat16(), lambda t: t.requires_grad_(), lambda t: t.to_sparse() if t.ndim == 2 else t],
)
@pytest.mark.parametrize("estimator", [ours.LassoCV(alphas=3), ours.LogisticRegression()])
def test_any_tensor_will_do(estimator, convert):
    arrays = np.round(4 * X), (Y > 2).astype(float), WEIGHTS
    tensors = [convert(torch.tensor(array)) for array in arrays]
    expected = estimator.fit(*arrays).score(*arrays)
    assert estimator.fit(*tensors).score(*tensors) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("estimator", [ours.Ridge(0), ours.LassoCV(alphas=3), ours.LogisticRegression()])
def test_float32_stays_float32(estimator):
    expected = estimator.fit(X, Y > 2).coef_
    estimator.fit(X.astype(np.float32), Y > 2)
    np.testing.assert_allclose(estimator.coef_, expected.astype(np.float32), atol=1e-4, strict=True)
    assert getattr(estimator, "predict_proba", estimator.predict)(X.astype(np.float32)).dtype == np.float32


def test_sparse_coefficients():
    lasso = ours.Lasso(1.0).fit(X, Y, check_input=False)
    assert (lasso.sparse_coef_.shape, lasso.sparse_coef_.nnz) == ((1, 5), 2)
    fitted = ours.LogisticRegression(l1_ratio=1, C=0.1, warm_start=True).fit(X, Y > 2)
    dense, expected = fitted.coef_, fitted.predict_proba(X)
    assert sp.issparse(fitted.sparsify().coef_)
    np.testing.assert_allclose(fitted.predict_proba(sp.csr_array(X)), expected)
    np.testing.assert_array_equal(fitted.densify().coef_, dense)
    assert fitted.sparsify().fit(X, Y > 2).n_iter_ == [1]


@pytest.mark.parametrize(
    ("name", "peer", "more"),
    [("Lasso", linear_model.lasso_path, {"positive": True}), ("ElasticNetCV", linear_model.enet_path, {})],
)
def test_path(name, peer, more):
    alphas, coefficients, gaps = getattr(ours, name).path(X, Y, n_alphas=4, **more, **TIGHT)
    np.testing.assert_allclose(coefficients, peer(X, Y, alphas=alphas, **more, **TIGHT)[1], atol=1e-5)
    assert not coefficients[:, 0].round(12).any()
    assert gaps.max() < 1e-10


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("legacy", [False, True])
@pytest.mark.parametrize("refit", [False, True])
def test_the_attributes_of_logistic_cv(refit, legacy):
    if "use_legacy_attributes" not in linear_model.LogisticRegressionCV().get_params():
        pytest.skip("needs scikit-learn 1.8")
    parameters = {"Cs": [5, 0.05, 0.5], "cv": 2, "l1_ratios": (0,), "scoring": "neg_log_loss", **TIGHT}
    fitted, expected = (
        module.LogisticRegressionCV(refit=refit, use_legacy_attributes=legacy, **parameters).fit(X, Y > 2)
        for module in (ours, linear_model)
    )
    assert fitted.n_iter_.shape == expected.n_iter_.shape
    for name in ("scores_", "coefs_paths_", "C_", "coef_", "intercept_"):
        found, wanted = getattr(fitted, name), getattr(expected, name)
        if isinstance(wanted, dict):
            found, wanted = found[True], wanted[True]
        np.testing.assert_allclose(found, wanted, atol=1e-5, strict=True)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    ("estimator", "name"),
    [(ours.LassoCV(alphas=3), "mse_path_"), (ours.LogisticRegressionCV(Cs=2), "scores_")],
)
def test_groups_reach_the_splitter(estimator, name, routing):
    folds = list(GroupKFold(3).split(X, groups=GROUPS))
    expected = getattr(estimator.set_params(cv=folds).fit(X, Y > 2, WEIGHTS), name)
    with sklearn.config_context(enable_metadata_routing=routing):
        estimator.set_params(cv=GroupKFold(3)).fit(X, Y > 2, WEIGHTS, groups=GROUPS)
        with pytest.raises((TypeError, ht.InputError), match="grups"):
            estimator.fit(X, Y > 2, grups=GROUPS)
    np.testing.assert_array_equal(getattr(estimator, name), expected)


def test_a_scorer_that_is_only_a_function():
    def scoring(model, X, y):
        return metrics.f1_score(y, model.predict(X))

    scores = (ours.LogisticRegressionCV(Cs=2, scoring=s).fit(X, Y > 2).scores_ for s in (scoring, "f1"))
    np.testing.assert_array_equal(*scores)


def test_an_overruled_parameter_is_named():
    with pytest.warns(UserWarning, match="overrules l1_ratio=0.5"):
        ours.LogisticRegression("l2", l1_ratio=0.5).fit(X, Y > 2)
    with pytest.warns(UserWarning, match="overrules C=3"):
        ours.LogisticRegression(None, C=3).fit(X, Y > 2)


def test_advice_names_the_estimators_own_parameters():
    with pytest.warns(sklearn.exceptions.ConvergenceWarning, match="finite C"):
        ours.LogisticRegression(C=np.inf).fit(X, X[:, 0] > 0)


@pytest.mark.parametrize(("alpha", "ranks"), [(0, 1), (0, 2), (1e-16, 1)])
def test_ridge_without_a_penalty_has_the_least_norm(alpha, ranks):
    np.testing.assert_allclose(ours.Ridge(0, fit_intercept=False).fit([[1, 2]], [5]).coef_, [1, 2])
    levels = np.random.default_rng(1).integers(0, 150, 3000) ** 2 // 150
    A = sp.csr_array((np.ones(3000), (np.arange(3000), levels)))
    y = np.sin(levels) + 3
    fitted, expected = (
        ours.Ridge(alpha, ranks=ranks).fit(A, y),
        linear_model.LinearRegression().fit(A.toarray(), y),
    )
    np.testing.assert_allclose(fitted.coef_, expected.coef_, atol=1e-6)
    assert fitted.intercept_ == pytest.approx(expected.intercept_)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("PoissonRegressor", {}),
        ("GammaRegressor", {"fit_intercept": False}),
        ("TweedieRegressor", {"power": 1.4}),
        ("TweedieRegressor", {}),
    ],
)
def test_generalised_linear_models_match(name, parameters):
    y = np.exp(Y / 4) if name == "GammaRegressor" else np.floor(np.exp(Y / 4))
    peer = getattr(linear_model, name)(alpha=0.1, solver="newton-cholesky", tol=1e-10, **parameters)
    fitted = getattr(ours, name)(**peer.get_params() | TIGHT).fit(sp.csr_array(X), y, WEIGHTS)
    np.testing.assert_allclose(fitted.predict(X), peer.fit(X, y, WEIGHTS).predict(X), rtol=1e-4)
    assert fitted.score(X, y, WEIGHTS) == pytest.approx(peer.score(X, y, WEIGHTS), abs=1e-5)


def test_a_poisson_lasso_meets_its_optimality_conditions():
    y = np.floor(np.exp(Y / 4))
    fitted = ours.PoissonRegressor(alpha=0.8, l1_ratio=0.75, **TIGHT).fit(X, y)
    gradient, used = X.T @ (fitted.predict(X) - y) / 60 + 0.2 * fitted.coef_, fitted.coef_ != 0
    assert 0 < used.sum() < 5
    np.testing.assert_allclose(gradient[used], -0.6 * np.sign(fitted.coef_[used]), atol=1e-5)
    assert np.abs(gradient[~used]).max() <= 0.6


@pytest.mark.parametrize("parameters", [{"power": 3}, {"link": "log"}, {"power": 1, "link": "identity"}])
def test_unsupported_tweedie_models_are_refused(parameters):
    with pytest.raises(ht.InputError, match="from 1 to 2 with the log link"):
        ours.TweedieRegressor(**parameters).fit(X, np.exp(Y))
