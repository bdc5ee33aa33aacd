"""The losses for classes, counts and costs: hard starts, bad targets, and what a fit holds and sends."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from oracle import POWER, Task, assert_optimal

import hydra_torch as ht

RNG = np.random.default_rng(0)
A = RNG.normal(size=(50, 4))
COSTS, LABELS = RNG.gamma(2.0, np.exp(A[:, 0])), (A[:, :3] + RNG.gumbel(size=(50, 3))).argmax(axis=1)
LOG_LINK = {"poisson": "poisson", "gamma": "gamma", "tweedie": ht.Tweedie(POWER)}


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("name", [*LOG_LINK, "softmax"])
def test_no_start_overflows(name, intercept):
    y, shape = (LABELS, (3, 4)) if name == "softmax" else (COSTS, 4)
    best, signs = Task(A, y, name, intercept=intercept, l1=0.5).optimum(), np.resize([1, -1, -1, 1, 1], shape)
    for size in 1, -30, 1e3, -1e30:
        settings = {"loss": LOG_LINK.get(name, name), "penalty": ht.L1(0.5), "intercept": intercept}
        result = ht.solve(A, y, x0=size * signs, **settings)
        assert_optimal(result, best)
        assert np.isfinite([record.objective for record in result.history]).all()


@pytest.mark.parametrize("name", LOG_LINK)
@pytest.mark.parametrize(("unit", "offset"), [(1e12, 0), (1e-12, 0), (1, 900), (1, -900)])
def test_the_intercept_takes_up_any_unit_and_offset(name, unit, offset):
    settings = {"loss": LOG_LINK[name], "intercept": True, "tol": 1e-10}
    usual, far = ht.solve(A, COSTS, **settings), ht.solve(A, unit * COSTS, offset=[offset] * 50, **settings)
    np.testing.assert_allclose(far.x, usual.x, atol=1e-7)
    assert far.intercept == pytest.approx(usual.intercept + np.log(unit) - offset, abs=1e-7)


@pytest.mark.parametrize(("name", "value"), [("poisson", -1), ("gamma", 0), ("tweedie", -0.5)])
def test_a_target_out_of_range_is_named(name, value):
    with pytest.raises(ht.InputError, match=f"y is {value} in row 37 .*{name}"):
        ht.solve(A, np.where(np.arange(50) == 37, value, COSTS), loss=LOG_LINK[name], ranks=2)


@pytest.mark.parametrize("name", LOG_LINK)
def test_hydra_says_why_it_refuses(name):
    with pytest.raises(ht.InputError, match=f"bound on the loss's curvature, and the {name} loss has none"):
        ht.solve(A, COSTS, loss=LOG_LINK[name], method=ht.Hydra())


def test_an_offset_leaves_hydras_step_sizes_alone():
    settings = {"penalty": ht.L1(1), "method": ht.Hydra(tau=2, beta="exact")}
    given, folded = ht.solve(A, COSTS, offset=100 * A[:, 1], **settings), ht.solve(A, COSTS, **settings)
    assert given.details["sigma"] == pytest.approx(folded.details["sigma"])


def test_your_own_loss_needs_no_bound():
    class Counts(ht.Loss):
        def value(self, z, y):
            return z.exp() - y * z + torch.xlogy(y, y) - y

        def derivative(self, z, y):
            return z.exp() - y

    result = ht.solve(5 * A, 100 * COSTS, loss=Counts(), penalty=ht.L1(1), intercept=True)
    assert_optimal(result, Task(5 * A, 100 * COSTS, "poisson", intercept=True, l1=1).optimum())


def test_the_free_shift_of_softmax_does_not_stall_it():
    """The data is all but separable, so the gap is only as good as the intercepts."""
    wide = 1e3 * np.random.default_rng(1).normal(size=(50, 200))
    result = ht.solve(wide, LABELS, loss="softmax", penalty=ht.L2(1e-3), intercept=True, max_rounds=2000)
    assert result.converged
    assert abs(result.intercept.sum()) < 1e-9


@pytest.mark.parametrize("kind", [ht.L1, ht.ColumnL1])
def test_a_path_of_softmax_resumes_on_other_ranks(kind, tmp_path):
    settings = {"loss": "softmax", "penalty": kind(1), "intercept": True, "strengths": 4, "min_ratio": 0.1}
    first = ht.path(A, LABELS, checkpoint=tmp_path, ranks=2, split="columns", **settings)
    again = ht.path(A, LABELS, checkpoint=tmp_path, **settings)
    assert [len(result.history) for result in again] == [1] * 4
    assert first[0].nonzeros == 0 < first[1].nonzeros
    weight = {"l1" if kind is ht.L1 else "across": first.strengths[-1]}
    assert_optimal(again[3], Task(A, LABELS, "softmax", intercept=True, **weight).optimum())


@pytest.mark.parametrize("split", ["rows", "columns"])
def test_memory_and_messages_do_not_grow_as_classes_times_columns(split):
    classes, width, rng = 50, 200_000, np.random.default_rng(0)
    y, entries = (
        np.arange(200) % classes,
        (rng.random(width), rng.integers(200, size=width), range(width + 1)),
    )
    wide = sp.hstack([sp.csc_array(np.eye(classes)[y]), sp.csc_array(entries, (200, width))], "csc")
    settings = {"loss": "softmax", "penalty": ht.L1(2.0), "ranks": 2, "split": split}
    ht.solve(wide[:, :100], y, **settings)  # which compiles
    tracemalloc.start()  # it sees NumPy's arrays, in which the kernels make gradients and x is made dense
    try:
        result, peak = ht.solve(wide, y, **settings), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.converged
    assert result.nonzeros == classes
    assert max(peak, result.bytes_sent / 2) < 8 * classes * width / 3


@pytest.mark.parametrize(("height", "width"), [(3000, 150), (500, 5000)])
def test_many_classes_at_a_size_that_rounds_to_float32(height, width):
    """More classes than a table has lanes. The gradient is worked out here, and bounds the error."""
    rng = np.random.default_rng(0)
    X, y = sp.random_array((height, width), density=1.3e5 / height / width, rng=rng), np.arange(height) % 35
    result = ht.solve(X, y, loss="softmax", penalty=ht.L2(2.0), threads=2)
    x = result.x.numpy()
    g = X.T @ (torch.softmax(torch.tensor(X @ x.T), 1).numpy() - np.eye(35)[y]) + 2 * x.T
    assert result.converged
    assert (g**2).sum() / 4 == pytest.approx(result.gap, rel=1e-3, abs=1e-10)
