"""Several classes and --cv in the commands, and how they show text from a file."""

import csv
import json

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import LogisticRegression

import hydra_torch as ht
from hydra_torch.comm import ThreadRanks
from hydra_torch.commands import predict, train
from hydra_torch.commands.flags.train import train_parser
from hydra_torch.util.text import inert

rng = np.random.default_rng(0)
A = (rng.normal(size=(90, 6)) * (rng.random((90, 6)) < 0.7)).round(3)
CLASSES = (A[:, :3] + 0.5 * rng.normal(size=(90, 3))).argmax(axis=1)


def run(tmp_path, data, *flags):
    model, report = tmp_path / "model.safetensors", tmp_path / "report.json"
    assert train.main([str(data), "--quiet", "--out", str(model), "--report", str(report), *flags]) == 0
    return ht.load(model), json.loads(report.read_text())


def libsvm(tmp_path, y):
    dump_svmlight_file(A, y, str(tmp_path / "data.svm"), zero_based=False)
    return tmp_path / "data.svm"


def test_each_class_is_fitted_against_the_rest(tmp_path, capsys):
    data = libsvm(tmp_path, 10 * CLASSES)
    model, report = run(tmp_path, data, "--loss=logistic", "--l2=2", "--intercept", "--tol=1e-12")
    peers = [LogisticRegression(C=0.5, tol=1e-10).fit(A, k == CLASSES) for k in range(3)]
    np.testing.assert_allclose(model.x, [peer.coef_[0] for peer in peers], atol=1e-5)
    np.testing.assert_allclose(report["intercept"], [peer.intercept_[0] for peer in peers], atol=1e-5)
    scores = np.column_stack([peer.decision_function(A) for peer in peers])
    loss = np.logaddexp(0, np.where(CLASSES[:, None] == range(3), -scores, scores)).sum()
    assert report["objective"] == pytest.approx(loss + float(model.x.square().sum()))
    assert report["history"][-1]["objective"] == report["objective"] < report["history"][0]["objective"]
    assert report["nonzeros"] == 18
    capsys.readouterr()
    assert predict.main([str(tmp_path / "model.safetensors"), str(data)]) == 0
    assert capsys.readouterr().out.split() == [str(10 * k) for k in scores.argmax(axis=1)]


def test_lambda_max_covers_every_class(tmp_path):
    data = libsvm(tmp_path, CLASSES)
    nonzeros = [
        run(tmp_path, data, "--loss=logistic", f"--l1-fraction={f}")[1]["nonzeros"] for f in (1, 0.99)
    ]
    assert nonzeros == [0, 1]


def test_dna(tmp_path, data):
    A, y = ht.read(data / "libsvm" / "dna.scale")
    model, report = run(
        tmp_path, data / "libsvm" / "dna.scale", "--loss=squared_hinge", "--l1=5", "--intercept"
    )
    assert report["converged"]
    assert model.classes.tolist() == [1, 2, 3]
    assert np.mean(model.predict(A) == y) > 0.95


@pytest.mark.parametrize(("flags", "name"), [(["--l2=0.5"], "l1"), (["--l1=0.5"], "l2")])
def test_cv_chooses_the_weight_that_is_not_given(tmp_path, flags, name):
    y = (A[:, 0] + np.random.default_rng(1).normal(size=90)).round(3)
    model, report = run(tmp_path, libsvm(tmp_path, y), "--cv=3", "--tol=1e-10", *flags)
    penalty, fixed = (ht.L1(1), ht.L2(0.5)) if name == "l1" else (ht.L2(1), ht.L1(0.5))
    path = ht.path(A, y, penalty=penalty, fixed=fixed, strengths=len(report["cv"]["mean"]), cv=3, tol=1e-10)
    assert 0 < path.cv.best_index < len(path) - 1
    assert report[name] == pytest.approx(path.strengths[path.cv.best_index])
    np.testing.assert_allclose(model.x, path.best.x, atol=1e-5)


def test_cv_of_several_classes_on_two_ranks(tmp_path, capsys):
    flags = ["--loss=squared_hinge", "--cv=2", "--tol=1e-7", "--l2=3"]
    data = libsvm(tmp_path, CLASSES)
    model, report = run(tmp_path, data, *flags)
    out, told = tmp_path / "two.safetensors", tmp_path / "two.json"
    args = train_parser().parse_args([str(data), *flags, f"--out={out}", f"--report={told}"])
    capsys.readouterr()
    ThreadRanks(2).run(lambda comm: train.train(args, comm))
    assert capsys.readouterr().out.count("chosen by 2 folds") == 1
    np.testing.assert_allclose(json.loads(told.read_text())["cv"]["mean"], report["cv"]["mean"], rtol=1e-3)
    np.testing.assert_allclose(ht.load(out).x, model.x, atol=1e-3)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--cv=1"], "at least 2"),
        (["--cv=3", "--l1=1", "--l2=1"], "no weight left"),
        (["--cv=91"], "90 rows"),
        (["--loss=logistic"], "regression"),
    ],
)
def test_bad_flags(tmp_path, capsys, flags, message):
    assert train.main([str(libsvm(tmp_path, A[:, 0])), *flags]) == 2
    assert message in capsys.readouterr().err


def test_names_and_labels_stay_inert(tmp_path, capsys):
    labels, data = np.array(["two\x0blines", "\x1b[2Jclear", "a\u2028b\u202e"]), tmp_path / "data.csv"
    with data.open("w", newline="", encoding="utf-8") as file:
        header = ["größe\x07", "new\nline", "c", "d", "e", "f", "label"]
        csv.writer(file).writerows([header, *([*row, labels[k]] for row, k in zip(A, CLASSES, strict=True))])
    model, _ = run(tmp_path, data, "--loss=logistic", "--l1=3", "--target=label")
    summary = capsys.readouterr().out
    assert r"größe\x07, for class two\x0blines" in summary
    assert r"new line, for class \x1b[2Jclear" in summary
    assert summary.replace("\n", "").isprintable()
    assert set(model.classes) == set(labels)
    assert predict.main([str(tmp_path / "model.safetensors"), str(data)]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 90
    assert set(lines) == {r"two\x0blines", r"\x1b[2Jclear", r"a\u2028b\u202e"}


def test_a_label_with_a_line_break_takes_one_line(tmp_path, capsys):
    model = ht.solve(A, np.where(CLASSES, "a\r\nb", "c"), loss="logistic", penalty=ht.L2(1)).model
    model.save(tmp_path / "model.safetensors")
    np.save(tmp_path / "A.npy", A)
    assert predict.main([str(tmp_path / "model.safetensors"), str(tmp_path / "A.npy")]) == 0
    assert set(capsys.readouterr().out.splitlines()) == {r"a\r\nb", "c"}


def test_ordinary_text_is_left_alone():
    text = "a\u00a0b 名前 \u0645\u06cc\u200c\u0631\u0648\u0645 c:\\new"
    assert inert(text) == text
