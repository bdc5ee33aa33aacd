"""Ranks: partitions, shards, disagreement and failure."""

import threading

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
import torch
from inner_solvers import without_core

import hydra_torch as ht
from hydra_torch.comm import ThreadRanks
from hydra_torch.fit.fitting import Fit
from hydra_torch.placement.partition import PARTITIONS

A, Y = oracle.problem(density=0.15)
METHODS = [ht.BlockHydra(), ht.Hydra()]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kernels", ["numba", "torch"])
@pytest.mark.parametrize("columns", [[0, 1], [0, 2, 2, 2]])
def test_ranks_with_no_columns_or_only_zeros(method, kernels, columns):
    matrix = np.c_[A.toarray()[:, :2], np.zeros(60)][:, columns]
    options = {"method": method, "kernels": kernels, "partition": "contiguous"}
    result = ht.solve(matrix, Y, penalty=ht.L1(0.1), intercept=True, ranks=4, **options)
    oracle.assert_optimal(result, oracle.optimum(matrix, Y, "square", l1=0.1, intercept=True)[0])


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("partition", PARTITIONS)
def test_coefficients_come_in_the_users_order(ranks, partition):
    matrix = np.random.default_rng(0).standard_normal((20, 3))
    result = ht.solve(
        matrix, matrix @ [1, 2, 3] + 10, intercept=True, ranks=ranks, partition=partition, tol=1e-9
    )
    np.testing.assert_allclose([*result.x, result.intercept], [1, 2, 3, 10], rtol=1e-7)
    assert torch.equal(result.model.x, result.x)


@pytest.mark.parametrize("method", [ht.BlockHydra(), ht.Hydra(tau=2)])
def test_a_seed_fixes_the_bits(monkeypatch, method):
    def bits(seed):
        return ht.solve(A, Y, penalty=ht.L1(0.5), ranks=3, threads=2, method=method, seed=seed).x

    assert torch.equal(bits(1), bits(1))
    without_core(monkeypatch)  # which draws nothing
    assert torch.equal(bits(1), bits(1))
    assert not torch.equal(bits(1), bits(2))


def test_a_rank_holds_only_its_local_rows_and_the_shared_ones():
    blocks = sp.block_diag([np.ones((5, 2))] * 3)
    matrix = sp.vstack([blocks, np.ones((2, 6)), np.zeros((1, 6))])
    held = [data.placement for data in Fit(matrix, np.arange(18), ranks=3, partition="contiguous").datasets]
    assert [rows.row_ids[rows.shared_rows].tolist() for rows in held] == [[15, 16]] * 3
    assert [len(rows.row_ids) for rows in held] == [8, 7, 7]
    assert sorted(np.concatenate([rows.row_ids[rows.owned_mask] for rows in held])) == list(range(18))


@pytest.mark.parametrize("own_rows", [False, True])
@pytest.mark.parametrize("loss", ["square", "logistic", "hinge"])
def test_shards_give_the_one_rank_answer(own_rows, loss):
    y, w, l2 = np.sign(Y), 1.0 + np.arange(60) % 3, np.linspace(0.5, 2, 12)
    parts = [[11, 0, 5], [], [1, 2, 3, 4, 10], [6, 7, 8, 9]]
    best, x, b = oracle.optimum(A, y, loss, l2=l2, w=w, intercept=True)

    def rank(comm):
        columns, rows = parts[comm.rank], np.arange(60)
        if own_rows:  # those that it touches, and one class of the others, out of order
            rows = np.flatnonzero(abs(A[:, columns]).sum(axis=1) + (y == (-1) ** comm.rank))[::-1]
        shard = ht.Shard(A[rows][:, columns], columns=columns, rows=rows * 10**10 if own_rows else None)
        problem = {"loss": loss, "penalty": ht.L2(l2[columns]), "sample_weight": w[rows], "intercept": True}
        result = ht.solve(shard, y[rows], group=comm, tol=1e-10, **problem)
        oracle.assert_optimal(result, best)
        np.testing.assert_allclose(result.x, x[columns], atol=1e-4)
        np.testing.assert_allclose(result.model.decision_function(A), A @ x + b, atol=1e-3)

    ThreadRanks(4).run(rank)


DISAGREEMENTS = {
    "disagree on tol": lambda r: {"tol": 1e-6 * (1 + r)},
    "disagree on the penalty's l1": lambda r: {"penalty": ht.L1(1 + r)},
    "disagree on method": lambda r: {"method": METHODS[r]},
    "disagree on y": lambda r: {"y": np.roll(Y, r)},
    "disagree on y:": lambda r: {"y": np.where(Y > 0, "b", "ac"[r]), "loss": "logistic"},
    "disagree on A": lambda r: {"A": A * (1 + r)},
    "disagree on the kind of data": lambda r: {"A": ht.Shard(A, range(12)) if r else A},
    "disagree on y or the weight of row": lambda r: {"A": ht.Shard(A[:, [r]], [r], range(60)), "y": Y + r},
    "column 3 lies on more than one rank": lambda r: {"A": ht.Shard(A[:, :2], [r, 3])},
    "group 0 lies on more": lambda r: {"A": ht.Shard(A[:, [r]], [r]), "penalty": ht.GroupL1(1, [0])},
    "y has NaN": lambda r: {"y": Y * [1, np.nan][r]},
}


@pytest.mark.parametrize("message", DISAGREEMENTS)
def test_every_rank_refuses_before_the_first_round(message):
    def rank(comm):
        records = []
        with pytest.raises(ht.InputError, match=message):
            ht.solve(
                **{"A": A, "y": Y} | DISAGREEMENTS[message](comm.rank), group=comm, callback=records.append
            )
        return records

    assert ThreadRanks(2).run(rank) == [[], []]


def test_an_error_on_one_rank_ends_all():
    class Faulty(ht.Loss):
        def value(self, z, y):
            return (z - y) ** 2 / 2

        def derivative(self, z, y):
            if threading.current_thread() is not threading.main_thread() and z.any():
                raise ZeroDivisionError
            return z - y

    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError):
        ht.solve(A, Y, loss=Faulty(), ranks=3)
    assert set(threading.enumerate()) <= before
