"""Seeded random problems of every kind, against CVXPY."""

import os

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from inner_solvers import NAMES, prefer

import hydra_torch as ht


@pytest.mark.parametrize("seed", range(int(os.environ.get("HYDRA_RANDOM_PROBLEMS", "160"))))
def test_matches_an_independent_solver_and_the_gap_is_a_bound(seed, monkeypatch):
    rng = np.random.default_rng(seed)

    def chance(p):
        return bool(rng.random() < p)

    def weight(scale):
        return scale * rng.uniform(0.2, 2, d) if chance(0.4) else scale * rng.uniform(0.2, 2)

    loss = ["square", "logistic", "squared_hinge", "hinge"][seed % 4]
    n, d = int(rng.integers(12, 50)), int(rng.integers(3, 25))
    A, y = oracle.problem(seed, n, d, rng.choice([0.12, 0.4, 1.0]), labels=loss != "square")
    A = A.toarray().astype(np.float32 if chance(0.3) else np.float64)
    if chance(0.6):
        A[rng.integers(n)], A[:, rng.integers(d)] = 0, 0
    w = rng.integers(0, 4, n) / 2 if chance(0.5) else np.ones(n)
    w[[y.argmin(), y.argmax()]] = 1
    l1, l2, lower, upper = 0.0, weight(1.0), -np.inf, np.inf
    if loss != "hinge" and chance(0.7):
        l1, l2 = weight(0.7), l2 * chance(0.4)
        if chance(0.4):
            lower, upper = rng.choice([-np.inf, -0.3, 0.0, 0.1], d), rng.choice([0.2, 1.0, np.inf], d)
    intercept, standardize = chance(0.5), chance(0.25)
    options = {
        "ranks": int(rng.choice([1, 1, 2, 3, 4])),
        "kernels": "torch" if chance(0.25) else "numba",
        "partition": str(rng.choice(["contiguous", "random", "balanced"])),
        "method": ht.Hydra() if chance(0.12) and np.all(l2 > 0) and loss != "hinge" else None,
        "x0": rng.standard_normal(d) if chance(0.2) else None,
    }
    if seed >= 80:
        prefer(monkeypatch, rng.choice(NAMES))
        if options["method"] is None and chance(0.7):
            options |= {"split": "rows", "partition": None}
    result = ht.solve(
        [sp.csc_array, sp.csr_array, np.asarray][rng.integers(3)](A),
        y,
        loss=loss,
        penalty=ht.L1(l1) + ht.L2(l2) + ht.Box(lower, upper),
        sample_weight=w,
        intercept=intercept,
        standardize=standardize,
        **options,
    )

    A = A.astype(np.float64)
    if standardize:
        spread = np.sqrt(np.average((A - intercept * np.average(A, 0, w)) ** 2, 0, w))
        spread[spread == 0] = 1
        l1, l2 = l1 * spread, l2 * spread**2
    oracle.assert_optimal(result, oracle.optimum(A, y, loss, l1, l2, lower, upper, w, intercept)[0])
    x = result.x.numpy()
    assert np.all((lower <= x) & (x <= upper))
    assert oracle.objective(A, y, x, result.intercept, loss, l1, l2, w) == pytest.approx(
        result.objective, 1e-10
    )
    assert result.gap is not None
    assert result.nonzeros == np.count_nonzero(x)
