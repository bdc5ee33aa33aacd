"""The row split, and the inner solvers that sum over rows."""

import numpy as np
import oracle
import pytest
import scipy.sparse as sp
import torch
from inner_solvers import prefer, without_core
from sklearn.linear_model import Lasso

import hydra_torch as ht
from hydra_torch import estimators
from hydra_torch.comm import Solo, ThreadRanks
from hydra_torch.kernels import descents, workers
from hydra_torch.problem import loss_sum

A, LABELS = oracle.problem(n=120, d=30, density=0.3, labels=True)
A, LABELS = A.tocsr()[np.argsort(LABELS)], np.sort(LABELS)
#: One rank has no rows, and each of the others has rows of one class.
CUTS = [0, 0, int((LABELS < 0).sum()), 120]
GROUPS = np.arange(30) // 3


class Absolute(ht.Penalty):
    conjugate_domain = (-0.7, 0.7)

    def value(self, x):
        return 0.7 * x.abs()

    def prox(self, x, step):
        return x - x.clamp(-0.7 * step, 0.7 * step)

    def conjugate(self, u):
        return torch.zeros_like(u)


def on_row_shards(work, matrix=A):
    def play(comm):
        rows = slice(*CUTS[comm.rank : comm.rank + 2])
        return work(ht.RowShard(matrix[rows]), rows, comm)

    return ThreadRanks(3).run(play)


@pytest.mark.parametrize("loss", ["square", "logistic", "squared_hinge", "hinge"])
@pytest.mark.parametrize("layout", [sp.csr_array, sp.csc_array, lambda A: A.toarray()])
@pytest.mark.parametrize("options", [{}, {"split": "columns"}, {"standardize": True}])
def test_row_shards_give_the_whole_model_on_every_rank(loss, layout, options):
    w, l2, l1 = 1.0 + np.arange(120) % 3, np.linspace(1, 2, 30), 0.5 * (loss != "hinge")
    problem = {"loss": loss, "penalty": ht.L1(l1) + ht.L2(l2), "intercept": True, **options}
    results = on_row_shards(
        lambda shard, rows, comm: ht.solve(shard, LABELS[rows], sample_weight=w[rows], group=comm, **problem),
        layout(A),
    )
    dense = A.toarray()
    spread = (
        np.sqrt(np.average((dense - np.average(dense, 0, w)) ** 2, 0, w)) if "standardize" in options else 1
    )
    weights = {"l1": l1 * spread, "l2": l2 * spread**2, "w": w}
    best = oracle.optimum(A, LABELS, loss, intercept=True, **weights)[0]
    for result in results:
        oracle.assert_optimal(result, best)
        assert result.split == ("rows" if loss == "hinge" else options.get("split", "rows"))
        assert torch.equal(result.x, results[0].x)
        assert torch.equal(result.model.x, result.x)
        assert oracle.objective(A, LABELS, result.x, result.intercept, loss, **weights) == pytest.approx(
            result.objective, 1e-10
        )


@pytest.mark.parametrize("name", ["Gram", "quasi-Newton"])
@pytest.mark.parametrize("kernels", ["numba", "torch"])
@pytest.mark.parametrize("penalty", [ht.GroupL1(2.0, GROUPS), Absolute(), ht.L1(1) + ht.Box(0.05, 0.5)])
def test_every_kind_of_penalty_agrees_with_the_column_split(name, kernels, penalty, monkeypatch):
    problem = {"loss": "logistic", "penalty": penalty, "intercept": True, "tol": 1e-9}
    expected = ht.solve(A, LABELS, method=ht.Hydra(), **problem)
    prefer(monkeypatch, name)
    found = ht.solve(A, LABELS, ranks=3, split="rows", kernels=kernels, **problem)
    assert list(found.details["inner_solvers"]) == [name]
    assert found.converged
    assert found.objective == pytest.approx(expected.objective, 2e-9)


def test_columns_with_no_entry_and_groups_survive_being_dealt_out():
    wide = sp.hstack([A, sp.csr_array((120, 3))], "csr")
    for penalty in (ht.L2(1) + ht.Box(0.1), ht.GroupL1(2.0, np.arange(33) % 11)):
        expected = ht.solve(wide, LABELS, penalty=penalty, tol=1e-12).x
        options = {"penalty": penalty, "split": "columns", "tol": 1e-12}
        for x in on_row_shards(
            lambda shard, rows, comm, o=options: ht.solve(shard, LABELS[rows], group=comm, **o).x, wide
        ):
            np.testing.assert_allclose(x, expected, atol=1e-5)


