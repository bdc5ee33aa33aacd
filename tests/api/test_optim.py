import copy
import io
import random

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from sklearn.linear_model import Lasso, LogisticRegression

import hydra_torch as ht
from hydra_torch.comm import ThreadRanks
from hydra_torch.optim import HydraOptimizer

rng = np.random.default_rng(0)
A = rng.normal(size=(40, 15)) * (rng.random((40, 15)) < 0.5)
Y = A[:, :3] @ [3.0, -2.0, 1.0] + 0.3 * rng.normal(size=40) + 2


def lasso(l1, **more):
    return Lasso(l1 / 40, tol=1e-14, **more).fit(A, Y)


def converge(optimizer, tol=1e-12):
    for _ in range(400):
        objective = optimizer.step()
        if optimizer.gap <= tol * objective:
            return objective
    raise AssertionError(f"the gap is still {optimizer.gap}")


@pytest.mark.parametrize(
    ("dtype", "settings"),
    [(torch.float32, {}), (torch.float64, {"method": ht.Hydra(tau=2), "ranks": 2}), (torch.bfloat16, {})],
)
def test_steps_fit_a_layer_in_place(dtype, settings):
    layer, peer = torch.nn.Linear(15, 1, dtype=dtype), lasso(2)
    address = layer.weight.data_ptr()
    optimizer = HydraOptimizer([layer.weight], A, Y, bias=layer.bias, penalty=ht.L1(2), **settings)
    objective = converge(optimizer)
    assert objective == pytest.approx(np.sum((peer.predict(A) - Y) ** 2) / 2 + 2 * np.abs(peer.coef_).sum())
    assert (layer.weight.dtype, layer.weight.data_ptr(), layer.weight.grad) == (dtype, address, None)
    close = {"rtol": torch.finfo(dtype).eps, "atol": 1e-5}
    np.testing.assert_allclose(layer.weight.detach().double()[0], peer.coef_, **close)
    np.testing.assert_allclose(layer.bias.item(), peer.intercept_, **close)


def test_the_penalty_follows_param_groups():
    w = torch.zeros(15, dtype=torch.float64)
    optimizer = HydraOptimizer([{"params": [w], "l1": 1e4}], A, Y)
    optimizer.step()
    assert not w.any()
    optimizer.param_groups[0].update(l1=torch.full((15,), 3.0), lower=0.0)
    converge(optimizer)
    np.testing.assert_allclose(w, lasso(3, positive=True, fit_intercept=False).coef_, atol=1e-5)
    optimizer.param_groups[0]["l2"] = -1
    with pytest.raises(ht.InputError, match="L2 weight"):
        optimizer.step()


def test_an_edited_parameter_is_the_next_starting_point():
    w, best = torch.zeros(15, dtype=torch.float64), lasso(2, fit_intercept=False).coef_
    optimizer = HydraOptimizer([w], A, Y, penalty=ht.L1(2), method=ht.Hydra(tau=1))
    optimizer.step()
    assert optimizer.gap > 1
    w.data.copy_(torch.from_numpy(best))
    optimizer.step()
    assert optimizer.gap < 1e-8
    w[3] = torch.nan
    with pytest.raises(ht.InputError, match="position 3"):
        optimizer.step()


@pytest.mark.parametrize(("loss", "penalty"), [("logistic", ht.L1(np.full(15, 0.1))), ("hinge", ht.L2(1))])
def test_a_saved_state_goes_on_with_the_same_bits(loss, penalty):
    def build(**settings):
        w, b = torch.zeros(15), torch.zeros(())
        return w, b, HydraOptimizer([w], A, Y > 2, bias=b, loss=loss, method=ht.Hydra(tau=3), **settings)

    w, b, first = build(penalty=penalty)
    for _ in range(3):
        first.step()
    file = io.BytesIO()
    torch.save({"w": w, "b": b, "optimizer": first.state_dict()}, file)
    expected = [first.step() for _ in range(3)]
    for ranks in (1, 2):
        saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        w, b, second = build(penalty=penalty if loss == "hinge" else None, ranks=ranks)
        second.load_state_dict(saved["optimizer"])
        w.copy_(saved["w"])
        b.copy_(saved["b"])
        objectives = [second.step() for _ in range(3)]
        assert objectives == (expected if ranks == 1 else pytest.approx(expected, rel=0.3))
        assert second.state[w]["steps"] == 6


