"""The train and predict commands, in this process and under torchrun."""

import json
import subprocess
import sys

import numpy as np
import oracle
import pytest
from sklearn.datasets import dump_svmlight_file

import hydra_torch as ht
from hydra_torch.commands import predict, train

A, SIGNS = oracle.problem(labels=True)
BEST, X, _ = oracle.optimum(A, SIGNS, "logistic", l1=1.0)
PROBLEM = ["--loss", "logistic", "--l1", "1"]


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dump_svmlight_file(A.toarray(), SIGNS + 3, "train.svm", zero_based=False)
    return "train.svm"


def report():
    with open("report.json") as text:
        return json.load(text)


def test_train_then_predict(file, capsys):
    assert train.main([file, *PROBLEM, "--out", "model", "--report", "report.json"]) == 0
    required = (
        "objective gap converged rounds epochs seconds nonzeros ranks bytes_sent resumed_from_round history"
    )
    assert set(required.split()) <= set(report())
    assert report()["objective"] == pytest.approx(BEST, 1e-6)
    out, err = capsys.readouterr()
    assert "converged" in out
    assert "round 0 " in err
    assert predict.main(["model", file]) == 0
    out, err = capsys.readouterr()
    expected = np.where(A @ X > 0, 4, 2)
    assert out.split() == list(map(str, expected))
    assert f"({sum(expected == SIGNS + 3)} of 60)" in err


def test_l1_fraction(file):
    assert train.main([file, "--l1-fraction", "0.5", "--report", "report.json", "--quiet"]) == 0
    best = oracle.optimum(A, SIGNS + 3, "square", l1=abs(A.T @ (SIGNS + 3)).max() / 2)[0]
    assert report()["objective"] == pytest.approx(best, 1e-6)


def test_a_short_run_warns_and_keeps_its_model(file, capsys):
    assert train.main([file, *PROBLEM, "--max-rounds", "2", "--out", "model"]) == 0
    assert "warning: stopped after 2 rounds" in capsys.readouterr().err
    assert ht.load("model").x.any()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--l1=-1"], "L1 weight"),
        (["--method", "block", "--tau", "3"], "--tau belongs to --method hydra"),
        (["--out", "missing/model"], "folder missing does not exist"),
        (["--out", "train.svm"], "overwritten"),
        (["--loss", "hinge"], "needs an L2"),
        (["--device", "cuda:99"], "cuda:99"),
    ],
)
def test_bad_input_ends_with_status_2(file, capsys, flags, message):
    assert train.main([file, *flags]) == 2
    err = capsys.readouterr().err
    assert message in err
    assert len(err.splitlines()) == 1


@pytest.mark.parametrize("method", [[], ["--method", "hydra", "--kernels", "torch", "--threads", "2"]])
def test_two_gloo_processes(file, torchrun, method):
    job = torchrun(
        2, "-m", "hydra_torch.train", file, *PROBLEM, *method, "--report", "report.json", "--out", "model"
    )
    assert job.returncode == 0, job.stderr
    assert job.stdout.count("objective") == 1
    assert (report()["ranks"], report()["kernels"]) == (2, "torch" if method else "numba")
    assert report()["objective"] == pytest.approx(BEST, 1e-6)
    assert oracle.objective(A, SIGNS, ht.load("model").x, 0, "logistic", l1=1) == pytest.approx(BEST, 1e-6)


def test_a_fault_that_one_process_finds_ends_both(file, torchrun):
    with open(file, "a") as text:
        text.write("2 3:abc\n")
    job = torchrun(2, "-m", "hydra_torch.train", file)
    assert job.returncode != 0
    assert job.stderr.count("line 61") == 1
    assert "hydra_torch/" not in job.stderr


def test_known_optima_on_gloo_processes(data, torchrun, tmp_path):
    script = tmp_path / "job.py"
    script.write_text(f"""
import csv, torch.distributed as dist, hydra_torch as ht
dist.init_process_group("gloo")
for number, row in enumerate(csv.DictReader(open("{data}/optima.tsv"), delimiter="\\t")):
    if number in (1, 4, 8, 10, 13):
        result = ht.solve(
            *ht.read("{data}/" + row["file"]), loss=row["loss"], intercept=row["intercept"] == "yes",
            penalty=ht.L1(float(row["l1"])) + ht.L2(float(row["l2"])), group=dist.group.WORLD,
            kernels="torch" if number == 4 else "numba",
        )
        if dist.get_rank() == 0:
            print(result.objective / float(row["optimum"]))
dist.destroy_process_group()
""")
    job = torchrun(2, script)
    assert list(map(float, job.stdout.split())) == pytest.approx([1] * 5, 1e-6), job.stderr


def test_the_entry_point_lists_its_commands():
    job = subprocess.run(
        [sys.executable, "-m", "hydra_torch", "fit"], capture_output=True, text=True, check=False
    )
    assert job.returncode == 2
    assert "train" in job.stderr


def test_scores_and_foreign_labels(file, capsys):
    assert train.main([file, *PROBLEM, "--tol=1e-12", "--out", "model"]) == 0
    dump_svmlight_file(A.toarray(), SIGNS + 1, "other.svm", zero_based=False)
    capsys.readouterr()
    assert predict.main(["model", "other.svm", "--scores"]) == 0
    out, err = capsys.readouterr()
    assert list(map(float, out.split())) == pytest.approx(A @ X, abs=1e-4)
    assert f"{sum(SIGNS < 0)} targets are none of the model's labels" in err


def test_a_mistyped_flag_gets_one_line(capsys):
    with pytest.raises(SystemExit, match="2"):
        train.main(["--loss", "logistc"])
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_a_shard_without_its_group_gets_a_note(monkeypatch, caplog):
    monkeypatch.setattr("torch.distributed.is_initialized", lambda: True)
    monkeypatch.setattr("torch.distributed.get_world_size", lambda: 2)
    ht.solve(ht.Shard(A[:, :5], np.arange(5)), SIGNS, penalty=ht.L1(1))
    assert "without group=" in caplog.text
