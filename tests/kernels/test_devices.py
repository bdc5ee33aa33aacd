"""The GPU path, as far as a CPU can test it, and on a GPU where there is one."""

import json
from types import SimpleNamespace

import numpy as np
import oracle
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import hydra_torch as ht
from hydra_torch.fit.fitting import Fit
from hydra_torch.kernels.batches import BatchSweeper
from hydra_torch.kernels.columns import Columns
from hydra_torch.kernels.contract import Quadratic
from hydra_torch.kernels.torch_matrix import TorchMatrix
from hydra_torch.problem.terms import Elastic

A, Y = oracle.problem(labels=True)
META = torch.device("meta")


@pytest.mark.parametrize("columns", [Columns.of(A), Columns.dense(A.toarray().T.astype("f4"))])
def test_the_torch_kernels_stay_on_their_device(columns):
    """A meta tensor has no values, so reading one back or mixing in a CPU vector fails."""
    matrix = TorchMatrix.on(META, columns).take(np.array([5, 1, 7]))
    x, u, number = matrix.zeros(3), matrix.zeros(60), matrix.zeros(1)[0]
    term = Elastic(number, x, number, number)
    swept = BatchSweeper(matrix, Quadratic(x, x, u, 60.0, term)).step_all(x, u, 1.0)
    outputs = matrix.gradient(u), matrix.squares(u), matrix.product(x), matrix.touched_rows(), swept
    assert {output.device for output in outputs} == {META}
    assert [len(output) for output in outputs[:3]] == [3, 3, 60]


class HostReads(TorchDispatchMode):
    """Counts the ops whose result a GPU would have to send to the host."""

    def __init__(self):
        super().__init__()
        self.count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        unsized = name == "repeat_interleave" and (kwargs or {}).get("output_size") is None
        masked = name.startswith("index") and any(
            getattr(index, "dtype", None) == torch.bool
            for index in (args[1] if isinstance(args[1], list) else ())
        )
        self.count += (
            unsized or masked or name in ("_local_scalar_dense", "nonzero", "masked_select", "_unique2")
        )
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("loss", ["square", "logistic"])
def test_a_round_of_hydra_never_waits_for_the_device(loss, intercept, monkeypatch):
    fit = Fit(
        A, Y, loss=loss, penalty=ht.L1(0.1), intercept=intercept, method=ht.Hydra(tau=1), kernels="torch"
    )
    stepper, state = fit.solvers[0].stepper, fit.solvers[0].state
    residual = stepper.residual(state)
    for name in ("numpy", "tolist"):
        monkeypatch.setattr(torch.Tensor, name, None)
    with HostReads() as reads:
        for sample in ([0], [2, 3, 4, 5, 6]):
            moved = stepper.rounds(state.x, residual, np.array([sample]), stepper.step_weights)
        assert reads.count == 0
        assert float(moved) > 0
        assert reads.count == 1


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
