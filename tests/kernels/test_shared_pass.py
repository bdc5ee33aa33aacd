"""A sequential pass that threads share by rows."""

import math

import numpy as np
import oracle
import pytest
import torch
from inner_solvers import prefer

import hydra_torch as ht
from hydra_torch.kernels import numba_matrix, sweeping
from hydra_torch.kernels.workers import Workers

A, LABELS = oracle.problem(n=200, d=30, density=0.4, labels=True)


@pytest.fixture(autouse=True)
def shared(monkeypatch):
    prefer(monkeypatch, "passes")
    monkeypatch.setattr(numba_matrix, "sweep_parts", lambda threads, entries, width: threads)


@pytest.mark.parametrize("matrix", [A, A.toarray() + 1], ids=["sparse", "dense"])
def test_a_crowded_machine_changes_no_bit(monkeypatch, matrix):
    problem = {"loss": "logistic", "penalty": ht.L1(0.5), "intercept": True, "threads": 3}
    results = []
    for until in 0.0, math.inf:
        monkeypatch.setattr(
            Workers, "crowded_until", property(lambda self, t=until: t, lambda *_: None), False
        )
        results.append(ht.solve(matrix, LABELS, **problem))
    oracle.assert_optimal(results[0], oracle.optimum(matrix, LABELS, "logistic", l1=0.5, intercept=True)[0])
    assert torch.equal(results[0].x, results[1].x)


def test_a_thread_that_fails_releases_the_others(monkeypatch):
    real = sweeping.sweep

    def sweep(*arguments):
        if arguments[-1] == 1:
            raise MemoryError
        return real(*arguments)

    monkeypatch.setattr(sweeping, "sweep", sweep)
    with pytest.raises(MemoryError):
        ht.solve(A, np.asarray(LABELS), penalty=ht.L1(0.5), threads=2)
