"""The hinge loss on columns of very different sizes, and runs that are cut short."""

import numpy as np
import oracle
import pytest
import scipy.sparse as sp

import hydra_torch as ht


def customers(height, signal):
    """A score near 650, an age near 40, a salary near 100,000, and flags."""
    rng = np.random.default_rng(0)
    numbers = rng.normal([650, 40, 100_000], [100, 10, 50_000], (height, 3)).round()
    A = np.column_stack([numbers, rng.random((height, 4)) < 0.5])
    z = signal * ((A[:, 1] - 40) / 10 + (A[:, 2] - 1e5) / 1e5 - A[:, 3]) - 1.5 + rng.logistic(size=height)
    return A, np.where(z > 0, 1.0, -1.0)


def hinge_optimum(A, y, **options):
    """The oracle gets columns of one size, with the L2 weights that keep the problem the same."""
    sizes = abs(A).max(axis=0)
    return oracle.optimum(A / sizes, y, "hinge", l2=1 / sizes**2, **options)[0]


@pytest.mark.parametrize("signal", [0.1, 2])
def test_hinge_converges_on_ten_thousand_unscaled_rows(signal):
    A, y = customers(10_000, signal)
    result = ht.solve(A, y, loss="hinge", penalty=ht.L2(1.0), intercept=True, max_rounds=2000)
    oracle.assert_optimal(result, hinge_optimum(A, y, intercept=True), slack=1e-9)
    assert result.objective == pytest.approx(
        oracle.objective(A, y, result.x, result.intercept, "hinge", l2=1)
    )


@pytest.mark.parametrize(
    "options", [{}, {"intercept": True, "ranks": 3}, {"intercept": True, "kernels": "torch", "threads": 1}]
)
def test_unscaled_hinge_with_weights_and_rare_levels(options):
    A, y = customers(300, 2)
    A, w = np.column_stack([A, np.eye(100).repeat(3, axis=0)]), np.arange(300) % 4.0
    result = ht.solve(sp.csr_array(A), y, loss="hinge", penalty=ht.L2(1.0), sample_weight=w, **options)
    oracle.assert_optimal(result, hinge_optimum(A, y, w=w, intercept="intercept" in options), slack=1e-9)


@pytest.mark.parametrize("loss", ["square", "squared_hinge"])
def test_a_smooth_dual_converges_on_wide_unscaled_data(loss):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(40, 60)) * np.append([1e4, 1e3], np.ones(58))
    y = np.sign(rng.normal(size=40))
    result = ht.solve(A, y, loss=loss, penalty=ht.L2(1.0), max_rounds=3000)
    oracle.assert_optimal(result, oracle.optimum(A, y, loss, l2=1.0)[0], slack=1e-9)


RUNS = {
    "hinge": {"loss": "hinge", "intercept": True},
    "hinge, Hydra": {"loss": "hinge", "intercept": True, "method": ht.Hydra(tau=20)},
    "hinge, Hydra on two ranks": {"loss": "hinge", "method": ht.Hydra(tau=20), "ranks": 2},
    "the logistic dual": {"loss": "logistic", "wide": True},
    "the squared hinge's dual": {"loss": "squared_hinge", "wide": True},
    "Hydra with too small a beta": {"loss": "logistic", "method": ht.Hydra(tau=7, beta=0.5)},
    "the primal": {"loss": "logistic", "intercept": True},
}


@pytest.mark.parametrize("start", [None, 1e-3])
@pytest.mark.parametrize("name", RUNS)
def test_a_run_that_is_cut_short_returns_its_best_point(name, start):
    options, (A, y) = dict(RUNS[name]), customers(200, 2)
    if options.pop("wide", False):
        A, y = np.column_stack([A[:20], np.eye(20)]), y[:20]
    x0 = np.zeros(A.shape[1])
    x0[1] = start or 0.0
    for rounds in (1, 3, 25):
        result = ht.solve(A, y, penalty=ht.L2(1.0), x0=start and x0, max_rounds=rounds, tol=0, **options)
        value = oracle.objective(A, y, result.x, result.intercept, options["loss"], l2=1)
        assert value == pytest.approx(result.objective, 1e-9)
        assert value <= (1 + 1e-9) * oracle.objective(A, y, x0, 0.0, options["loss"], l2=1)
        assert value <= (1 + 1e-9) * min(record.objective for record in result.history)
        if options["loss"] == "hinge" and "intercept" in options:
            assert value <= (1 + 1e-9) * 2 * min((y > 0).sum(), (y < 0).sum())
