"""A model's probabilities and scores, against scikit-learn's, on one rank and on several."""

import numpy as np
import pytest
import torch
from scipy.special import expit, softmax
from sklearn import metrics

import hydra_torch as ht
from hydra_torch.comm import Solo, ThreadRanks
from hydra_torch.tables.schema import Schema

rng = np.random.default_rng(0)
A = rng.integers(-2, 3, (300, 3)).astype(float)  # so that many scores tie
X, LINES = np.array([0.5, -0.25, 0.25]), rng.normal(size=(3, 3))
WEIGHTS = rng.random(300) * (rng.random(300) < 0.9)
LABELS = np.where(rng.random(300) < expit(A @ X), "yes", "no")
COUNTS = rng.poisson(np.exp(A @ X)).astype(float)


def model(loss, values=X, classes=None, parameter=None, schema=Schema()):  # noqa: B008
    intercept, classes = np.full(values.shape[:-1], 0.125), None if classes is None else np.array(classes)
    return ht.Model(np.arange(3), values, intercept, 3, loss, classes, schema, parameter)


def on_ranks(fitted, y, cuts):
    """Every rank's scores. A repeated cut leaves a rank with no rows."""
    spans = [slice(*pair) for pair in zip([0, *cuts], [*cuts, 300], strict=True)]
    return ThreadRanks(len(spans)).run(
        lambda comm: fitted.score(*(part[spans[comm.rank]] for part in (A, y, WEIGHTS)), group=comm)
    )


@pytest.mark.parametrize("cuts", [[], [100, 200], [0, 1, 1, 299]])
def test_two_classes(cuts):
    fitted, z = model("logistic", classes=["no", "yes"]), A @ X + 0.125
    np.testing.assert_allclose(fitted.predict_proba(A), np.column_stack([expit(-z), expit(z)]))
    expected = {
        "accuracy": metrics.accuracy_score(LABELS == "yes", z > 0, sample_weight=WEIGHTS),
        "auc": metrics.roc_auc_score(LABELS, z, sample_weight=WEIGHTS),
        "log_loss": metrics.log_loss(LABELS, expit(z), sample_weight=WEIGHTS),
    }
    assert on_ranks(fitted, LABELS, cuts) == [pytest.approx(expected, 1e-12)] * (len(cuts) + 1)


@pytest.mark.parametrize("loss", ["softmax", "logistic"])
def test_three_classes(loss):
    fitted, y, z = model(loss, LINES, [1, 5, 7]), rng.choice([1, 5, 7], 300), A @ LINES.T + 0.125
    p = softmax(z, axis=1) if loss == "softmax" else expit(z) / expit(z).sum(axis=1, keepdims=True)
    np.testing.assert_allclose(fitted.predict_proba(torch.tensor(A)), p)
    expected = {
        "accuracy": metrics.accuracy_score(y, fitted.classes[p.argmax(axis=1)], sample_weight=WEIGHTS),
        "log_loss": metrics.log_loss(y, p, sample_weight=WEIGHTS),
    }
    assert on_ranks(fitted, y, [0, 120])[0] == pytest.approx(expected)


@pytest.mark.parametrize(("loss", "power"), [("square", 0), ("poisson", 1), ("tweedie", 1.5), ("gamma", 2)])
def test_regressions(loss, power):
    fitted, y = model(loss, parameter=power if loss == "tweedie" else None), COUNTS + (power == 2)
    predicted = np.exp(A @ X + 0.125) if power else A @ X + 0.125
    np.testing.assert_allclose(fitted.predict(A), predicted)
    expected = {
        "rmse": metrics.root_mean_squared_error(y, predicted, sample_weight=WEIGHTS),
        "r2": metrics.r2_score(y, predicted, sample_weight=WEIGHTS),
    }
    if power:
        expected["deviance"] = metrics.mean_tweedie_deviance(y, predicted, sample_weight=WEIGHTS, power=power)
    assert on_ranks(fitted, y, [0, 7, 200])[0] == pytest.approx(expected)


def test_several_outputs_far_from_zero():
    fitted, y = model("square", LINES), A @ LINES.T + rng.normal(size=(300, 3)) * [1, 2, 3] + 1e9
    fitted._intercept += 1e9
    expected = {
        name: score(y, fitted.predict(A), sample_weight=WEIGHTS)
        for name, score in (("rmse", metrics.root_mean_squared_error), ("r2", metrics.r2_score))
    }
    assert on_ranks(fitted, y, [50, 200])[0] == pytest.approx(expected)


def test_batches_add_up():
    for fitted, y in ((model("logistic", classes=["no", "yes"]), LABELS), (model("poisson"), COUNTS)):
        tally = fitted._tally()
        for rows in np.split(np.arange(300), [1, 1, 90]):
            fitted._count(tally, (A @ X + 0.125)[rows], y[rows], WEIGHTS[rows])
        assert tally.totals(Solo()) == pytest.approx(fitted.score(A, y, WEIGHTS))


def test_missing_and_unknown_targets(caplog):
    fitted = model("logistic", classes=["no", "yes"])
    rest = fitted.score(A[3:], LABELS[3:])
    assert fitted.score(A, [None, np.nan, "", *LABELS[3:]]) == rest
    with_strangers = fitted.score(A, ["maybe"] * 3 + list(LABELS[3:]))
    assert with_strangers == pytest.approx(rest | {"accuracy": rest["accuracy"] * 297 / 300})
    assert "3 targets are none of the model's labels" in caplog.text
    assert np.isnan(fitted.score(A, ["no"] * 300)["auc"])
    with pytest.raises(ht.InputError, match="nothing to score"):
        fitted.score(A, [None] * 300)
    with pytest.raises(ht.InputError, match=r"shape \(299,\)"):
        fitted.score(A, LABELS[1:])


def test_a_margin_is_no_probability():
    fitted = model("hinge", classes=["no", "yes"])
    assert list(fitted.score(A, LABELS)) == ["accuracy", "auc"]
    with pytest.raises(ht.InputError, match="hinge loss gives no probabilities"):
        fitted.predict_proba(A)


def test_offsets():
    fitted = model("poisson", schema=Schema(exposure="years"))
    np.testing.assert_allclose(fitted.decision_function(A, offset=WEIGHTS), A @ X + 0.125 + WEIGHTS)
    np.testing.assert_allclose(fitted.predict(A, offset=np.log(2)), 2 * fitted.predict(A, offset=0))
    with pytest.raises(ht.InputError, match="fitted with the exposure 'years'"):
        fitted.predict(A)


@pytest.mark.parametrize(
    "fitted",
    [
        model("tweedie", parameter=1.25),
        model("huber", parameter=2.0),
        model("softmax", LINES[:2], ["a", "b"]),
        model("square", LINES),
    ],
    ids=lambda fitted: fitted.loss,
)
def test_a_model_file_keeps_the_link(fitted, tmp_path):
    fitted.save(tmp_path / "model")
    loaded = ht.load(tmp_path / "model")
    assert (loaded.loss, loaded.parameter) == (fitted.loss, fitted.parameter)
    np.testing.assert_array_equal(loaded.predict(A), fitted.predict(A))
    assert b'"version":"2"' in (tmp_path / "model").read_bytes()


def test_a_model_that_the_first_release_can_apply_keeps_its_format(tmp_path):
    model("logistic", LINES, [1, 2, 3]).save(tmp_path / "model")
    assert b'"version":"1"' in (tmp_path / "model").read_bytes()
