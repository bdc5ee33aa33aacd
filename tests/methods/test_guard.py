import numpy as np
import pytest

import hydra_torch as ht
from hydra_torch.fit.fitting import Fit
from hydra_torch.methods.hydra.guard import Guard


def nearly_parallel(width):
    """Columns of rank 2 whose typical cosine is 0.95, and targets that they cannot fit exactly."""
    rng = np.random.default_rng(0)
    plane = np.linalg.qr(rng.normal(size=(20, 2)))[0]
    return plane @ [np.ones(width), 0.23 * rng.normal(size=width)], plane @ [9, 1] + rng.normal(size=20)


@pytest.mark.parametrize(
    "method",
    [ht.Hydra(tau=8, beta=1), ht.Hydra(tau=1, beta="exact", protocol="asl-fp")],
    ids=["beta=1", "asl-fp"],
)
def test_the_guard_rescues_a_run_that_diverges(method, monkeypatch):
    A, y = nearly_parallel(64 if method.beta == 1 else 640)
    with monkeypatch.context() as patch:
        patch.setattr(Guard, "after", lambda *arguments: None)
        unguarded = ht.solve(A, y, method=method, ranks=8, tol=0, max_rounds=160 // method.tau)
    assert unguarded.history[-1].objective > 100 * unguarded.history[0].objective

    result = ht.solve(A, y, method=method, ranks=8, tol=1e-4)
    optimum = np.square(A @ np.linalg.lstsq(A, y)[0] - y).sum() / 2
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    assert result.beta_raised > 1
    assert "raised" in result.summary()


def test_the_guard_ends_an_oscillation_that_never_grows():
    """Two equal columns, stepped at once with β = 1, swing between two points of one value."""
    result = ht.solve(np.ones((1, 2)), [1.0], method=ht.Hydra(tau=2, beta=1))
    assert result.x.tolist() == [0.5, 0.5]
    assert result.beta_raised == 2


def test_the_guard_survives_an_overflow():
    A, y = nearly_parallel(60)
    result = ht.solve(A, y, method=ht.Hydra(tau=1, beta=1e-6), tol=1e-3)
    assert result.converged
    assert result.beta_raised > 1e5


@pytest.mark.parametrize("beta", ["spectral", 3.0])
def test_the_guard_leaves_a_healthy_run_alone_down_to_rounding(beta):
    problem = ht.BlockAngular(
        columns=100, local_rows=200, shared_rows=0, local_row_nonzeros=8, support=20
    ).generate()
    method = ht.Hydra(tau=50, beta=beta)
    result = ht.solve(problem.A, problem.y, penalty=ht.L1(1), method=method, tol=0, max_rounds=600)
    assert result.beta_raised == 1
    assert problem.excess(result.x) < 1e-25 * problem.excess(0 * result.x)


def test_step_weights_follow_the_penalty_in_the_dual():
    A, y = nearly_parallel(5)
    fit, fresh = (
        Fit(A, np.sign(y), loss="hinge", penalty=ht.L2(l2), method=ht.Hydra(tau=2), tol=0, max_rounds=30)
        for l2 in (100, 1)
    )
    fit.set_penalty(ht.L2(1))
    np.testing.assert_allclose(fit.run().x, fresh.run().x)
