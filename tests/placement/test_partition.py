import numpy as np
import pytest
import scipy.sparse as sp

import hydra_torch as ht
from hydra_torch.comm import ThreadRanks
from hydra_torch.inputs.shard import Examples
from hydra_torch.kernels.columns import Columns
from hydra_torch.placement.partition import PARTITIONS, owners_from_rows, owners_of, partition
from hydra_torch.tables.schema import Schema


def owners(A, ranks, name, **more):
    return owners_of(partition(Columns.of(A), ranks, name, **more), A.shape[1])


def shared_rows(A, owners):
    return sum(len(set(owners[row])) > 1 for row in A.tolil().rows)


def shuffled_blocks(blocks, columns, local_row_nonzeros, shared_row_nonzeros):
    """With 20 planted shared rows."""
    problem = ht.BlockAngular(
        columns=columns,
        local_rows=columns,
        shared_rows=20,
        local_row_nonzeros=local_row_nonzeros,
        shared_row_nonzeros=shared_row_nonzeros,
    ).generate(ranks=blocks)
    return problem.A[:, np.random.default_rng(0).permutation(blocks * columns)], problem.y


@pytest.mark.parametrize("name", PARTITIONS)
@pytest.mark.parametrize(("width", "ranks"), [(2, 4), (41, 3), (41, 7)])
@pytest.mark.parametrize("density", [0, 0.1])
def test_every_column_goes_to_one_rank(name, width, ranks, density):
    parts = partition(Columns.of(sp.random(30, width, density, "csc", random_state=0)), ranks, name)
    assert len(parts) == ranks
    assert sorted(np.concatenate([np.arange(width)[part] for part in parts])) == list(range(width))


@pytest.mark.parametrize("name", PARTITIONS)
def test_groups_stay_whole(name):
    groups = np.arange(60) % 12
    found = owners(sp.random(30, 60, 0.1, "csc", random_state=0), 3, name, groups=groups)
    assert all(len(set(found[groups == group])) == 1 for group in range(12))


@pytest.mark.parametrize(("name", "most"), [("balanced", 1.1), ("clustered", 1.6)])
def test_skewed_columns_are_spread_by_their_nonzeros(name, most):
    A = sp.csc_array(np.random.default_rng(0).random((400, 600)) < np.geomspace(0.5, 0.05, 600), dtype=float)
    loads = {
        n: np.bincount(owners(A, 4, n), np.diff(A.indptr)).max() / (A.nnz / 4) for n in (name, "contiguous")
    }
    assert loads[name] < most < loads["contiguous"]


@pytest.mark.parametrize(
    ("blocks", "ranks", "sizes"),
    [
        (4, 4, (200, 8, 40)),
        (7, 7, (100, 5, 20)),
        (8, 4, (100, 6, 3)),
        (32, 32, (60, 6, 10)),
        (3, 3, (900, 3, 9)),
    ],
)
def test_clustering_recovers_shuffled_blocks(blocks, ranks, sizes):
    A, _ = shuffled_blocks(blocks, *sizes)
    found = owners(A, ranks, "clustered")
    assert shared_rows(A, found) <= 2 * 20 < shared_rows(A, owners(A, ranks, "balanced")) / 10
    assert np.bincount(found).max() < 1.1 * A.shape[1] / ranks


def test_clustering_keeps_an_order_that_is_better():
    A = sp.diags_array([1.0, 1.0], offsets=[0, 1], shape=(2000, 2001)).tocsc()
    assert shared_rows(A, owners(A, 4, "clustered")) == 3


def test_clustering_needs_no_rank_to_hold_all_rows():
    A, y = shuffled_blocks(4, 100, 6, 20)
    rows, cuts = A.tocsr(), [0, 150, 150, 300, A.shape[0]]

    def work(comm):
        own = slice(cuts[comm.rank], cuts[comm.rank + 1])
        planned = owners_from_rows(comm, Columns.of(rows[own]), 2, "clustered", 0)
        examples = Examples(rows[own], own.start, Schema())
        return planned, ht.solve(examples, y[own], penalty=ht.L1(1), partition="clustered", group=comm)

    planned, results = zip(*ThreadRanks(4).run(work), strict=True)
    assert all(np.array_equal(found, planned[0]) for found in planned)
    assert shared_rows(A, planned[0]) <= 40
    assert results[0].details["shared_rows"] <= 40
    assert results[0].objective == pytest.approx(ht.solve(A, y, penalty=ht.L1(1)).objective, rel=2e-6)
