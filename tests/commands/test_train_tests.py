"""From a raw table to a scored model: weights, --holdout, --test, probabilities, and long searches."""

import json
import re
import signal
import sys

import numpy as np
import pandas as pd
import pytest
from cluster_support import command, trained, write_libsvm
from scipy.special import expit
from sklearn import metrics
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import hydra_torch as ht
from hydra_torch.commands import inspect, predict, train
from hydra_torch.fit.fitting import Fit
from hydra_torch.selection.folds import Folds, held_back

rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "age": np.where(rng.random(300) < 0.1, np.nan, rng.normal(1, 1, 300).round(2)),
        "plan": rng.choice(["a", "b", "c", None], 300),
        "town": [f"t{number}" for number in rng.geometric(0.15, 300)],
        "w": rng.uniform(0.5, 2, 300).round(2),
    }
)
Z = TABLE["age"].fillna(2) - 2 + (TABLE["plan"] == "a")
TABLE["left"] = np.where(rng.random(300) < expit(Z), "yes", "no")
HELD = held_back(0.25, 0, 300, np.arange(300))
A = rng.normal(size=(60, 4)).round(3)
CLASSES = (A[:, :3] + rng.normal(size=(60, 3))).argmax(axis=1)


def pipeline(estimator):
    encoder = make_column_transformer(
        (SimpleImputer(add_indicator=True), ["age"]),
        (OneHotEncoder(handle_unknown="ignore"), ["plan", "town"]),
    )
    return make_pipeline(encoder, estimator)


def written(tmp_path, table):
    for name, part in (("all", table), ("train", table[~HELD]), ("test", table[HELD].iloc[:, ::-1])):
        part.to_csv(tmp_path / f"{name}.csv", index=False)


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("how", ["--holdout", "--test"])
def test_the_score_is_that_of_a_scikit_learn_pipeline(tmp_path, how, ranks):
    written(tmp_path, TABLE)
    data = (
        (tmp_path / "all.csv", how, 0.25)
        if how == "--holdout"
        else (tmp_path / "train.csv", how, tmp_path / "test.csv")
    )
    flags = "--target=left --loss=logistic --l2=2 --intercept --weights=w --class-weight=balanced --tol=1e-12"
    report = trained(tmp_path, ranks, *data, *flags.split(), "--out", tmp_path / "model")
    fitted, test = TABLE[~HELD], TABLE[HELD]
    peer = pipeline(LogisticRegression(C=0.5, class_weight="balanced", tol=1e-12, max_iter=1000))
    p = peer.fit(fitted, fitted["left"], logisticregression__sample_weight=fitted["w"]).predict_proba(test)
    expected = {
        "accuracy": metrics.accuracy_score(test["left"], peer.predict(test), sample_weight=test["w"]),
        "auc": metrics.roc_auc_score(test["left"], p[:, 1], sample_weight=test["w"]),
        "log_loss": metrics.log_loss(test["left"], p, sample_weight=test["w"]),
        "rows": 75,
    }
    assert report["test"] == pytest.approx(expected, 1e-5)
    outputs = "--out", tmp_path / "p", "--report", tmp_path / "scores.json"
    command("predict", ranks, tmp_path / "model", tmp_path / "test.csv", "--probabilities", *outputs)
    np.testing.assert_allclose(np.loadtxt(tmp_path / "p"), p, atol=1e-5)
    assert json.loads((tmp_path / "scores.json").read_text()) == pytest.approx(expected, 1e-5)
    np.testing.assert_allclose(ht.load(tmp_path / "model").predict_proba(test), p, atol=1e-5)


@pytest.mark.parametrize("source", ["file", "rows", "columns"])
def test_the_model_finds_its_exposure(tmp_path, source):
    table = TABLE.drop(columns="left").assign(claims=np.random.default_rng(1).poisson(TABLE["w"] * np.exp(Z)))
    written(tmp_path, table)
    data, reading = tmp_path / "train.csv", ["--target=claims", "--exposure=w"]
    if source != "file":
        command("shard", 2, data, *reading, "--split", source, "--out", tmp_path / "shards")
        data, reading = tmp_path / "shards", []
    flags = "--loss=poisson", "--l2=2", "--intercept", "--tol=1e-12", "--out", tmp_path / "model"
    report = trained(tmp_path, 2, data, *reading, *flags, "--test", tmp_path / "test.csv")
    fitted, test = table[~HELD], table[HELD]
    peer = pipeline(PoissonRegressor(alpha=2 / fitted["w"].sum(), tol=1e-12, max_iter=1000))
    peer.fit(fitted, fitted["claims"] / fitted["w"], poissonregressor__sample_weight=fitted["w"])
    mean = peer.predict(test) * test["w"]
    assert report["test"]["deviance"] == pytest.approx(
        metrics.mean_poisson_deviance(test["claims"], mean), 1e-5
    )
    np.testing.assert_allclose(ht.load(tmp_path / "model").predict(test), mean, rtol=1e-4)
    command("predict", 3, tmp_path / "model", data, "--out", tmp_path / "p")
    np.testing.assert_allclose(np.loadtxt(tmp_path / "p"), peer.predict(fitted) * fitted["w"], rtol=1e-4)


