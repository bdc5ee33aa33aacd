import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn import exceptions, linear_model, svm
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import hydra_torch as ht
from hydra_torch import estimators as ours

rng = np.random.default_rng(0)
X = rng.normal(size=(80, 10)) * (rng.random((80, 10)) < 0.6)
Y = X[:, :3] @ [3.0, -2.0, 1.0] + rng.normal(size=80) + 2
TWO = np.where(Y + rng.normal(size=80) > 3, "yes", "no")
THREE = np.array(["a", "b", "c"])[(X[:, :3] + 0.7 * rng.normal(size=(80, 3))).argmax(axis=1)]
WEIGHTS = rng.integers(0, 4, 80).astype(float)
TIGHT = {"tol": 1e-12, "max_iter": 100_000}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "estimator",
    [
        ours.Lasso(),
        pytest.param(ours.ElasticNet(), marks=pytest.mark.exhaustive),
        ours.Ridge(),
        ours.LogisticRegression(),
        ours.LinearSVC(),
        ours.LassoCV(alphas=3, cv=2),
        pytest.param(ours.ElasticNetCV(alphas=3, cv=2), marks=pytest.mark.exhaustive),
        ours.LogisticRegressionCV(Cs=[0.1, 1], cv=2),
        ours.LogisticRegression(multi_class="multinomial"),
        pytest.param(
            ours.LogisticRegressionCV(Cs=[0.1, 1], cv=2, multi_class="multinomial"),
            marks=pytest.mark.exhaustive,
        ),
        ours.MultiTaskLasso(),
        pytest.param(ours.MultiTaskElasticNet(), marks=pytest.mark.exhaustive),
        ours.PoissonRegressor(),
        ours.GammaRegressor(),
        pytest.param(ours.TweedieRegressor(), marks=pytest.mark.exhaustive),
        ours.TweedieRegressor(power=1.5),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_check_estimator(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert len(results) > 40
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}


@pytest.mark.parametrize(
    ("peer", "y", "parameters"),
    [
        (linear_model.Lasso, Y, {"alpha": 0.1}),
        (linear_model.Lasso, np.column_stack([Y, X[:, 4] - Y]), {"alpha": 0.1, "positive": True}),
        (linear_model.ElasticNet, Y, {"alpha": 0.2, "l1_ratio": 0.3, "fit_intercept": False}),
        (linear_model.Ridge, np.column_stack([Y, -Y]), {"alpha": np.array([7.0, 70.0])}),
        (linear_model.LogisticRegression, TWO, {"C": 0.3, "class_weight": "balanced"}),
        (linear_model.LogisticRegression, TWO, {"l1_ratio": 0.6, "solver": "saga", "random_state": 0}),
        (linear_model.LogisticRegression, TWO, {"C": np.inf, "solver": "newton-cholesky"}),
        (svm.LinearSVC, THREE, {"C": 0.3, "fit_intercept": False, "class_weight": {"a": 3}}),
        (svm.LinearSVC, TWO, {"penalty": "l1", "C": 0.2, "fit_intercept": False, "random_state": 0}),
        (svm.LinearSVC, TWO, {"loss": "hinge", "fit_intercept": False, "class_weight": {"no": 2}}),
    ],
)
def test_the_same_parameters_give_the_same_coefficients(peer, y, parameters):
    expected = peer(**parameters, tol=1e-9, max_iter=100_000).fit(X, y, sample_weight=WEIGHTS)
    fitted = getattr(ours, peer.__name__)(**parameters, **TIGHT, ranks=2).fit(sp.csr_array(X), y, WEIGHTS)
    assert expected.coef_.any()
    np.testing.assert_allclose(fitted.coef_, expected.coef_, atol=2e-5, strict=True)
    np.testing.assert_allclose(fitted.intercept_, expected.intercept_, atol=2e-5)
    if hasattr(expected, "predict_proba"):
        np.testing.assert_allclose(fitted.predict_proba(X), expected.predict_proba(X), atol=1e-4)


def test_the_svm_intercept_is_unpenalised():
    expected = svm.SVC(kernel="linear", tol=1e-10).fit(X + 1, TWO)
    fitted = ours.LinearSVC(loss="hinge", tol=1e-9).fit(X + 1, TWO)
    np.testing.assert_allclose(fitted.decision_function(X + 1), expected.decision_function(X + 1), atol=1e-3)


def test_several_classes_are_one_against_the_rest():
    expected = OneVsRestClassifier(linear_model.LogisticRegression(**TIGHT)).fit(X, THREE)
    fitted = ours.LogisticRegression(**TIGHT).fit(X, THREE)
    np.testing.assert_allclose(fitted.predict_proba(X), expected.predict_proba(X), atol=1e-5)
    np.testing.assert_array_equal(fitted.predict(X), expected.predict(X))


@pytest.mark.parametrize(
    ("peer", "parameters"),
    [
        (linear_model.LassoCV, {"alphas": 8, "cv": 3}),
        (
            linear_model.ElasticNetCV,
            {"alphas": 5, "l1_ratio": [0.4, 0.9], "cv": ShuffleSplit(2, random_state=0)},
        ),
    ],
)
def test_regression_cv_matches(peer, parameters):
    expected = peer(**parameters, **TIGHT).fit(X, Y, sample_weight=WEIGHTS)
    fitted = getattr(ours, peer.__name__)(**parameters, **TIGHT, ranks=2).fit(X, Y, WEIGHTS)
    for name in ("alphas_", "alpha_", "mse_path_", "coef_", "intercept_"):
        np.testing.assert_allclose(getattr(fitted, name), getattr(expected, name), atol=1e-5, strict=True)


@pytest.mark.parametrize(
    ("y", "parameters"),
    [
        (THREE, {"C": 0.3, "class_weight": "balanced"}),
        (THREE, {"l1_ratio": 0.7, "solver": "saga", "random_state": 0}),
        (THREE, {"C": np.inf}),
        (TWO, {}),
    ],
)
def test_multinomial_is_scikit_learns_model(y, parameters):
    A, y = X[:, :4], np.roll(y, 1) if parameters.get("C") == np.inf else y
    expected = linear_model.LogisticRegression(**parameters, **TIGHT).fit(A, y, WEIGHTS)
    fitted = ours.LogisticRegression(multi_class="multinomial", warm_start=True, **parameters, **TIGHT)
    fitted.fit(A, y, WEIGHTS)
    np.testing.assert_allclose(fitted.coef_, expected.coef_, atol=2e-5, strict=True)
    np.testing.assert_allclose(fitted.intercept_, expected.intercept_, atol=2e-5, strict=True)
    np.testing.assert_allclose(fitted.predict_proba(A), expected.predict_proba(A), atol=1e-5)
    assert fitted.n_iter_ > 2 >= fitted.fit(A, y, WEIGHTS).n_iter_


@pytest.mark.parametrize(
    ("name", "targets"), [("MultiTaskLasso", 3), ("MultiTaskElasticNet", 2), ("MultiTaskLasso", 1)]
)
def test_tasks_share_their_columns(name, targets):
    y = np.column_stack([Y, X[:, 4] - Y, X[:, 1]])[:, :targets]
    expected, fitted = (getattr(module, name)(0.3, **TIGHT).fit(X, y) for module in (linear_model, ours))
    assert 0 < fitted.coef_.any(axis=0).sum() == fitted.coef_.all(axis=0).sum() < 10
    np.testing.assert_allclose(fitted.coef_, expected.coef_, atol=1e-5, strict=True)
    np.testing.assert_allclose(fitted.predict(X), expected.predict(X), atol=1e-5, strict=True)


@pytest.mark.parametrize("y", [TWO, THREE])
def test_logistic_cv_matches(y):
    parameters = {"Cs": [10, 0.01, 1], "cv": 3, "scoring": "neg_log_loss", "l1_ratios": (0,), **TIGHT}
    expected = linear_model.LogisticRegressionCV(**parameters, use_legacy_attributes=False).fit(X, y)
    fitted = ours.LogisticRegressionCV(**parameters, multi_class="multinomial").fit(X, y)
    for name in ("scores_", "C_", "coef_", "intercept_"):
        np.testing.assert_allclose(getattr(fitted, name), getattr(expected, name), atol=1e-5)


def test_a_grid_search_over_a_pipeline_pickles_with_its_feature_names():
    frame = pd.DataFrame(X, columns=list("abcdefghij"))
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), ours.Lasso())
    search = pickle.loads(
        pickle.dumps(GridSearchCV(pipeline, {"lasso__alpha": [10, 0.1]}, cv=2).fit(frame, Y))
    )
    assert search.best_params_ == {"lasso__alpha": 0.1}
    assert search.score(frame, Y) > 0.8
    assert search.best_estimator_[-1].feature_names_in_.tolist() == list("abcdefghij")


