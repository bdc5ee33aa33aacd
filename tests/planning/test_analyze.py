import json
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure
from paper_support import contiguous_owners, quantities, random_matrix

import hydra_torch as ht
from hydra_torch.comm import ThreadRanks
from hydra_torch.commands import analyze as command
from hydra_torch.inputs.shard import Examples
from hydra_torch.kernels.columns import Columns
from hydra_torch.placement.partition import PARTITIONS, owners_of, partition
from hydra_torch.tables.schema import Schema


def measured(found):
    return found.sigma, found.sigma_prime, found.omega, found.omega_prime, found.shared_rows


def gappy_matrix():
    A = random_matrix(90, 30, 0.07)
    A[:, 4] = A[7] = 0
    A[:, 9] = 2 * A[:, 8]
    return sp.csc_array(A)


@pytest.mark.parametrize("ranks", [1, 2, 3, 7, 40])
@pytest.mark.parametrize(
    "A",
    [
        gappy_matrix(),
        random_matrix(40, 12, 0.8),
        random_matrix(9, 30, 0.3),
        1 + random_matrix(30, 8, 1) / 100,
    ],
    ids=["sparse", "dense with zeros", "wide", "nearly parallel"],
)
def test_the_quantities_match_their_definitions(A, ranks):
    found = ht.analyze(A, ranks=ranks)
    assert measured(found) == pytest.approx(quantities(A, contiguous_owners(A.shape[1], ranks)), rel=1e-5)
    assert found.beta["exact"] <= found.beta["spectral"] <= found.beta["omega"]


@pytest.mark.parametrize("name", ["heart_scale", "housing_scale", "a1a"])
def test_the_quantities_of_real_data(data, name):
    A, _ = ht.read(data / "libsvm" / name)
    assert measured(ht.analyze(A, ranks=4)) == pytest.approx(
        quantities(A, contiguous_owners(A.shape[1], 4)), rel=1e-5
    )


def own_shard(A, comm):
    columns = np.arange(A.shape[1])[comm.rank :: comm.size]
    rows = np.flatnonzero(A[:, columns].toarray().any(axis=1) | (comm.rank == 0))
    return ht.Shard(A[:, columns][rows], columns, rows)


def own_examples(A, comm):
    first, last = [0, 50, 50, A.shape[0]][comm.rank : comm.rank + 2]
    return Examples(A.tocsr()[first:last], first, Schema())


@pytest.mark.parametrize("part", [lambda A, comm: A, own_shard, own_examples])
@pytest.mark.parametrize(("ranks", "name"), [(1, "contiguous"), (2, "random"), (8, "balanced")])
def test_three_processes_plan_another_number_of_ranks(part, ranks, name):
    A = gappy_matrix()
    expected = quantities(A, owners_of(partition(Columns.of(A), ranks, name), 30))
    alone = ht.analyze(A, ranks, partition=name)
    for found in ThreadRanks(3).run(
        lambda comm: ht.analyze(part(A, comm), ranks, partition=name, group=comm)
    ):
        assert measured(found) == pytest.approx(expected, rel=1e-5)
        assert (found.shape, found.nonzeros, found.s) == (A.shape, A.nnz, alone.s)
        assert found.memory_per_rank == alone.memory_per_rank


def test_shards_are_their_own_partition():
    A = gappy_matrix()
    found = ThreadRanks(3).run(lambda comm: ht.analyze(own_shard(A, comm), group=comm))[0]
    assert (found.ranks, found.partition) == (3, "given")
    assert measured(found) == pytest.approx(quantities(A, np.arange(30) % 3), rel=1e-5)


@pytest.mark.parametrize("name", PARTITIONS)
def test_the_solver_does_what_the_analysis_says(name):
    A = gappy_matrix()
    found, method = ht.analyze(A, ranks=3, tau=4, partition=name), ht.Hydra(tau=4, beta="exact")
    result = ht.solve(A, np.ones(90), method=method, ranks=3, partition=name, tol=0, max_rounds=1)
    assert result.details["beta"] == pytest.approx(found.beta["exact"], rel=1e-5)
    assert result.details["shared_rows"] == found.shared_rows


