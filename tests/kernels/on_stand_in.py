"""The GPU path on the stand-in device. test_devices.py runs these in a process of their own."""

import gc
import sys
from pathlib import Path

import inner_solvers
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from cluster_support import write_libsvm
from stand_in import meter

import hydra_torch as ht
from hydra_torch.commands import train
from hydra_torch.fit import fitting
from hydra_torch.kernels import gram, lines, torch_matrix
from hydra_torch.methods.base import Budget
from hydra_torch.methods.block import sizes

sys.path.append(str(Path(__file__).parents[2] / "scripts"))
import check_gpu

#: Not the current one.
DEVICE = torch.device("standin", 1)
RNG = np.random.default_rng(0)
A = RNG.normal(size=(80, 30)) + 2 * RNG.normal(size=(80, 1))
Y = A @ RNG.normal(size=30) + 5 * RNG.normal(size=80)


@pytest.fixture(autouse=True)
def fresh_meter(monkeypatch):
    monkeypatch.setattr(fitting, "share_of_cores", lambda ranks: 1)
    meter.reset()


@pytest.mark.parametrize(
    "mixed",
    [
        lambda x: x + torch.ones(3),
        lambda x: torch.ones(3) * x[0],
        lambda x: x @ x.to("standin:0"),
        lambda x: x.index_select(0, torch.tensor([0])),
        lambda x: torch.zeros(()).add_(x[0]),
        lambda x: torch.ones(3)[x.long()],
        lambda x: x.numpy(),
    ],
)
def test_the_stand_in_refuses_what_cuda_does(mixed):
    with pytest.raises(RuntimeError):
        mixed(torch.ones(3, device=DEVICE))


def test_the_stand_in_counts():
    before, x = meter.held, torch.ones(4).to(DEVICE)
    assert (float(x[0]), x.tolist(), len(x.nonzero()), len(x[x > 0])) == (1, [1] * 4, 4, 4)
    assert (meter.reads, meter.uploaded, meter.downloaded, meter.held - before) == (4, 16, 16, 16)


@pytest.mark.parametrize("case", list(check_gpu.cases()), ids=str)
def test_the_device_agrees_with_the_cpu(case):
    check_gpu.check(case, DEVICE)


def reads_and_rounds(rounds, **options):
    """Of one step."""
    fit = fitting.Fit(sp.csc_array(A), Y > 0, intercept=True, device=DEVICE, **options)
    fit.each(lambda solver: solver.certificate)
    meter.reset()
    fit.each(lambda solver: solver.step(Budget(rounds)))
    return np.array([meter.reads / len(fit.solvers), fit.solvers[0].state.rounds])


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("name", ["passes", "conjugate gradients", "quasi-Newton"])
def test_a_round_of_the_default_method_reads_the_device_once(name, ranks, monkeypatch):
    inner_solvers.prefer(monkeypatch, name)
    options = {"penalty": ht.L2(1e-2), "ranks": ranks, "split": "columns" if name == "passes" else "rows"}
    reads, rounds = reads_and_rounds(5, **options) - reads_and_rounds(2, **options)
    assert reads == rounds > 1


@pytest.mark.parametrize("loss", ["square", "logistic", "hinge"])
def test_a_round_of_hydra_never_reads_the_device(loss):
    options = {"loss": loss, "penalty": ht.L2(1.0), "method": ht.Hydra(tau=1), "ranks": 2}
    assert list(reads_and_rounds(5, **options) - reads_and_rounds(3, **options)) == [0, 2]


@pytest.mark.parametrize(
    "options",
    [
        {"intercept": True, "standardize": True},
        {"ranks": 2, "split": "rows"},
        {"ranks": 2, "method": ht.Hydra(), "max_rounds": 2, "tol": 0},
        {"loss": "hinge", "penalty": ht.L2(1e-3), "intercept": True, "max_rounds": 2, "tol": 0},
    ],
)
def test_a_dense_tensor_stays_on_its_device(options):
    matrix = torch.randn(500, 400, generator=torch.Generator().manual_seed(0))
    y, there = matrix[:, 0].numpy() > 0, matrix.to(DEVICE)
    meter.reset()
    result = ht.solve(there, y, **{"penalty": ht.L1(50.0)} | options)
    assert result.x.device == DEVICE
    assert result.x.any()
    assert meter.uploaded + meter.downloaded < matrix.nbytes / 4
    assert torch.equal(there.cpu(), matrix)


def test_a_bad_entry_on_the_device_is_named():
    matrix = torch.ones(5, 3)
    matrix[4, 1] = torch.nan
    with pytest.raises(ht.InputError, match="NaN at row 4, column 1"):
        ht.solve(matrix.to(DEVICE), np.ones(5))


@pytest.mark.parametrize("problem", list(check_gpu.large_problems(400_000)), ids=lambda problem: problem[0])
def test_the_device_holds_one_and_a_half_shares_and_frees_them(problem, monkeypatch):
    """In miniature: no temporary may be small in itself."""
    monkeypatch.setattr(torch_matrix, "_PIECE", 2**14)
    monkeypatch.setattr(lines, "_CHUNK", 2**14)
    monkeypatch.setattr(gram, "_SLAB", 2**13)
    monkeypatch.setattr(gram, "_SLAB_ROWS", 32)
    monkeypatch.setattr(sizes, "_SMALL_COPY", 0)
    gc.collect()
    gc.disable()
    before = meter.held
    try:
        assert 1 <= check_gpu.measure(problem[1], problem[2] | {"max_rounds": 4, "tol": 0}, DEVICE)[1] <= 1.5
        assert meter.held - before < 2**16
    finally:
        gc.enable()


def test_a_path_uploads_the_matrix_once():
    matrix = RNG.normal(size=(500, 400))
    ht.path(matrix, matrix[:, 0], strengths=[200.0, 100.0], intercept=True, device=DEVICE)
    assert matrix.nbytes <= meter.uploaded < 1.2 * matrix.nbytes


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_full_device_is_explained(ranks):
    meter.capacity = meter.held + 2**11
    with pytest.raises(torch.OutOfMemoryError, match=r"ran out of device memory: use more GPUs.* bytes\)$"):
        ht.solve(A, Y, ranks=ranks, device=DEVICE)


def test_train_explains_a_full_device_in_one_line(tmp_path, capsys):
    write_libsvm(tmp_path / "data.svm", A, Y)
    meter.capacity = meter.held + 2**11
    assert train.main([str(tmp_path / "data.svm"), "--l1=1", f"--device={DEVICE}", "--quiet"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: the fit ran out of device memory")
