"""Seeded random problems with the losses for classes, counts and costs, against CVXPY."""

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import DELTA, POWER, Task, assert_optimal

import hydra_torch as ht

NAMES = ("softmax", "outputs", "poisson", "gamma", "tweedie", "huber", "softmax", "logistic")
LOSS = {"outputs": "square", "tweedie": ht.Tweedie(POWER), "huber": ht.Huber(DELTA)}
PENALTIES = ("l1", "l2", "elastic", "columns", "box", "groups", "some free", "columns and l1", "none")


def targets(name, z, rng):
    first = z[:, 0]
    labels = (z + rng.gumbel(size=z.shape)).argmax(axis=1)
    labels[: z.shape[1]] = range(z.shape[1])
    return {
        "softmax": labels,
        "outputs": z + rng.normal(size=z.shape),
        "poisson": rng.poisson(np.exp(first)).astype(float),
        "gamma": rng.gamma(2.0, np.exp(first)),
        "tweedie": rng.gamma(2.0, np.exp(first)) * rng.poisson(1.0, len(z)),
        "huber": first + rng.standard_t(2, len(z)),
        "logistic": np.where(labels == 0, 1.0, -1.0),
    }[name]


def random_case(seed):
    """A task for the oracle, the same as arguments of `solve`, and what standardising multiplies x by."""
    rng, name, kind = np.random.default_rng(seed), NAMES[seed % 8], PENALTIES[seed % 9]
    n, d = (25, 60) if kind in ("l1", "l2", "columns") and rng.random() < 0.5 else (90, 8)
    A = (rng.normal(size=(n, d)) + rng.choice([0, 1])) * (rng.random((n, d)) < rng.choice([0.4, 1]))
    offset = rng.normal(size=n) / 2 * (rng.random() < 0.5)
    y = targets(name, A @ rng.normal(size=(d, rng.integers(2, 5))) / d**0.5 / 2 + offset[:, None], rng)
    w = rng.choice([0, 0.5, 1, 3], n) if rng.random() < 0.5 else np.ones(n)
    w[:4], intercept, weight = 1, rng.random() < 0.6, rng.choice([0.3, 2])
    weights = weight * rng.uniform(0.5, 2, d) if rng.random() < 0.5 else weight
    free, groups = weight * (np.arange(d) > 1), np.arange(d) // 3
    penalty, fields = {
        "l1": (ht.L1(weights), {"l1": weights}),
        "l2": (ht.L2(weights), {"l2": weights}),
        "elastic": (ht.L1(weights) + ht.L2(0.1), {"l1": weights, "l2": 0.1}),
        "columns": (ht.ColumnL1(weights), {"across": weights}),
        "box": (ht.L1(weight) + ht.Box(0, 0.3), {"l1": weight, "lower": 0, "upper": 0.3}),
        "groups": (
            ht.GroupL1(weight, groups),
            {"groups": [(weight, np.flatnonzero(groups == g)) for g in set(groups)]},
        ),
        "some free": (ht.L1(free), {"l1": free}),
        "columns and l1": (
            ht.ColumnL1(weights) + ht.L1(0.2) + ht.L2(0.1),
            {"across": weights, "l1": 0.2, "l2": 0.1},
        ),
        "none": (None, {}),
    }[kind]
    standardize, scale = kind != "box" and rng.random() < 0.3, np.ones(d)
    if standardize:
        scale = np.sqrt(w @ (A - intercept * (w @ A) / w.sum()) ** 2 / w.sum())
        scale[scale == 0] = 1
    arguments = {
        "A": [np.asarray, sp.csr_array, sp.csc_array][rng.integers(3)](A),
        "y": y,
        "loss": LOSS.get(name, name),
        "penalty": penalty,
        "intercept": intercept,
        "sample_weight": w,
        "offset": offset if offset.any() else None,
        "standardize": standardize,
    }
    return Task(A / scale, y, name, w, offset, intercept, **fields), arguments, scale


WAYS = (
    {},
    {"ranks": 3, "split": "rows"},
    {"ranks": 3, "split": "columns"},
    {"kernels": "torch"},
    {"kernels": "torch", "ranks": 2, "split": "columns"},
)


@pytest.mark.parametrize(
    "seed", [*range(27), *(pytest.param(seed, marks=pytest.mark.exhaustive) for seed in range(27, 360))]
)
def test_the_optimum_is_reached_and_no_gap_is_below_the_error(seed):
    task, arguments, scale = random_case(seed)
    best = task.optimum()
    for way in WAYS[0], WAYS[1 + seed // 8 % 4]:
        result = ht.solve(**arguments, **way, max_rounds=200_000)
        assert_optimal(result, best)
        assert (result.gap is None) == (PENALTIES[seed % 9] in ("some free", "none"))
        found = task.objective(result.x.numpy() * scale, result.intercept)
        assert found == pytest.approx(result.objective, rel=1e-9)


@pytest.mark.parametrize(
    ("seed", "ranks", "settings"),
    [
        (0, 1, {}),
        (9, 3, {"protocol": "asl-fp"}),
        (41, 2, {"beta": "exact"}),
        (56, 2, {"beta": "rowwise"}),
        (57, 3, {"protocol": "ra-fp", "tau": 2}),
        (208, 3, {}),
        (29, 2, {}),
    ],
)
def test_hydra_takes_the_losses_with_a_bound(seed, ranks, settings):
    task, arguments, _ = random_case(seed)
    assert_optimal(ht.solve(**arguments, method=ht.Hydra(**settings), ranks=ranks), task.optimum())
