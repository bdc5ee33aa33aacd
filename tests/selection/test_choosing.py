"""Choosing a strength by a metric or a size, holding rows back, and resuming a path."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.model_selection import PredefinedSplit, cross_val_score

import hydra_torch as ht
from hydra_torch.fit.fitting import Fit
from hydra_torch.selection.folds import held_back
from hydra_torch.selection.scores import HeldOut

rng = np.random.default_rng(0)
A = rng.normal(size=(120, 10)) * (rng.random((120, 10)) < 0.5)
Z = A[:, :4] @ [1.0, -0.8, 0.6, 0.4]
LABELS, Y = (rng.random(120) < expit(2 * Z)).astype(int), Z + rng.normal(size=120)
FOLDS, STRENGTHS = np.arange(120) % 3, [30.0, 3.0, 0.3]
RIDGE = {"penalty": ht.L2(1), "strengths": STRENGTHS, "cv": FOLDS, "intercept": True, "tol": 1e-12}


@pytest.mark.parametrize(
    ("metric", "scoring", "how"),
    [
        ("auc", "roc_auc", {"ranks": 3, "split": "rows"}),
        ("accuracy", "accuracy", {"ranks": 3, "split": "columns"}),
        (None, "neg_log_loss", {}),
    ],
)
def test_the_metric_is_scikit_learns(metric, scoring, how):
    cv = ht.path(sp.csr_array(A), LABELS, loss="logistic", metric=metric, **RIDGE, **how).cv
    peers = (LogisticRegression(C=1.5 / strength, tol=1e-10) for strength in STRENGTHS)
    expected = np.array(
        [cross_val_score(p, A, LABELS, cv=PredefinedSplit(FOLDS), scoring=scoring) for p in peers]
    )
    np.testing.assert_allclose(cv.scores, np.abs(expected.T), rtol=1e-5)
    assert (cv.metric, cv.best_index) == (metric or "log_loss", expected.mean(axis=1).argmax())


def test_held_out_rows_keep_their_offsets():
    exposure = rng.uniform(0.2, 2, 120)
    counts = rng.poisson(exposure * np.exp(Z / 2))
    cv = ht.path(A, counts, loss="poisson", offset=np.log(exposure), ranks=2, **RIDGE).cv
    fitted, held = FOLDS != 0, FOLDS == 0
    peer = PoissonRegressor(alpha=3 / 1.5 / exposure[fitted].sum(), tol=1e-10)
    mean = (
        peer.fit(A[fitted], (counts / exposure)[fitted], exposure[fitted]).predict(A[held]) * exposure[held]
    )
    y = counts[held]
    assert cv.metric == "deviance"
    assert cv.scores[0, 1] == pytest.approx(2 * np.mean(y * np.log(y.clip(1) / mean) - y + mean), 1e-5)


def test_the_figure_shown_is_the_error_that_predict_prints():
    path = ht.path(A, Y, **RIDGE)
    alone = ht.solve(A[FOLDS != 2], Y[FOLDS != 2], penalty=ht.L2(2), intercept=True, tol=1e-12).model
    assert path.cv.scores[2, 1] == pytest.approx(alone.score(A[FOLDS == 2], Y[FOLDS == 2])["rmse"] ** 2)
    np.testing.assert_allclose(path.cv.losses, path.cv.scores / 2)
    assert f"mean squared error {path.cv.mean_score.min():.6g}" in repr(path.cv)


def test_no_held_out_target_reaches_its_fold(monkeypatch):
    models, of_fits = [], HeldOut.of_fits
    monkeypatch.setattr(HeldOut, "of_fits", lambda held, fits: models.extend(fits) or of_fits(held, fits))
    for y in (Y, np.where(FOLDS == 1, 1e3 * rng.normal(size=120), Y)):
        ht.path(A, y, strengths=STRENGTHS, cv=FOLDS, metric="r2", intercept=True, standardize=True)
    first, second = np.array([[*model.x, model.intercept] for model in models]).reshape(2, 3, -1)
    np.testing.assert_allclose(first[1], second[1], atol=1e-12)
    assert not np.allclose(first[0], second[0], atol=1)


def test_a_path_ends_at_a_size():
    whole, short = (ht.path(A, Y, strengths=12, cv=2, max_nonzeros=most) for most in (None, 3))
    assert short[-1].nonzeros <= 3 < whole[len(short)].nonzeros
    np.testing.assert_allclose(short.cv.mean, whole.cv.mean[: len(short)])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"metric": "auc", "cv": 2}, "one of rmse, r2 for the square loss"),
        ({"metric": "r2"}, "give cv=5"),
        ({"max_nonzeros": -1}, "at least 0"),
        ({"max_nonzeros": 3, "penalty": ht.L2(1)}, "gives 10 nonzeros already"),
        (
            {"loss": "logistic", "metric": "auc", "cv": np.where(np.arange(120) < 1, 2, FOLDS % 2)},
            "fold 2 has no auc",
        ),
    ],
)
def test_bad_choices(arguments, message):
    with pytest.raises(ht.InputError, match=message):
        ht.path(A, LABELS, strengths=2, **arguments)


@pytest.mark.parametrize(("fraction", "height"), [(0.2, 1000), (0.25, 7), (0.9, 33), (0.001, 1500)])
def test_the_rows_held_back_are_counted_exactly(fraction, height):
    assert held_back(fraction, 0, height, np.arange(height)).sum() == round(fraction * height)


def test_the_rows_held_back_follow_no_period():
    held = held_back(0.2, 0, 5 * 10**9, np.arange(4 * 10**9, 4 * 10**9 + 50_000))
    np.testing.assert_allclose(held.reshape(-1, 5).mean(axis=0), 0.2, atol=0.02)
    assert (held_back(0.2, 0, 100, np.arange(100)) != held_back(0.2, 1, 100, np.arange(100))).any()


def test_a_path_resumes_on_other_ranks(tmp_path, monkeypatch):
    call = {"strengths": [20.0, 5.0, 1.0], "cv": 2, "intercept": True, "tol": 1e-10}
    whole, run, steps = ht.path(A, Y, **call), Fit.run, []

    def counted(fit, *arguments):
        if len(steps) == 5 and fit.team.size == 1:
            raise KeyboardInterrupt
        result = run(fit, *arguments)
        steps.append(len(result.history) - 1)
        return result

    monkeypatch.setattr(Fit, "run", counted)
    with pytest.raises(KeyboardInterrupt):
        ht.path(A, Y, checkpoint=tmp_path, **call)
    resumed = ht.path(A, Y, checkpoint=tmp_path, ranks=2, **call)
    assert [count > 0 for count in steps] == [True] * 5 + [False] * 5 + [True] * 4
    np.testing.assert_allclose(resumed.cv.losses, whole.cv.losses, rtol=1e-4)
    np.testing.assert_allclose(resumed.coefficients.toarray(), whole.coefficients.toarray(), atol=1e-4)
    with pytest.raises(ht.InputError, match="another problem"):
        ht.path(A, Y, checkpoint=tmp_path, penalty=ht.L2(1), **call)
