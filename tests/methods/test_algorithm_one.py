"""`Hydra` is the paper's Algorithm 1."""

import itertools
from collections import Counter

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize_scalar
from scipy.stats import chisquare

import hydra_torch as ht
from hydra_torch.fit.fitting import Fit
from hydra_torch.kernels import fused, workers
from hydra_torch.methods.hydra.sampling import Sampler

SLOPES = {
    "square": lambda z, y: z - y,
    "logistic": lambda z, y: -y / (1 + np.exp(y * z)),
    "squared_hinge": lambda z, y: -y * np.maximum(0, 1 - y * z),
}


def literal_round(A, y, x, sample, loss, beta, regulariser):
    """Each step is a numerical minimisation, and all start from the same x."""
    M = A.T @ A / (4 if loss == "logistic" else 1)
    gradient, new = A.T @ SLOPES[loss](A @ x, y), x.copy()
    for i in sample:

        def model(t, i=i):
            return gradient[i] * t + M[i, i] * beta / 2 * t**2 + regulariser(x[i] + t)

        new[i] += minimize_scalar(model, bounds=(-9, 9), method="bounded", options={"xatol": 1e-12}).x
    return new


@pytest.mark.parametrize("kernels", ["numba", "torch"])
@pytest.mark.parametrize("loss", SLOPES)
def test_rounds_equal_a_dense_transcription(loss, kernels):
    A, y = oracle.problem(density=0.2, labels=True)
    x = np.random.default_rng(1).standard_normal(12)
    samples = np.array([[[0, 3], [1, 2], [0, 1]], [[1, 3], [0, 2], [2, 3]]])  # by round and rank
    settings = {"method": ht.Hydra(tau=2), "ranks": 3, "partition": "contiguous", "kernels": kernels}
    fit = Fit(A, y, loss=loss, penalty=ht.L1(0.8) + ht.L2(0.3), x0=x, **settings)

    def play(solver):
        stepper, residual = solver.stepper, solver.stepper.residual(solver.state)
        own = samples[:, solver.problem.placement.comm.rank]
        stepper.rounds(solver.state.x, residual, own, stepper.step_weights)
        return solver.state.x.numpy()

    dense, beta = A.toarray(), fit.solvers[0].stepper.beta
    for sample in samples + np.array([[0], [4], [8]]):
        x = literal_round(dense, y, x, sample.ravel(), loss, beta, lambda t: 0.8 * abs(t) + 0.15 * t**2)
    np.testing.assert_allclose(np.concatenate(fit.each(play)), x, atol=1e-6)

    sigma = np.linalg.norm(dense / np.linalg.norm(dense, axis=0), 2) ** 2
    omega_prime = (dense != 0).reshape(60, 3, 4).any(axis=2).sum(axis=1).max()
    spectral = 1 + (sigma - 1) / 3 + (2 / 4 - 1 / 3) * sigma * (omega_prime - 1) / omega_prime
    assert spectral <= beta <= 1.03 * spectral


@pytest.mark.parametrize("summed", [True, False], ids=["read once", "read twice"])
@pytest.mark.parametrize("storage", ["sparse", "dense"])
@pytest.mark.parametrize("threads", [1, 3])
def test_compiled_rounds_take_the_steps_of_algorithm_one(threads, storage, summed, monkeypatch):
    monkeypatch.setattr(fused, "THREAD_ENTRIES", 1)
    monkeypatch.setattr(workers, "_GRAIN", 1)
    monkeypatch.setattr(fused, "_CACHED_ROWS", 1000 * summed)
    rng = np.random.default_rng(0)
    A = sp.random_array((31, 400), density=0.2, format="csc", rng=rng)
    A, y = A if storage == "sparse" else A.toarray() + 0.1, np.sign(rng.normal(size=31))
    weighted = {"sample_weight": rng.random(31), "intercept": True}
    for settings in (
        {"penalty": ht.L1(0.1)},
        {"penalty": ht.L1(rng.random(400) / 9) + ht.L2(0.1) + ht.Box(-0.02, rng.random(400)), **weighted},
        {"penalty": ht.L1(0.01), "loss": "logistic", **weighted},
        {"penalty": ht.L2(1 + rng.random(400)), "loss": "hinge", **weighted},
    ):
        compiled, plain = (
            ht.solve(
                A, y, method=ht.Hydra(tau=90), tol=0, max_rounds=9, threads=threads, kernels=k, **settings
            )
            for k in ("numba", "torch")
        )
        assert compiled.nonzeros > 10
        np.testing.assert_allclose(compiled.x, plain.x, atol=1e-10)
        assert compiled.intercept == pytest.approx(plain.intercept, abs=1e-10)


def test_samples_are_uniform_over_subsets_and_independent():
    subsets = list(itertools.combinations(range(5), 2))
    draws = list(map(tuple, Sampler(5, None).draw(np.random.default_rng(0), 5, 2, 40_000).tolist()))
    pairs = Counter(zip(draws[::2], draws[1::2], strict=True))
    assert set(pairs) == set(itertools.product(subsets, subsets))
    assert chisquare(list(pairs.values())).pvalue > 1e-3
