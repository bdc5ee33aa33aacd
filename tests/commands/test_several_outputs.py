"""Several targets, softmax and the other losses, through the commands and along paths."""

import numpy as np
import pandas as pd
import pytest
from cluster_support import command, trained
from sklearn import metrics
from sklearn.linear_model import GammaRegressor, LogisticRegression, MultiTaskLasso, TweedieRegressor

import hydra_torch as ht
from hydra_torch.commands import inspect, train

rng = np.random.default_rng(0)
A = rng.normal(size=(60, 4)).round(3)
Y = (A[:, :2] @ rng.normal(size=(2, 3)) + rng.normal(size=(60, 3)) / 2).round(3)
TABLE = pd.DataFrame(np.hstack([Y[:, :1], A, Y[:, 1:]]), columns=["u", "a", "b", "c", "d", "v", "w"])
FOLDS = np.arange(60) % 2


@pytest.mark.parametrize("source", ["table.csv", "table.parquet", "--split=columns", "--memory=1G"])
def test_several_targets(tmp_path, source, capsys):
    table = pd.concat([TABLE, TABLE[:1].assign(v=np.nan)])
    table.to_csv(tmp_path / "table.csv", index=False)
    table.to_parquet(tmp_path / "table.parquet", index=False)
    data, model = (tmp_path / source, "--target=w,u,v"), tmp_path / "model"
    if source.startswith("--"):
        command("shard", 1, tmp_path / "table.csv", data[1], source, "--out", tmp_path / "shards")
        data = (tmp_path / "shards",)
    flags = "--l1=12", "--column-l1", "--intercept", "--tol=1e-12", "--test", tmp_path / "table.csv"
    report = trained(tmp_path, 2, *data, *flags, "--out", model)
    y = TABLE[["w", "u", "v"]]
    peer = MultiTaskLasso(12 / 60, tol=1e-12).fit(A, y)
    assert np.count_nonzero(peer.coef_) == 6
    np.testing.assert_allclose(ht.load(model).x, peer.coef_, atol=1e-6)
    assert report["test"]["r2"] == pytest.approx(peer.score(A, y))
    command("predict", 2, model, data[0], "--out", tmp_path / "p.csv")
    np.testing.assert_allclose(np.loadtxt(tmp_path / "p.csv", delimiter=",")[:60], peer.predict(A), atol=1e-5)
    assert inspect.main([str(model)]) == 0
    assert "b, for v\n" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--target=u,u", "names a column twice"),
        ("--target=u,v --loss=huber --delta=1", "only the square loss"),
        ("--target=u,v --loss=logistic", "only the square loss"),
        ("--target=kind", "give --loss logistic"),
        ("--target=u,kind", "is not a number"),
        ("--target=u,v --weights=v", "is the target"),
        ("--target=u --column-l1", "needs an L1 weight"),
        ("--target=kind --loss=logistic --l1=1 --column-l1", "needs --loss softmax"),
    ],
)
def test_refusals(tmp_path, capsys, flags, message):
    TABLE.assign(kind=list("xyz") * 20).to_csv(tmp_path / "t.csv", index=False)
    assert train.main([str(tmp_path / "t.csv"), *flags.split()]) == 2
    assert message in capsys.readouterr().err


def softmax_score(l2, fitted, held, y):
    peer = LogisticRegression(C=1 / l2, tol=1e-10).fit(A[fitted], y[fitted])
    return metrics.log_loss(y[held], peer.predict_proba(A[held]))


def deviance_score(peer, power):
    def score(l2, fitted, held, y):
        mean = peer.set_params(alpha=l2 / fitted.sum(), tol=1e-10).fit(A[fitted], y[fitted]).predict(A[held])
        return metrics.mean_tweedie_deviance(y[held], mean, power=power)

    return score


@pytest.mark.parametrize(("ranks", "split"), [(1, "auto"), (2, "rows"), (2, "columns")])
@pytest.mark.parametrize(
    ("loss", "y", "score"),
    [
        ("softmax", Y.argmax(axis=1), softmax_score),
        ("gamma", np.exp(Y[:, 0]), deviance_score(GammaRegressor(), 2)),
        (ht.Tweedie(1.5), Y[:, 0].clip(0), deviance_score(TweedieRegressor(power=1.5), 1.5)),
    ],
    ids=["softmax", "gamma", "tweedie"],
)
def test_cross_validation_scores_as_scikit_learn_does(loss, y, score, ranks, split):
    strengths, settings = (
        [8.0, 6.0, 4.0, 3.0],
        {"intercept": True, "tol": 1e-12, "ranks": ranks, "split": split},
    )
    cv = ht.path(A, y, loss=loss, penalty=ht.L2(1), strengths=strengths, cv=FOLDS, **settings).cv
    expected = [[score(l2 / 2, k != FOLDS, k == FOLDS, y) for l2 in strengths] for k in (0, 1)]
    np.testing.assert_allclose(cv.scores, expected, rtol=1e-5)


def test_softmax_from_a_table_to_a_test_score(tmp_path):
    TABLE[["a", "b", "c", "d"]].assign(kind=np.array(list("xyz"))[Y.argmax(1)]).to_csv(
        tmp_path / "t", index=False
    )
    flags = "--target=kind --loss=softmax --intercept --max-nonzeros=6 --column-l1 --cv=2 --holdout=0.2"
    report = trained(tmp_path, 1, tmp_path / "t", *flags.split(), "--out", tmp_path / "model")
    assert {row.name for row in ht.load(tmp_path / "model").coefficients()} == {"a", "b"}
    assert report["test"]["log_loss"] < np.log(3)
    assert (report["nonzeros"], report["test"]["rows"], report["cv"]["metric"]) == (6, 12, "log_loss")