def test_a_metric_of_several_classes_is_that_of_the_whole_model(tmp_path):
    flags = ["--loss=logistic", "--l1=0", "--cv=2", "--cv-metric=log_loss", "--tol=1e-10"]
    cv = trained(tmp_path, 1, write_libsvm(tmp_path / "data", A, CLASSES), *flags)["cv"]
    folds, found = Folds.of(Fit(A, CLASSES), 2).of_rows(np.arange(60)), []
    for fold in range(2):
        peer = LogisticRegression(C=2 / cv["strengths"][20], fit_intercept=False, tol=1e-10)
        peer = OneVsRestClassifier(peer).fit(A[folds != fold], CLASSES[folds != fold])
        found.append(metrics.log_loss(CLASSES[folds == fold], peer.predict_proba(A[folds == fold])))
    assert cv["mean_score"][20] == pytest.approx(np.mean(found), 1e-4)
    assert cv["best_index"] == np.argmin(cv["mean_score"])


def test_a_size_counts_all_classes_and_one_bar_covers_the_job(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    data, report = write_libsvm(tmp_path / "data", A, CLASSES), tmp_path / "report"
    assert train.main([str(data), "--loss=logistic", "--max-nonzeros=4", "--cv=2", f"--report={report}"]) == 0
    shown, report = capsys.readouterr().err, json.loads(report.read_text())
    assert 0 < report["nonzeros"] <= 4
    assert shown.count("\n") == 1
    assert re.match(r"\|.{10}\| fit (\d+) of \1 ", shown.split("\r")[-1])
    beyond = report["cv"]["strengths"][-1] / 10**0.1
    assert trained(tmp_path, 1, data, "--loss=logistic", "--l1", beyond)["nonzeros"] > 4


def test_cv_stops_on_a_signal_and_resumes(tmp_path, monkeypatch, capsys):
    flags = [
        str(write_libsvm(tmp_path / "data", A, A[:, 0] + CLASSES)),
        "--loss=huber",
        "--delta=1",
        "--cv=2",
    ]
    whole, run, steps = trained(tmp_path, 1, *flags), Fit.run, []

    def counted(fit, *arguments):
        result = run(fit, *arguments)
        steps.append(len(result.history) - 1)
        if len(steps) == 40:
            signal.raise_signal(signal.SIGTERM)
        return result

    monkeypatch.setattr(Fit, "run", counted)
    flags += ["--checkpoint", str(tmp_path / "saved")]
    assert train.main(flags) == 143
    assert re.search(r"fit \d+ of 63 .* s, about .* left", capsys.readouterr().err)
    resumed = trained(tmp_path, 1, *flags)
    assert len(steps) == 40 + 63
    assert sum(steps[:40]) > 30
    assert not any(steps[40:80])
    np.testing.assert_allclose(resumed["cv"]["mean"], whole["cv"]["mean"], rtol=1e-3)
    assert resumed["l1"] == whole["l1"]


def test_outputs_at_urls(tmp_path, capsys):
    memory = pytest.importorskip("fsspec").filesystem("memory")
    data, at = str(write_libsvm(tmp_path / "data", A, CLASSES)), f"memory://{tmp_path.name}"
    outputs = [f"--out={at}/model", f"--report={at}/report", f"--checkpoint={at}/saved"]
    assert train.main([data, "--loss=logistic", "--max-nonzeros=1", "--quiet", *outputs]) == 0
    command("predict", 2, f"{at}/model", data, f"--out={at}/labels", f"--report={at}/scores")
    assert inspect.main([f"{at}/model", f"--out={at}/table.csv"]) == 0
    labels = np.array(memory.cat(f"{at}/labels").split(), int)
    np.testing.assert_array_equal(labels, ht.load(f"{at}/model").predict(A))
    assert json.loads(memory.cat(f"{at}/scores"))["accuracy"] == pytest.approx(np.mean(labels == CLASSES))
    assert (
        json.loads(memory.cat(f"{at}/report"))["nonzeros"]
        == memory.cat(f"{at}/table.csv").count(b"feature")
        == 1
    )


def test_a_label_is_no_formula_in_a_csv_file(tmp_path):
    np.save(tmp_path / "A.npy", A)
    ht.solve(A, np.where(CLASSES, "=f(1)", "-"), loss="logistic", penalty=ht.L2(1)).model.save(tmp_path / "m")
    assert predict.main([str(tmp_path / "m"), str(tmp_path / "A.npy"), f"--out={tmp_path / 'p.csv'}"]) == 0
    assert set((tmp_path / "p.csv").read_text().split()) == {"'=f(1)", "-"}


def test_a_bad_test_file_loses_nothing(tmp_path, capsys):
    (tmp_path / "bad").write_text("1 1:1\n2 x:y\n")
    files = [f"--{name}={tmp_path / name}" for name in ("out", "report")]
    assert (
        train.main([str(write_libsvm(tmp_path / "data", A, CLASSES)), f"--test={tmp_path / 'bad'}", *files])
        == 2
    )
    assert "fitted, but could not be tested" in capsys.readouterr().err
    assert (
        ht.load(tmp_path / "out").x.count_nonzero()
        == json.loads((tmp_path / "report").read_text())["nonzeros"]
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--holdout=20", "between 0 and 1"),
        ("--holdout=0.001", "leaves none to test on"),
        ("--test=absent", "no such file"),
        ("--class-weight=balanced", "is a regression"),
        ("--loss=tweedie", "needs --power"),
        ("--delta=1", "belongs to --loss huber"),
        ("--cv-metric=r2", "give --cv"),
        ("--loss=logistic --cv=2 --cv-metric=auc", "with 3 classes"),
        ("--max-nonzeros=2 --l1=1", "leave out --l1"),
    ],
)
def test_bad_flags(tmp_path, capsys, flags, message):
    assert train.main([str(write_libsvm(tmp_path / "data", A, CLASSES)), *flags.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(("ranks", "flags"), [(1, []), (2, ["--cv-metric=accuracy"])])
def test_a_class_of_one_row_does_not_stop_cross_validation(tmp_path, ranks, flags):
    data = write_libsvm(tmp_path / "data", A, np.where(np.arange(60) == 7, 9, CLASSES))
    report = trained(tmp_path, ranks, data, "--loss=logistic", "--cv=2", "--max-nonzeros=6", *flags)
    assert report["converged"]
    assert np.isfinite(report["cv"]["mean_score"]).all()
    assert report["cv"]["best_index"] > 0


def test_a_class_that_is_held_out_whole_is_named(tmp_path, capsys):
    row = held_back(0.2, 0, 60, np.arange(60)).argmax()
    data = write_libsvm(tmp_path / "data", A, np.where(np.arange(60) == row, 9, CLASSES))
    assert train.main([str(data), "--loss=logistic", "--l2=1", "--holdout=0.2"]) == 2
    assert "no row of the class '9'" in capsys.readouterr().err


def test_the_test_file_is_read_as_the_training_file_was(tmp_path, caplog):
    table = pd.DataFrame(A, columns=list("abcd")).assign(y=A[:, 0] + CLASSES)
    table.to_csv(plain := tmp_path / "plain.csv", index=False, header=False)
    table.to_csv(named := tmp_path / "named.csv", index=False)
    table.rename(columns={"y": "z"}).to_csv(other := tmp_path / "other.csv", index=False)
    command("shard", 1, named, "--target=y", "--drop=b", "--out", shards := tmp_path / "shards")
    expected = np.sqrt(np.linalg.lstsq(A[:, [0, 2, 3]], table["y"])[1][0] / 60)
    for flags in (
        [plain, "--header=0", "--target=5", "--drop=2", "--test", plain],
        [named, "--target=y", "--drop=b", "--test", other, "--test-target=z"],
        [named, "--target=y", "--drop=b", "--separator=,", "--test", shards],
    ):
        assert trained(tmp_path, 1, *flags)["test"]["rmse"] == pytest.approx(expected)
    assert "ignoring" not in caplog.text


def test_a_search_resumes_at_a_url_and_keeps_its_login_secret(tmp_path, capsys, monkeypatch):
    memory = pytest.importorskip("fsspec").filesystem("memory")
    at, run, steps = f"memory://user:SECRET@{tmp_path.name}", Fit.run, []
    flags = [str(write_libsvm(tmp_path / "data", A, CLASSES)), "--cv=2", "--max-nonzeros=1"]
    flags += [f"--out={at}/model", f"--report={at}/report", f"--checkpoint={at}/saved"]
    assert train.main(flags) == 0
    monkeypatch.setattr(Fit, "run", lambda *given: steps.append(run(*given)) or steps[-1])
    assert train.main(flags) == 0
    assert {len(result.history) for result in steps} == {1}
    said = "".join(capsys.readouterr())
    assert "resuming from the fits that are saved in memory://***@" in said
    stored = [memory.cat(name) for name in memory.find("/") if tmp_path.name in name]
    assert len(stored) > 10
    assert b"SECRET" not in b"".join([said.encode(), *stored])