def test_a_warm_start_saves_steps():
    estimator = ours.LogisticRegression(warm_start=True).fit(X, THREE)
    assert estimator.n_iter_.min() > 2
    assert estimator.fit(X, THREE).n_iter_.max() == 1
    with pytest.raises(ht.InputError, match="warm_start"):
        estimator.fit(X[:, :4], THREE)


@pytest.mark.parametrize("category", [exceptions.ConvergenceWarning, ht.ConvergenceWarning])
def test_max_iter_warns_for_both_libraries(category):
    with pytest.warns(category, match="max_iter=1"):
        assert ours.LogisticRegression(max_iter=1).fit(X, TWO).n_iter_ == [1]


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (ours.Lasso(alpha=-1), "alpha"),
        (ours.ElasticNet(l1_ratio=2), "l1_ratio"),
        (ours.LassoCV(alphas=[-1.0]), "alphas"),
        (ours.LogisticRegression(C=0), "C must"),
        (ours.LinearSVC(penalty="l1", loss="hinge"), "squared_hinge"),
        (ours.LogisticRegression(multi_class="all"), "multinomial"),
        (ours.Ridge(device="nowhere"), "device"),
    ],
)
def test_bad_parameters_are_named(estimator, message):
    with pytest.raises(ht.InputError, match=message):
        estimator.fit(X, Y > 2)


def test_scikit_learns_default_parameters_can_be_passed_on():
    X, y = np.array([[0.0], [1], [2], [3]]), [0, 1, 0, 1]
    theirs = linear_model.LogisticRegression(tol=1e-10)
    same = ours.LogisticRegression(**theirs.get_params())
    np.testing.assert_allclose(same.fit(X, y).coef_, theirs.fit(X, y).coef_, atol=1e-4)