@pytest.mark.parametrize("sharded", [False, True])
def test_ranks_that_start_apart_reach_one_answer(sharded):
    peer = lasso(2)

    def rank(comm):
        columns = np.arange(comm.rank, 15, 2) if sharded else np.arange(15)
        data = ht.Shard(sp.csc_array(A[:, columns]), columns=columns) if sharded else A
        w, b = torch.full((len(columns),), float(comm.rank)), torch.tensor([5.0 * comm.rank])
        optimizer = HydraOptimizer([w], data, Y, bias=b, penalty=ht.L1(2), group=comm)
        optimizer.step()
        if comm.rank == 1:
            w[0] = 9
        converge(optimizer)
        np.testing.assert_allclose(w, peer.coef_[columns], atol=1e-5)
        return b.item()

    assert ThreadRanks(2).run(rank) == pytest.approx([peer.intercept_] * 2, abs=1e-5)


def test_global_state_is_left_alone():
    def snapshot():
        generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()
        return generators, torch.get_num_threads(), torch.is_grad_enabled()

    HydraOptimizer([torch.zeros(15)], A, Y)  # torch imports more of itself for the first optimizer
    before = snapshot()
    HydraOptimizer([torch.zeros(15)], A, Y, method=ht.Hydra(), kernels="torch", threads=3).step()
    ht.solve(A, Y, penalty=ht.L1(1)).model.to_linear()
    assert snapshot() == before


SUBGROUP = """
import torch, torch.distributed as dist, hydra_torch as ht
dist.init_process_group("gloo")
pair = dist.new_group([0, 2])
A = torch.randn(30, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
truth, w = torch.arange(6.0, dtype=torch.float64), torch.zeros(6, dtype=torch.float64)
if dist.get_rank() != 1:
    optimizer = ht.optim.HydraOptimizer([w], A, A @ truth, group=pair)
    for _ in range(8):
        optimizer.step()
dist.all_reduce(w)
torch.testing.assert_close(w, 2 * truth)
dist.destroy_process_group()
"""


def test_a_subgroup_leaves_the_world_usable(tmp_path, torchrun):
    (tmp_path / "job.py").write_text(SUBGROUP)
    job = torchrun(3, tmp_path / "job.py")
    assert job.returncode == 0, job.stderr


def test_misuse_is_named():
    layer = torch.nn.Linear(15, 1)
    with pytest.raises(ht.InputError, match=r"bias=layer\.bias"):
        HydraOptimizer(layer.parameters(), A, Y)
    with pytest.raises(ht.InputError, match=r"length 15.*\(3, 5\)"):
        HydraOptimizer([torch.zeros(3, 5)], A, Y)
    with pytest.raises(ht.InputError, match="lives in bias"):
        HydraOptimizer([layer.weight], A, Y, intercept=True)
    with pytest.raises(TypeError, match="'lr'"):
        HydraOptimizer([layer.weight], A, Y, lr=0.1)
    optimizer = HydraOptimizer([layer.weight], A, Y)
    with pytest.raises(ht.InputError, match="not from a HydraOptimizer"):
        optimizer.load_state_dict(torch.optim.SGD([layer.weight]).state_dict())
    with pytest.raises(TypeError, match="state_dict"):
        copy.deepcopy(optimizer)


def test_a_model_becomes_a_layer():
    model = ht.solve(A, Y, penalty=ht.L1(2), intercept=True).model
    layer, expected = model.to_linear(torch.float64), model.decision_function(A)
    np.testing.assert_allclose(layer(torch.from_numpy(A)).detach()[:, 0], expected)
    layer.weight.data.zero_()
    assert model.x.any()
    assert model.to_linear().weight.dtype == torch.float32
    assert layer.bias.requires_grad


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_a_distributed_checkpoint_takes_no_step_and_resumes(loss, tmp_path):
    from torch.distributed import checkpoint
    from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict

    def build(l2):
        layer = torch.nn.Linear(15, 1)
        before = layer.weight.clone()
        settings = {"loss": loss, "penalty": ht.L2(l2), "method": ht.Hydra(tau=3)}
        optimizer = HydraOptimizer([layer.weight], A, Y > 2, bias=layer.bias, **settings)
        state = {"model": layer.state_dict(), "optimizer": get_optimizer_state_dict(layer, optimizer)}
        assert torch.equal(layer.weight, before)
        return layer, optimizer, state

    layer, first, state = build(1)
    for _ in range(3):
        first.step()
    checkpoint.save(state | {"optimizer": get_optimizer_state_dict(layer, first)}, checkpoint_id=tmp_path)
    layer, second, state = build(1 if loss == "hinge" else 7)  # the dual scales its intercept by the first l2
    checkpoint.load(state, checkpoint_id=tmp_path)
    set_optimizer_state_dict(layer, second, state["optimizer"])
    assert [second.step() for _ in range(3)] == [first.step() for _ in range(3)]


