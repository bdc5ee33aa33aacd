"""Seeded random problems on dependent, shifted and badly scaled columns, against CVXPY.

HYDRA_AWKWARD_PROBLEMS=5000 runs more of them.
"""

import os
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from oracle import Task
from test_random_losses import LOSS, targets

import hydra_torch as ht

NAMES = ("square", "logistic", "softmax", "poisson", "squared_hinge", "outputs", "gamma", "huber", "tweedie")
KINDS = ("l1", "l2", "elastic", "groups", "l1", "columns", "box", "l2")


def columns(rng, n, d):
    """Some of unit size, and the units and origins that they are given in."""
    parts = [rng.normal(size=(n, d)) + rng.choice([0, 3]) * rng.normal(size=(n, 1))]
    parts[0] *= (rng.random((n, d)) < rng.choice([0.2, 1])) / 2
    for levels in rng.integers(2, 7, rng.integers(0, 4)):
        parts.append(np.eye(levels)[np.minimum(rng.geometric(0.4, n), levels) - 1])
    A = np.hstack(parts)
    for _ in range(rng.integers(0, 3)):
        A[:, rng.integers(A.shape[1])] = rng.choice([0, 1, -2]) * A[:, rng.integers(A.shape[1])]
    units = 10.0 ** (rng.choice([0, 0, 3]) * rng.uniform(-1, 1, A.shape[1]))
    return A, units, rng.choice([0, 0, 1e3]) * (rng.random(A.shape[1]) < 0.3)


def random_case(seed):
    """A task at strength 1 on the columns of unit size, its arguments for `path`, and how to convert x."""
    rng, name, kind = np.random.default_rng(seed), NAMES[seed % 9], KINDS[seed % 8]
    n = int(rng.choice([12, 40, 300]))
    A, units, origins = columns(rng, n, int(rng.choice([2, 8, 40])))
    d, intercept = A.shape[1], bool(rng.random() < 0.7)
    z = A @ rng.normal(size=(d, rng.integers(2, 5))) / d**0.5 * rng.choice([0.5, 2])
    y = targets({"square": "outputs", "squared_hinge": "logistic"}.get(name, name), z.clip(-5, 5), rng)
    y = y[:, 0] if name == "square" else y
    w = rng.choice([0, 0.5, 1, 3], n) if rng.random() < 0.3 else np.ones(n)
    w[:4], offset = 1, rng.normal(size=n) / 2 * (rng.random() < 0.3)
    if name in ("poisson", "tweedie"):
        y[0] = 1
    units, origins = units ** (kind not in ("groups", "box")), origins * intercept
    groups = np.arange(d) // 3
    penalty, fields = {
        "l1": (ht.L1(1), {"l1": 1 / units}),
        "l2": (ht.L2(1), {"l2": 1 / units**2}),
        "elastic": (ht.L1(1) + ht.L2(0.1), {"l1": 1 / units, "l2": 0.1 / units**2}),
        "columns": (ht.ColumnL1(1), {"across": 1 / units}),
        "box": (ht.L1(1) + ht.Box(0, 0.5), {"l1": 1, "lower": 0, "upper": 0.5}),
        "groups": (
            ht.GroupL1(1, groups),
            {"groups": [(1, np.flatnonzero(groups == g)) for g in set(groups)]},
        ),
    }[kind]
    arguments = {
        "A": [np.asarray, sp.csr_array, sp.csc_array][rng.integers(3)]((A + origins) * units),
        "y": y,
        "loss": LOSS.get(name, name),
        "penalty": penalty,
        "intercept": intercept,
        "sample_weight": w,
        "offset": offset if offset.any() else None,
        "ranks": int(rng.choice([1, 1, 1, 2, 5])),
        "split": "rows",
        "kernels": "torch" if rng.random() < 0.2 else "numba",
    }
    return Task(A, y, name, w, offset, intercept, **fields), arguments, units, origins


def at(task, strength):
    weights = {name: strength * getattr(task, name) for name in ("l1", "l2", "across")}
    return replace(task, groups=[(strength * weight, group) for weight, group in task.groups], **weights)


def upper_bound(task):
    """On the optimum. It is infinite for the few problems on which CVXPY gives up."""
    try:
        return task.optimum()
    except (cp.SolverError, AssertionError):
        return np.inf


@pytest.mark.parametrize("seed", range(int(os.environ.get("HYDRA_AWKWARD_PROBLEMS", "72"))))
def test_paths_and_single_fits_converge_with_true_gaps(seed):
    task, arguments, units, origins = random_case(seed)
    strength = 10 ** np.random.default_rng(seed).uniform(-2, 1)
    strengths, task = strength * np.geomspace(100, 1, 12), at(task, strength)
    best, on_path = upper_bound(task), ht.path(**arguments, strengths=strengths)[-1]
    for result in on_path, ht.path(**arguments, strengths=[strength])[0]:
        x = result.x.numpy() * units
        assert result.converged
        assert result.gap <= 1e-6 * result.objective + 1e-12
        assert task.objective(x, np.asarray(result.intercept) + x @ origins) == pytest.approx(
            result.objective, 1e-8
        )
        assert all(
            record.objective - record.gap <= min(best, on_path.objective) * (1 + 1e-10) + 1e-12
            for record in result.history
        )
