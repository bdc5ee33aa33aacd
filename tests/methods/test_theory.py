"""The paper's lemmas, Table 2 and theorem, against every sample of small problems."""

import numpy as np
import pytest
import scipy.linalg
from paper_support import contiguous_owners, mean_over_samples, quantities, random_matrix

import hydra_torch as ht
from hydra_torch.fit.fitting import Fit
from hydra_torch.methods.hydra.step_sizes import beta, beta_one
from hydra_torch.util.choices import BETA_RULES

SHAPES = [(1, 5), (2, 4), (3, 3), (4, 1), (4, 2)]


def needed_beta(M, owners, tau, weights=None):
    """The least β for which Lemma 4 holds, with diag(M) or with other step weights."""
    s = np.bincount(owners).max()
    weights = np.diag(M) if weights is None else weights
    return scipy.linalg.eigvalsh(mean_over_samples(M, owners, tau), tau / s * np.diag(weights))[-1]


@pytest.mark.parametrize(("c", "s"), SHAPES)
@pytest.mark.parametrize("density", [0.3, 1])
def test_lemmas_1_2_and_4(c, s, density):
    A, owners = random_matrix(20, c * s, density, seed=c), contiguous_owners(c * s, c)
    for tau in range(1, s + 1):
        found = ht.analyze(A, ranks=c, tau=tau)
        assert max(1, found.sigma / s) - 1e-6 <= found.sigma_prime <= found.omega_prime <= c
        assert 1 <= found.sigma <= found.omega <= c * s
        if tau >= 2:
            assert found.beta["exact"] <= found.beta["doubled"] == 2 * beta_one(found.sigma, tau, s)
        assert needed_beta(A.T @ A, owners, tau) <= found.beta["exact"] * (1 + 1e-6)


@pytest.mark.parametrize(("c", "s"), SHAPES)
def test_lemma_3(c, s):
    G, owners = np.random.default_rng(0).normal(size=(c * s, c * s)), contiguous_owners(c * s, c)
    across = G * (owners[:, None] != owners)
    for tau in range(1, s + 1):
        # The lemma's three coefficients, as the product's formula has them.
        second = beta_one(2, tau, s) - 1
        third = beta(1, np.inf, tau, s) - 1
        expected = tau / s * ((1 - second) * np.diag(np.diag(G)) + second * G + third * across)
        np.testing.assert_allclose(mean_over_samples(G, owners, tau), expected, atol=1e-13)


@pytest.mark.parametrize(("c", "s"), SHAPES)
def test_table_2(c, s):
    """Its last column is d·β/(c·τ). With equal columns, or in its last two rows, no smaller β will do."""
    d, owners = c * s, contiguous_owners(c * s, c)
    for equal, A in enumerate([random_matrix(20, d, 0.6), np.ones((3, d))]):
        sigma, sigma_prime, *_ = quantities(A, owners)
        one, every = (ht.analyze(A, ranks=c, tau=tau).beta["exact"] for tau in (1, s))
        assert d * one / c == pytest.approx(s + sigma * (sigma_prime - 1) / sigma_prime)
        assert every == pytest.approx(sigma) == needed_beta(A.T @ A, owners, s)
        assert not equal or one == pytest.approx(needed_beta(A.T @ A, owners, 1))
        alone = ht.analyze(A, ranks=1, tau=3).beta["exact"]
        assert alone == pytest.approx(1 + 2 * (sigma - 1) / (d - 1)) == needed_beta(A.T @ A, 0 * owners, 3)


@pytest.mark.parametrize("rule", BETA_RULES)
@pytest.mark.parametrize("case", ["plain", "intercept", "groups"])
def test_the_solvers_step_weights_are_safe(rule, case):
    """With weights, a curvature other than 1, and ranks of unequal size."""
    A, w = random_matrix(25, 8, 0.5), np.random.default_rng(1).uniform(0, 3, 25)
    groups = np.array([0, 0, 1, 2, 2, 3, 4, 5]) if case == "groups" else np.arange(8)
    penalty = ht.GroupL1(1, groups) if case == "groups" else None
    settings = {"loss": "logistic", "partition": "contiguous", "ranks": 3, "sample_weight": w}
    fit = Fit(
        A,
        np.arange(25) % 2,
        penalty=penalty,
        intercept=case == "intercept",
        method=ht.Hydra(2, rule),
        **settings,
    )
    v = np.concatenate([solver.stepper.step_weights for solver in fit.solvers])
    if fit.solvers[0].stepper.centred:
        A = A - w @ A / w.sum()
    owners = contiguous_owners(8, 3)[np.unique(groups, return_index=True)[1]]
    chances = mean_over_samples(np.ones((len(owners),) * 2), owners, 2)[np.ix_(groups, groups)]
    expected = A.T @ (w[:, None] * A) / 4 * chances
    used = scipy.linalg.eigvalsh(expected, np.diag(v * np.diag(chances)))[-1]
    assert (0.85 if rule == "exact" and case != "groups" else 0.15) < used <= 1 + 1e-6


def test_the_theorem_over_many_seeds():
    A, y, l2 = random_matrix(30, 12, 0.4), np.random.default_rng(1).normal(size=30), 0.5
    A /= np.linalg.norm(A, axis=0)
    best = np.linalg.solve(A.T @ A + l2 * np.eye(12), A.T @ y)
    optimum = np.square(A @ best - y).sum() / 2 + l2 * best @ best / 2
    mu_f, found = np.linalg.eigvalsh(A.T @ A)[0], ht.analyze(A, ranks=2, tau=2)
    rounds = found.rounds(l2=l2, mu_f=mu_f, reduction=100, failure=0.1)
    rate = 6 / 2 * (found.beta["spectral"] + l2) / (mu_f + l2)
    assert rounds == np.ceil(rate * np.log(100 / 0.1))

    def left_after(rounds):
        settings = {"method": ht.Hydra(tau=2), "ranks": 2, "partition": "contiguous", "tol": 0}
        ends = [
            ht.solve(A, y, penalty=ht.L2(l2), max_rounds=rounds, seed=seed, **settings) for seed in range(30)
        ]
        return np.array([end.objective - optimum for end in ends]) / (y @ y / 2 - optimum)

    left = left_after(rounds)
    assert np.mean(left > 1 / 100) <= 0.1
    assert left.mean() <= (1 - 1 / rate) ** rounds
    assert np.mean(left_after(rounds // 6) > 1 / 100) > 0.5  # so the bound is not far off
