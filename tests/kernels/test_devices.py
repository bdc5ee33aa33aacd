"""The GPU path, as far as a CPU can test it, and on a GPU where there is one."""

import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import oracle
import pytest
import torch

import hydra_torch as ht

A, Y = oracle.problem(labels=True)
HERE = Path(__file__).parent


def test_on_a_stand_in_device():
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", HERE / "on_stand_in.py"]
    job = subprocess.run(command, capture_output=True, text=True)
    assert job.returncode == 0, job.stdout


def test_messages_follow_the_data_and_a_full_device_ends_all_ranks(torchrun, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(HERE.parent / "support"), prepend=":")
    job = torchrun(3, HERE / "ranks_on_stand_in.py")
    assert job.stdout == "all as it should be\n", job.stderr


def test_the_ring_batches_its_send_and_receive_as_nccl_requires(monkeypatch):
    from hydra_torch.comm import group

    batches = []
    monkeypatch.setattr(group.dist, "get_global_rank", lambda _, rank: rank)
    monkeypatch.setattr(group.dist, "P2POp", lambda op, tensor, peer, _: (op.__name__, len(tensor), peer))
    monkeypatch.setattr(group.dist, "batch_isend_irecv", lambda ops: batches.append(ops) or [])
    comm = group.GroupCommunicator.__new__(group.GroupCommunicator)
    vars(comm).update(group=SimpleNamespace(), rank=0, size=3, wire=torch.device("cpu"))
    comm.start_shift(torch.ones(4), torch.empty(4))()
    assert batches == [[("irecv", 4, 2), ("isend", 4, 1)]]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
@pytest.mark.parametrize("method", [ht.BlockHydra(), ht.Hydra()])
@pytest.mark.parametrize("loss", ["square", "logistic", "hinge"])
def test_cuda(method, loss):
    matrix = torch.tensor(A.toarray(), device="cuda")
    result = ht.solve(matrix, Y, loss=loss, penalty=ht.L2(1.0), intercept=True, method=method)
    assert result.x.is_cuda
    oracle.assert_optimal(result, oracle.optimum(A, Y, loss, l2=1.0, intercept=True)[0])


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="NCCL needs two GPUs")
@pytest.mark.parametrize("method", ["--method=block", "--protocol=ra-fp", "--protocol=asl-fp"])
def test_nccl(method, torchrun, tmp_path):
    from sklearn.datasets import dump_svmlight_file

    dump_svmlight_file(A.toarray(), Y, str(tmp_path / "data"), zero_based=False)
    flags = "--device=cuda", "--l1=1", method, "--report", tmp_path / "report"
    assert torchrun(2, "-m", "hydra_torch.train", tmp_path / "data", *flags).returncode == 0
    objective = json.loads((tmp_path / "report").read_text())["objective"]
    assert objective == pytest.approx(oracle.optimum(A, Y, "square", l1=1.0)[0], 1e-6)