def test_a_plan_for_512_ranks():
    rng = np.random.default_rng(0)
    blocks = sp.block_diag([rng.normal(size=(6, 4)) for _ in range(512)])
    A = sp.vstack([blocks, sp.random(5, 2048, 0.2, random_state=0)]).tocsc()
    found = ht.analyze(A, ranks=512, tau=2)
    assert (found.s, found.shared_rows, found.bytes_per_round) == (4, 5, 40)
    assert found.omega_prime == max(len({column // 4 for column in row}) for row in A.tolil().rows)
    assert sorted({row.ranks for row in found.forecasts}) == [2**power for power in range(10)]
    merged = next(row for row in found.forecasts if (row.ranks, row.tau) == (64, 10))
    direct = next(row for row in ht.analyze(A, ranks=64).forecasts if (row.ranks, row.tau) == (64, 10))
    assert merged == direct


def test_the_advice_tells_suitable_data_from_unsuitable():
    blocks = (
        ht.BlockAngular(columns=20_000, local_rows=20_000, shared_rows=50, shared_row_nonzeros=10)
        .generate(ranks=4)
        .A
    )
    assert "suits Hydra on 4 ranks" in repr(ht.analyze(blocks, ranks=4, latency=1e-5))
    assert "does not suit Hydra on 4 ranks" in repr(ht.analyze(1 + random_matrix(30, 8, 1) / 100, ranks=4))
    assert any("clustered" in tip for tip in ht.analyze(gappy_matrix(), ranks=4).advice)


def test_the_plot_has_the_forecasts():
    found = ht.analyze(gappy_matrix(), ranks=4)
    lines = found.plot(Figure().subplots()).lines
    assert [line.get_label() for line in lines] == ["1", "2", "4"]
    assert np.concatenate([line.get_ydata() for line in lines]).tolist() == [
        row.speedup for row in found.forecasts
    ]


def test_a_matrix_of_zeros():
    assert measured(ht.analyze(np.zeros((3, 2)), ranks=4)) == (1, 1, 1, 1, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ht.analyze(np.eye(2), ranks=0), "ranks must be"),
        (lambda: ht.analyze(np.eye(2), ranks=10**9), "can be planned"),
        (lambda: ht.analyze(np.eye(2), tau=0.5), "tau must be"),
        (lambda: ht.analyze(np.eye(2), partition="best"), "partition must be"),
        (lambda: ht.analyze(np.zeros((0, 2))), "no rows"),
        (lambda: ht.analyze([[np.nan]]), "NaN"),
        (lambda: ht.analyze(np.eye(2)).rounds(), "strong convexity"),
        (lambda: ht.analyze(np.eye(2)).rounds(l2=1, failure=1), "below 1"),
        (lambda: ht.analyze(np.eye(2)).rounds(l2=1, loss="hinge"), "hinge"),
        (
            lambda: ThreadRanks(2).run(lambda c: ht.analyze(np.eye(2), 1 + c.rank, group=c)),
            "disagree on ranks",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ht.InputError, match=message):
        call()


@pytest.fixture
def file(tmp_path):
    rows = gappy_matrix().tolil()
    lines = (
        " ".join(["1", *(f"{i + 1}:{v!r}" for i, v in zip(*row, strict=True))])
        for row in zip(rows.rows, rows.data, strict=True)
    )
    (tmp_path / "train.svm").write_text("\n".join(lines))
    return tmp_path / "train.svm"


def test_the_default_methods_forecast_is_near_what_it_does():
    rng = np.random.default_rng(0)
    columns = rng.integers(40, size=(30_000, 10)) + 40 * np.arange(10)
    A = sp.csr_array((np.ones(columns.size), columns.ravel(), np.arange(0, columns.size + 1, 10)))
    found = ht.analyze(A, 4)
    result = ht.solve(A, A @ rng.normal(size=400), penalty=ht.L1(30), ranks=4)
    assert (found.default.ranks, found.default.split) == (4, result.split)
    assert found.default.inner_solver in result.details["inner_solvers"]
    assert found.default.bytes_per_working_set == 8 * 400
    assert found.default.memory_per_rank == (4 * A.nnz + 32 * 30_000) // 4 + 80 * 400
    assert ht.analyze(A, 4, latency=1.0).ranks_worth_booking == 1
    assert ht.analyze(A, 4, latency=0, bandwidth=1e12).ranks_worth_booking > 1
    assert "The default method splits the rows" in found.summary()


def test_the_command_writes_a_table_and_a_plot(file, capsys):
    picture = file.with_name("speedup.png")
    assert command.main([str(file), "--ranks", "6", "--l2", "2", "--plot", str(picture)]) == 0
    found, text = ht.analyze(gappy_matrix(), ranks=6), capsys.readouterr().out
    assert text.startswith(found.summary())
    assert f"{found.rounds(l2=2):,} rounds" in text
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert command.main([str(file), "--plot", str(file.with_name("speedup.doc"))]) == 2
    assert "png, svg, pdf" in capsys.readouterr().err


def test_the_command_under_torchrun(file, torchrun):
    report = file.with_name("report.json")
    job = torchrun(2, "-m", "hydra_torch.analyze", file, "--ranks", 5, "--report", report)
    assert job.returncode == 0, job.stderr
    assert job.stdout.count("sigma'") == 1
    found = json.loads(report.read_text())
    names = "sigma", "sigma_prime", "omega", "omega_prime", "shared_rows"
    expected = quantities(gappy_matrix(), contiguous_owners(30, 5))
    assert [found[name] for name in names] == pytest.approx(expected, rel=1e-5)


def test_importing_the_module_leaves_the_function():
    import hydra_torch.analyze.__main__

    assert hydra_torch.analyze is sys.modules["hydra_torch.analyze"].analyze