def test_paths_the_optimizer_and_analyze_take_row_shards():
    expected = ht.path(A, LABELS, strengths=5, cv=3, intercept=True, tol=1e-10)

    def work(shard, rows, comm):
        path = ht.path(shard, LABELS[rows], strengths=5, cv=3, intercept=True, tol=1e-10, group=comm)
        w = torch.zeros(30, dtype=torch.float64)
        optimizer = ht.optim.HydraOptimizer([w], shard, LABELS[rows], penalty=ht.L1(1), group=comm)
        return path, [optimizer.step() for _ in range(8)][-1], ht.analyze(shard, 4, group=comm)

    for path, objective, analysis in on_row_shards(work):
        np.testing.assert_allclose(path.strengths, expected.strengths)
        np.testing.assert_allclose(path.cv.mean, expected.cv.mean, 1e-5)
        assert objective == pytest.approx(oracle.optimum(A, LABELS, "square", 1.0)[0], 1e-7)
        assert (analysis.shape, analysis.nonzeros, analysis.default.split) == (A.shape, A.nnz, "rows")


@pytest.mark.parametrize("split", ["rows", "columns"])
def test_estimators_take_the_split(split):
    found = estimators.Lasso(0.01, ranks=3, split=split, tol=1e-12).fit(A, LABELS)
    np.testing.assert_allclose(found.coef_, Lasso(0.01, tol=1e-12).fit(A.toarray(), LABELS).coef_, atol=1e-6)


def test_what_means_columns_cannot_be_split_by_rows():
    for data, options in (
        (ht.Shard(A, np.arange(30)), {}),
        (A, {"method": ht.Hydra()}),
        (A, {"partition": "random"}),
    ):
        assert ht.solve(data, LABELS, penalty=ht.L1(9), ranks=2, **options).split == "columns"
        with pytest.raises(ht.InputError, match="the split cannot be 'rows'"):
            ht.solve(data, LABELS, split="rows", **options)
    with pytest.raises(ht.InputError, match="split"):
        ht.solve(A, LABELS, split="row")
    with pytest.raises(ht.InputError, match="disagree on the number of columns"):
        ThreadRanks(2).run(lambda comm: ht.solve(ht.RowShard(A[:, comm.rank :]), LABELS, group=comm))


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_the_papers_problem_stays_on_columns(layout):
    known = ht.BlockAngular(columns=300, local_rows=600, shared_rows=30).generate(ranks=4)
    result = ht.solve(known.A.asformat(layout), known.y, penalty=ht.L1(1), ranks=4)
    assert (result.split, list(result.details["inner_solvers"])) == ("columns", ["passes"])
    assert ht.solve(A.asformat(layout), LABELS, penalty=ht.L1(1), ranks=4).split == "rows"


@pytest.mark.parametrize("name", ["Gram", "conjugate gradients", "quasi-Newton"])
@pytest.mark.parametrize("split", ["rows", "columns"])
def test_the_steps_do_not_depend_on_the_ranks_or_threads(name, split, monkeypatch):
    prefer(monkeypatch, name)
    monkeypatch.setattr(workers, "_GRAIN", 16)
    monkeypatch.setattr(loss_sum, "_PIECE_ROWS", 16)
    wide, y = oracle.problem(n=200, d=110, density=0.06, labels=True)
    penalty = ht.L2(1) + ht.L1(0.3 * (name != "conjugate gradients"))
    runs = [
        ht.solve(
            wide,
            y,
            loss="logistic",
            penalty=penalty,
            intercept=True,
            split=split,
            ranks=ranks,
            threads=threads,
        )
        for ranks, threads in ((2, 1), (3, 2), (14, 1))
    ]
    for run in runs:
        assert list(run.details["inner_solvers"]) == [name]
        assert run.objective == pytest.approx(runs[0].objective, 2e-6)
        assert run.history[1].objective == pytest.approx(
            runs[0].history[1].objective, 1e-6 if split == "rows" else 1e-2
        )


