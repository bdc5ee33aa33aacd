"""Classes and folds that go whole to ranks and threads."""

import threading

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from cluster_support import trained, write_libsvm

import hydra_torch as ht
from hydra_torch.comm import ThreadRanks
from hydra_torch.fit.fitting import Fit
from hydra_torch.placement.gathering import gathered
from hydra_torch.selection import sharing

A, Y = oracle.problem(n=90, d=20, density=0.3)
A = sp.csr_array(A.multiply(np.arange(90)[:, None] % 11 > 0))  # with empty rows
CLASSES = np.digitize(Y, np.quantile(Y, [0.2, 0.4, 0.6, 0.8]))


@pytest.fixture
def file(tmp_path):
    return write_libsvm(tmp_path / "classes.svm", sp.csr_matrix(A), CLASSES)


@pytest.mark.parametrize("layout", [sp.csr_array, sp.csc_array, lambda A: (A.toarray() + 1).astype("f4")])
@pytest.mark.parametrize(
    "options", [{"split": "rows"}, {"partition": "random"}, {"loss": "hinge", "penalty": ht.L2(1)}]
)
def test_any_placement_is_put_together_again(layout, options):
    weights, matrix = 1.0 + np.arange(90), layout(A)
    fit = Fit(matrix, Y > 0, sample_weight=weights, ranks=3, **options)
    whole, targets = gathered(fit.team.processes, fit.datasets, 20)
    assert (sp.issparse(whole), whole.dtype) == (sp.issparse(matrix), matrix.dtype)
    assert not abs(whole - matrix).sum()
    assert np.array_equal(targets.y, Y > 0)
    assert np.array_equal(targets.weights, weights)


@pytest.mark.parametrize(
    "flags",
    [
        ("--loss=logistic", "--l1=0.3", "--intercept", "--class-weight=balanced", "--holdout=0.2"),
        ("--loss=hinge", "--l2=1"),
        ("--loss=squared_hinge", "--cv=2", "--l1=0.1"),
    ],
)
def test_dealt_classes_give_the_model_of_one_rank(tmp_path, file, flags):
    reports = [trained(tmp_path, ranks, file, *flags, "--out", tmp_path / f"{ranks}.st") for ranks in (1, 3)]
    assert [(report["ranks"], report["classes_dealt_out"]) for report in reports] == [(1, False), (3, True)]
    assert reports[1]["objective"] == pytest.approx(reports[0]["objective"], 2e-6)
    one, three = (ht.load(tmp_path / f"{ranks}.st") for ranks in (1, 3))
    assert np.allclose(one.decision_function(A), three.decision_function(A), atol=1e-2)


def test_a_named_split_or_a_lack_of_memory_keeps_the_data_divided(tmp_path, file, monkeypatch):
    flags = file, "--loss=logistic", "--l1=1"
    assert not trained(tmp_path, 2, *flags, "--split=rows")["classes_dealt_out"]
    monkeypatch.setattr(sharing, "machine_memory", lambda: 50_000)
    assert not trained(tmp_path, 2, *flags)["classes_dealt_out"]


def test_threads_take_whole_folds_and_change_no_bit(monkeypatch):
    alone = ht.path(A, Y, strengths=4, cv=4, threads=1)
    monkeypatch.setattr(sharing, "_LARGE", 1)
    assert sharing._lanes(Fit(A, Y, threads=2), 4) == 2
    assert np.array_equal(ht.path(A, Y, strengths=4, cv=4, threads=2).cv.losses, alone.cv.losses)


def test_one_ranks_failure_stops_the_work_of_all():
    def play(comm):
        def work(own, task):
            if task:
                raise ht.InputError("this fold is bad")
            while not own.halted():
                threading.Event().wait(0.01)
            return np.zeros(1)

        with pytest.raises(ht.InputError, match="this fold is bad"):
            sharing.share_out(Fit(A, Y, group=comm), [0, 1], work, sharing.VECTOR)

    ThreadRanks(2).run(play)
