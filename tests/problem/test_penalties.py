"""The group Lasso, and losses and penalties that a user writes."""

import cvxpy as cp
import numpy as np
import oracle
import pytest
import torch

import hydra_torch as ht

A, Y = oracle.problem()
GROUPS = np.array([0, 3, 0, 1, 1, 1, 3, 2, 0, 4, 4, 1])
SETUPS = [{}, {"ranks": 3}, {"kernels": "torch", "ranks": 2}, {"method": ht.Hydra(), "ranks": 2}]


@pytest.mark.parametrize("setup", SETUPS)
@pytest.mark.parametrize(
    ("loss", "l1", "l2", "standardize"),
    [("square", 0, 0, False), ("logistic", 0.3, 0, True), ("square", 1, 2, False)],
)
def test_group_lasso(setup, loss, l1, l2, standardize):
    y, weights = Y if loss == "square" else np.sign(Y), np.array([2.0, 3.0, 30.0, 2.5, 4.0])
    penalty = ht.GroupL1(weights, GROUPS) + ht.L1(l1) + ht.L2(l2)
    result = ht.solve(A, y, loss=loss, penalty=penalty, intercept=True, standardize=standardize, **setup)
    spread = A.toarray().std(0) if standardize else 1.0
    groups = [(weight, np.flatnonzero(group == GROUPS)) for group, weight in enumerate(weights)]
    best, x, _ = oracle.optimum(A.toarray() / spread, y, loss, l1, l2, intercept=True, groups=groups)
    oracle.assert_optimal(result, best)
    assert result.gap is not None
    assert result.x[7] == 0
    np.testing.assert_allclose(result.x.numpy() * spread, x, atol=3e-3)


class PlainHuber(ht.Loss):
    def value(self, z, y):
        return torch.nn.functional.huber_loss(z, y, reduction="none")

    def derivative(self, z, y):
        return (z - y).clamp(-1, 1)


class Huber(PlainHuber):
    def conjugate(self, u, y):
        return u * u / 2 + u * y


class PlainTilted(ht.Penalty):
    """3·x above 0 and -x below."""

    def value(self, x):
        return torch.maximum(3 * x, -x)

    def prox(self, x, step):
        return x - x.clamp(-step, 3 * step)


class Tilted(PlainTilted):
    conjugate_domain = (-1.0, 3.0)

    def conjugate(self, u):
        return torch.zeros_like(u)


@pytest.mark.parametrize("setup", SETUPS)
@pytest.mark.parametrize(("loss", "penalty"), [(Huber, Tilted), (PlainHuber, Tilted), (Huber, PlainTilted)])
def test_a_users_loss_and_penalty(setup, loss, penalty):
    x, b = cp.Variable(12), cp.Variable()
    best = oracle.minimise(cp.sum(cp.huber(A @ x + b - Y)) / 2 + cp.sum(cp.maximum(3 * x, -x)))
    result = ht.solve(A, Y, loss=loss(), penalty=penalty(), intercept=True, **setup)
    oracle.assert_optimal(result, best, slack=1e-10)
    assert (result.gap is not None) == (loss is Huber and penalty is Tilted)


def test_a_wrong_conjugate_cannot_certify():
    class Wrong(PlainHuber):
        def conjugate(self, u, y):
            return u * y - 1

    with pytest.raises(ht.InputError, match="gap is negative"):
        ht.solve(A, Y, loss=Wrong(), penalty=ht.L2(10.0))
