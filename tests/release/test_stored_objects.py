"""Models, pickles and optimizer states that the releases wrote. They are never regenerated.

version-1 is from cd861d3. The objects in ea5e398 were fitted to its table.csv too. model-names is a Lasso of
that table's price with --l1 5, and model-classes a logistic model of its kind with --l1 1, both with an
intercept. Each optimizer took two steps: those of version-1 on data.svm.
"""

import pickle
import warnings
from pathlib import Path

import numpy as np
import oracle
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.exceptions import InconsistentVersionWarning

import hydra_torch as ht

STORED = Path(__file__).parents[1] / "stored" / "version-1"
SECOND = STORED.with_name("ea5e398")
TABLE = pd.read_csv(STORED / "table.csv")
FEATURES = TABLE.drop(columns=["price", "kind"])
X, PRICE = FEATURES.to_numpy(), TABLE["price"].to_numpy()
ESTIMATORS = "Lasso ElasticNet Ridge LassoCV ElasticNetCV LogisticRegression LogisticRegressionCV LinearSVC"


def unpickled(name):
    with warnings.catch_warnings(action="ignore", category=InconsistentVersionWarning):
        return pickle.loads((STORED / name).read_bytes())


def assert_predicts_prices_by_name(model):
    _, x, b = oracle.optimum(X, PRICE, "square", l1=5, intercept=True)
    np.testing.assert_allclose(model.predict(FEATURES.iloc[:, ::-1]), X @ x + b, atol=1e-4)
    assert (model.origin.names, model.origin.target) == (tuple(FEATURES), "price")


def test_a_model_with_names():
    assert_predicts_prices_by_name(ht.load(STORED / "model-names.safetensors"))


def test_a_model_of_several_classes():
    model = ht.load(STORED / "model-classes.safetensors")
    assert model.classes.tolist() == ["ash", "birch", "cedar"]
    for label, scores in zip(model.classes, model.decision_function(FEATURES).T, strict=True):
        y = np.where(TABLE["kind"] == label, 1.0, -1.0)
        _, x, b = oracle.optimum(X, y, "logistic", l1=1, intercept=True)
        np.testing.assert_allclose(scores, X @ x + b, atol=1e-3)


@pytest.mark.parametrize("name", ESTIMATORS.split())
def test_a_pickled_estimator_predicts_and_fits_again(name):
    stored = unpickled(f"estimators/{name}.pickle")
    estimator, classifies = stored["estimator"], hasattr(stored["estimator"], "classes_")
    scores = "decision_function" if classifies else "predict"
    np.testing.assert_allclose(getattr(estimator, scores)(X[:5]), stored["scores"], rtol=1e-12)
    assert not classifies or estimator.predict(X[:5]).tolist() == stored["labels"]
    assert name in repr(estimator)
    again = clone(estimator).fit(X, TABLE["kind"].to_numpy() if classifies else PRICE)
    np.testing.assert_allclose(getattr(again, scores)(X[:5]), stored["scores"], atol=1e-2)


@pytest.mark.parametrize(
    ("name", "loss", "weights"), [("primal", "logistic", {"l1": 0.5}), ("dual", "hinge", {"l2": 1.0})]
)
def test_an_optimizers_state_resumes(name, loss, weights):
    stored, (A, y) = torch.load(STORED / f"optimizer-{name}.pt"), ht.read(STORED / "data.svm")
    optimizer = ht.optim.HydraOptimizer(
        [stored["weight"]], A, y, bias=stored["bias"], loss=loss, penalty=ht.L2(9.0)
    )
    optimizer.load_state_dict(stored["optimizer"])
    objectives = [optimizer.step() for _ in range(60)]
    assert optimizer.state[stored["weight"]]["steps"] == 62
    best = oracle.optimum(A, np.where(y == y.max(), 1.0, -1.0), loss, intercept=True, **weights)[0]
    assert objectives[-1] == pytest.approx(best, 1e-6)


def test_other_pickled_objects():
    stored = unpickled("objects.pickle")
    assert_predicts_prices_by_name(stored["model"])
    assert_predicts_prices_by_name(stored["result"].model)
    assert "größe" in stored["result"].summary()
    assert "all converged" in repr(stored["path"])
    assert stored["path"].best.x.shape == (4,)
    assert "2 ranks" in stored["analysis"].summary()
    assert stored["methods"] == [ht.Hydra(tau=2), ht.BlockHydra()]
    assert stored["sizes"] == ht.BlockAngular(columns=200)
    assert isinstance(stored["error"], ht.InputError)
    y = ht.read(STORED / "data.svm")[1]
    assert ht.solve(stored["sparse"], y, penalty=stored["penalty"]).model.origin.index_base == 1
    np.testing.assert_array_equal(stored["table"], X)


@pytest.mark.parametrize("file", sorted((SECOND / "estimators").iterdir()), ids=lambda file: file.stem)
def test_an_estimator_of_the_second_release_predicts_and_fits_again(file):
    stored = unpickled(file)
    estimator, scores = stored["estimator"], "decision_function" if "labels" in stored else "predict"
    np.testing.assert_allclose(getattr(estimator, scores)(X[:5]), stored["scores"], rtol=1e-12)
    assert "labels" not in stored or estimator.predict(X[:5]).tolist() == stored["labels"]
    again = clone(estimator).fit(X, np.array(stored["y"]))
    np.testing.assert_allclose(getattr(again, scores)(X[:5]), stored["scores"], atol=1e-2)


def test_a_softmax_optimizers_state_resumes():
    stored, codes = torch.load(SECOND / "optimizer-softmax.pt"), pd.factorize(TABLE["kind"], sort=True)[0]
    optimizer = ht.optim.HydraOptimizer([stored["weight"]], X, codes, bias=stored["bias"], loss="softmax")
    optimizer.load_state_dict(stored["optimizer"])
    objectives = [optimizer.step() for _ in range(30)]
    assert optimizer.state[stored["weight"]]["steps"] == 32
    best = oracle.Task(X, codes, "softmax", intercept=True, l1=1).optimum()
    assert objectives[-1] == pytest.approx(best, 1e-6)


def test_other_objects_of_the_second_release():
    stored = unpickled(SECOND / "objects.pickle")
    for name, result in stored["results"].items():
        assert result.model.predict(TABLE[:5]).tolist() == pytest.approx(stored["predictions"][name])
        assert "converged" in result.summary()
    for name, path in stored["paths"].items():
        assert path.coefficients.toarray().tolist() == stored["path_coefficients"][name]
        assert "best" in repr(path)
        assert path.best is path[path.cv.best_index]
    assert repr(stored["coefficients"]) == repr(stored["results"]["levels"].model.coefficients())
    assert "2 ranks" in stored["analysis"].summary()
    assert (stored["encoding"], stored["methods"]) == (ht.Encoding(), [ht.Hydra(tau=2), ht.BlockHydra()])
    problems = zip(stored["losses"], ("penalty", "groups"), ("row_shard", "shard"), strict=True)
    fresh = (ht.Huber(2), ht.ColumnL1(1) + ht.L2(2)), (ht.Tweedie(1.5), ht.GroupL1(1, [0, 0, 1, 1]))
    for (loss, penalty, A), (same_loss, same_penalty) in zip(problems, fresh, strict=True):
        found = ht.solve(stored[A], abs(PRICE), loss=loss, penalty=stored[penalty])
        expected = ht.solve(X, abs(PRICE), loss=same_loss, penalty=same_penalty)
        assert found.objective == pytest.approx(expected.objective, 1e-6)
    assert "kind=ash" in ht.solve(stored["read"], PRICE, penalty=ht.L2(1)).model.names
