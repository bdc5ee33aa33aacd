import csv
import json
import threading
from pathlib import Path

import numpy as np
import pytest
import torch

import hydra_torch as ht
from hydra_torch.comm import ThreadRanks
from hydra_torch.fit.fitting import Fit
from hydra_torch.protocols import PROTOCOLS

LAGS = {"ra-ps": lambda hops: 0, "ra-fp": lambda hops: 1, "asl-fp": lambda hops: hops}


@pytest.mark.parametrize("name", PROTOCOLS)
@pytest.mark.parametrize("ranks", [1, 2, 3, 4, 7])
def test_every_change_reaches_every_rank_once_and_on_time(name, ranks):
    """Each change is a unit vector of its own. A drain leaves nothing behind for the next epoch."""
    rounds = 2 * ranks + 2

    def play(comm):
        protocol = PROTOCOLS[name](comm)
        for _ in range(ranks + 1):
            protocol.exchange(torch.ones(rounds * ranks))
        protocol.drain()
        changes = torch.zeros(rounds + ranks, rounds * ranks)
        changes[range(rounds), range(comm.rank, rounds * ranks, ranks)] = 1
        arrived = [protocol.exchange(change) for change in changes]
        protocol.drain()
        return torch.stack([0 * changes[0] if others is None else others for others in arrived])

    for rank, arrived in enumerate(ThreadRanks(ranks).run(play)):
        expected = torch.zeros(rounds + ranks, rounds, ranks)
        for sender in set(range(ranks)) - {rank}:
            lag = LAGS[name]((rank - sender) % ranks)
            expected[range(lag, lag + rounds), range(rounds), sender] = 1
        assert torch.equal(arrived, expected.flatten(1))


@pytest.mark.parametrize("name", ["ra-fp", "asl-fp"])
def test_a_rank_computes_on_while_its_message_is_under_way(name):
    returned = threading.Event()

    def play(comm):
        protocol = PROTOCOLS[name](comm)
        in_time = comm.rank == 0 or returned.wait(20)
        protocol.exchange(torch.ones(1))
        returned.set()
        protocol.drain()
        return in_time

    assert all(ThreadRanks(2).run(play))


@pytest.mark.parametrize("chosen", [(0, 5), pytest.param((1, 2, 3, 4, 6), marks=pytest.mark.exhaustive)])
def test_each_protocol_reaches_the_optima_on_gloo(data, torchrun, chosen):
    with (data / "optima.tsv").open() as file:
        rows = [row | {"path": str(data / row["file"])} for row in csv.DictReader(file, delimiter="\t")]
    rows = [rows[number] for number in chosen]
    job = torchrun(3, Path(__file__).with_name("protocols_on_gloo.py"), json.dumps(rows))
    assert job.returncode == 0, job.stderr
    optima = pytest.approx([float(row["optimum"]) for row in rows], rel=1.001e-6)
    assert json.loads(job.stdout) == dict.fromkeys(PROTOCOLS, optima)


@pytest.mark.parametrize("name", PROTOCOLS)
@pytest.mark.parametrize("loss", ["square", "logistic", "hinge"])
def test_each_protocol_fits_an_intercept_with_weights(name, loss):
    rng = np.random.default_rng(0)
    A = rng.normal(0.3, 1, (24, 12)) * (rng.random((24, 12)) < 0.4)
    problem = {"loss": loss, "penalty": ht.L2(6), "intercept": True, "sample_weight": rng.uniform(0, 2, 24)}
    y = np.sign(rng.normal(0.5, 1, 24))
    tau, tol = (3, 2e-3) if loss == "hinge" else (1, 1e-6)
    result = ht.solve(A, y, method=ht.Hydra(tau, protocol=name), ranks=3, tol=tol, **problem)
    assert result.objective == pytest.approx(ht.solve(A, y, tol=tol / 100, **problem).objective, rel=tol)
    assert result.beta_raised == 1


@pytest.mark.parametrize("name", PROTOCOLS)
def test_bytes_per_round_follow_the_shared_rows_alone(name):
    def bytes_per_round(local_rows, shared_rows):
        sizes = ht.BlockAngular(
            columns=40,
            local_rows=local_rows,
            shared_rows=shared_rows,
            local_row_nonzeros=4,
            shared_row_nonzeros=20,
        )

        def measure(comm):
            problem = sizes.generate(group=comm)
            settings = {"penalty": ht.L1(1), "method": ht.Hydra(1, 2.0, name), "tol": 0, "group": comm}
            sent = [ht.solve(problem.A, problem.y, max_rounds=n, **settings).bytes_sent for n in (10, 10, 20)]
            return (np.diff(sent, 2)[0]) / 10 / 3  # a communicator's count runs on from call to call

        return ThreadRanks(3).run(measure)[0]

    assert bytes_per_round(50, 10) == bytes_per_round(500, 10) == 8 * 10
    assert bytes_per_round(50, 70) == 8 * 70


def test_128_ranks_solve_a_generated_problem():
    sizes = ht.BlockAngular(
        columns=8, local_rows=40, shared_rows=4, local_row_nonzeros=2, shared_row_nonzeros=1
    )

    def solve(comm):
        problem = sizes.generate(group=comm)
        result = ht.solve(problem.A, problem.y, penalty=ht.L1(1), tol=1e-4, group=comm)
        return result.converged, problem.excess(result.x) / problem.excess(0 * result.x)

    converged, left = ThreadRanks(128).run(solve)[0]
    assert converged
    assert left < 1e-4


def test_threads_share_a_round_and_a_seed_fixes_the_bits(monkeypatch):
    problem = ht.BlockAngular(columns=2000, local_rows=1000, shared_rows=0, local_row_nonzeros=500).generate()
    settings = {"penalty": ht.L1(1), "method": ht.Hydra(1000, 4.0), "tol": 0, "max_rounds": 4}
    one, two, again = (ht.solve(problem.A, problem.y, threads=n, **settings).x for n in (1, 2, 2))
    assert torch.equal(two, again)
    assert one.count_nonzero() > 10
    np.testing.assert_allclose(two, one, atol=1e-12)

    solver, shares = Fit(problem.A, problem.y, threads=2, **settings).solvers[0], []
    workers, run = solver.problem.backend.workers, solver.problem.backend.workers.map
    monkeypatch.setattr(workers, "map", lambda work, parts: shares.append(parts) or run(work, parts))
    stepper, state = solver.stepper, solver.state
    stepper.rounds(state.x, stepper.residual(state), np.arange(1000)[None], stepper.step_weights)
    assert shares == [2]