def test_a_scheduler_is_told_what_can_be_scheduled():
    optimizer = HydraOptimizer([torch.zeros(15)], A, Y)
    optimizer.load_state_dict(optimizer.state_dict())
    with pytest.raises(ht.InputError, match=r"^HydraOptimizer has no learning rate.*l1"):
        torch.optim.lr_scheduler.StepLR(optimizer, 1)
    optimizer.param_groups[0]["lr"] = 0.1
    with pytest.warns(UserWarning, match="no learning rate"):
        optimizer.step()


def test_a_closure_is_called_with_gradients_on():
    calls, optimizer = [], HydraOptimizer([torch.zeros(15)], A, Y, penalty=ht.L1(1e4))
    with torch.no_grad():
        objective = optimizer.step(lambda: calls.append(torch.is_grad_enabled()))
    assert (calls, objective) == ([True], pytest.approx(Y @ Y / 2))


CLASSES = np.digitize(Y, [1, 3])


@pytest.mark.parametrize(
    ("loss", "y", "split"),
    [
        ("softmax", CLASSES, "rows"),
        ("softmax", CLASSES, "columns"),
        ("square", np.column_stack([Y, CLASSES]), "auto"),
        ("poisson", CLASSES, "rows"),
        ("hinge", Y > 2, "auto"),
    ],
)
def test_ranks_with_their_own_rows_fit_one_head(loss, y, split):
    offset = np.linspace(-1, 1, 40) if loss == "poisson" else None
    problem = {"loss": loss, "penalty": ht.L2(1) if loss == "hinge" else ht.L1(1) + ht.L2(1)}
    whole = ht.solve(A, y, intercept=True, offset=offset, tol=1e-9, **problem)
    expected = whole.model.to_linear(torch.float64)

    def rank(comm):
        rows, head = slice(*[0, 13, 40][comm.rank : comm.rank + 2]), copy.deepcopy(expected)
        torch.nn.init.constant_(head.weight, 0.1 * comm.rank)
        torch.nn.init.constant_(head.bias, comm.rank)
        own = {"offset": None if offset is None else offset[rows], "bias": head.bias, "group": comm}
        optimizer = HydraOptimizer(
            [head.weight], ht.RowShard(A[rows]), y[rows], split=split, **own, **problem
        )
        assert converge(optimizer, 1e-9) == pytest.approx(whole.objective)
        return head.weight.detach(), head.bias.detach()

    first, second = ThreadRanks(2).run(rank)
    assert all(map(torch.equal, first, second))
    np.testing.assert_allclose(first[0], expected.weight.detach(), atol=1e-3)


def test_a_head_of_several_classes_matches_and_resumes():
    def build():
        head = torch.nn.Linear(15, 3)
        return head, HydraOptimizer(
            [head.weight], A, CLASSES, bias=head.bias, loss="softmax", penalty=ht.L2(1)
        )

    (head, first), (other, second) = build(), build()
    first.step()
    other.load_state_dict(head.state_dict())
    second.load_state_dict(first.state_dict())
    assert second.step() == pytest.approx(first.step(), rel=1e-9)
    converge(second)
    expected = LogisticRegression(tol=1e-10).fit(A, CLASSES).predict_proba(A)
    np.testing.assert_allclose(other(torch.tensor(A).float()).softmax(1).detach(), expected, atol=1e-4)
    with pytest.raises(ht.InputError, match=r"shape \(3, 15\).*y has 3 classes"):
        HydraOptimizer([torch.zeros(15, 3)], A, CLASSES, loss="softmax")