def test_rounds_count_every_exchange():
    def play(comm):
        seen = []
        rows = slice(comm.rank, None, 2)
        options = {"loss": "logistic", "penalty": ht.L1(1), "intercept": True, "group": comm}
        ht.solve(
            ht.RowShard(A[rows]),
            LABELS[rows],
            callback=lambda r: seen.append((r.round, comm.exchanges)),
            **options,
        )
        return np.diff(seen[1:], axis=0)

    for steps in ThreadRanks(2).run(play):
        assert len(steps) > 1
        assert steps[:, 0].tolist() == steps[:, 1].tolist()


@pytest.mark.parametrize("name", ["Gram", "quasi-Newton"])
def test_ranks_that_round_differently_keep_the_same_x(name, monkeypatch):
    """Each rank's small solves are disturbed in another way, and they use other kernels and threads."""
    prefer(monkeypatch, name)
    exact, rng = descents.on_low_rank, np.random.default_rng(0)

    def disturbed(*arguments):
        exact(*arguments)
        arguments[6][:] *= 1 + 1e-13 * rng.standard_normal(len(arguments[6]))

    monkeypatch.setattr(descents, "on_low_rank", disturbed)

    def work(shard, rows, comm):
        own = {"kernels": ("numba", "torch", "numba")[comm.rank], "threads": 1 + comm.rank}
        return ht.solve(
            shard, LABELS[rows], loss="logistic", penalty=ht.L1(1), intercept=True, group=comm, **own
        )

    results = on_row_shards(work)
    oracle.assert_optimal(results[0], oracle.optimum(A, LABELS, "logistic", 1.0, intercept=True)[0])
    assert all(torch.equal(r.x, results[0].x) and r.intercept == results[0].intercept for r in results)


class FirstOfManyAlike(Solo):
    """Rank 0 of a group whose ranks all hold the same rows."""

    size = 2**15

    def start_all_reduce(self, tensor, op="sum"):
        if op == "sum":
            tensor *= self.size
        return lambda: None

    def all_to_all(self, parts):
        return [parts[0]] * self.size


def test_more_than_two_billion_rows_in_all():
    """Only the sums over rows are asked for here, since rank 0 alone speaks for the columns."""
    tall, y = sp.vstack([A] * 600, "csr"), np.tile(LABELS, 600)
    options = {"loss": "logistic", "intercept": True, "standardize": True}
    assert len(y) * FirstOfManyAlike.size > 2**31
    found = ht.lambda_max(ht.RowShard(tall), y, group=FirstOfManyAlike(), **options)
    assert found == pytest.approx(600 * 2**15 * ht.lambda_max(A, LABELS, **options), 1e-9)


@pytest.mark.parametrize("alike", [True, False])
def test_local_passes_retire_where_the_ranks_rows_differ(monkeypatch, alike):
    prefer(monkeypatch, "local passes")
    rng = np.random.default_rng(0)
    half = np.arange(400) < 200
    matrix = rng.normal(size=(400, 8)) + (0 if alike else 20) * half[:, None]
    matrix[:, 0] = rng.permutation(half) if alike else half
    y = matrix @ rng.normal(size=8) + rng.normal(size=400)
    result = ht.solve(sp.csc_array(matrix), y, penalty=ht.L1(1), intercept=True, ranks=2, split="rows")
    oracle.assert_optimal(result, oracle.optimum(matrix, y, "square", l1=1, intercept=True)[0])
    used = result.details["inner_solvers"]
    assert used["local passes"]
    assert (len(used) == 1) == alike


def test_a_stiff_wide_problem_keeps_its_dual_on_several_ranks(monkeypatch):
    without_core(monkeypatch)
    wide, y = oracle.problem(n=40, d=100, density=0.3, labels=True)
    problem = {"loss": "squared_hinge", "ranks": 2}
    easy, stiff = (ht.solve(wide, y, penalty=ht.L2(l2), **problem) for l2 in (1.0, 1e-3))
    assert [run.details["orientation"] for run in (easy, stiff)] == ["primal", "dual"]
    oracle.assert_optimal(stiff, oracle.optimum(wide, y, "squared_hinge", l2=1e-3)[0])
