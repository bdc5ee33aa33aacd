"""How a run ends, and what it shows on the way."""

import re

import numpy as np
import oracle
import pytest
import torch

import hydra_torch as ht
from hydra_torch.fit.driver import _Stall
from hydra_torch.problem.base import Certificate

A, Y = oracle.problem()


def solve(**options):
    """Least squares on so few columns would be done in one step, before any limit."""
    return ht.solve(A, Y > 0, loss="logistic", penalty=ht.L1(0.1), ranks=2, **options)


@pytest.mark.parametrize("method", [ht.BlockHydra(), ht.Hydra(tau=1)])
@pytest.mark.parametrize("limit", [0, 1, 8])
def test_max_rounds_is_kept_and_warns(method, limit):
    with pytest.warns(ht.ConvergenceWarning, match="raise max_rounds") as caught:
        result = solve(method=method, max_rounds=limit)
    assert (result.rounds, result.converged) == (limit, False)
    assert caught[0].filename == __file__
    assert result.gap >= result.objective - solve().objective


def test_max_seconds_warns():
    with pytest.warns(ht.ConvergenceWarning, match="raise max_seconds"):
        assert not solve(max_seconds=0).converged


def test_tol_zero_runs_to_the_limit():
    assert solve(tol=0, max_rounds=300).rounds == 300


def test_a_tolerance_below_rounding_ends_with_a_warning():
    with pytest.warns(ht.ConvergenceWarning, match="stopped improving"):
        result = ht.solve(A, Y, penalty=ht.L1(1), tol=1e-30)
    assert result.gap < 1e-12 * result.objective


def test_the_callback_sees_each_record_and_can_stop():
    seen = []
    result = solve(callback=lambda record: seen.append(record) or len(seen) == 2)
    assert seen == result.history
    assert (len(seen), result.stop_reason) == (2, "callback")


def test_progress_is_plain_lines_without_a_terminal(capsys):
    solve()
    assert capsys.readouterr().err == ""
    result = solve(progress=True)
    lines = capsys.readouterr().err.splitlines()
    assert re.fullmatch(rf"round {result.rounds}  objective \S+  gap \S+  nonzeros \d+  \S+ s", lines[-1])


def test_a_warm_start_at_the_optimum_takes_no_round():
    assert solve(x0=solve(tol=1e-9).x).rounds == 0


def test_the_torch_kernels_use_torchs_threads_and_put_them_back():
    before, during = torch.get_num_threads(), []
    solve(kernels="torch", threads=before + 1, callback=lambda _: during.append(torch.get_num_threads()))
    assert set(during) == {before + 1}
    assert torch.get_num_threads() == before


def test_a_rising_dual_value_is_no_stall():
    def stalls(gaps):
        stall = _Stall()
        stall.update(Certificate(10.0, 0.5, 1, 0.05, None, None))
        return any(stall.update(Certificate(11.0, gap, 1, gap / 11, None, None)) for gap in gaps)

    assert stalls([1.4] * 300)
    assert not stalls(np.linspace(1.4, 1.2, 300))
