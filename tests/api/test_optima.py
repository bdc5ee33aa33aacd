"""Known optima of real data sets. `pytest -m exhaustive` runs every combination."""

import csv

import pytest
from inner_solvers import NAMES, prefer
from oracle import assert_optimal

import hydra_torch as ht

ROWS, SMALL_ROWS = range(15), range(7)
SETUPS = [(kernels, ranks) for kernels in ("numba", "torch") for ranks in (1, 2, 5)]


def combinations(rows, always=()):
    """By default each row gets one set-up in turn, besides those that it always gets."""
    return [
        pytest.param(
            row, *setup, marks=() if setup in (*always, SETUPS[(row + 1) % 6]) else pytest.mark.exhaustive
        )
        for row in rows
        for setup in SETUPS
    ]


def check(data, row, **options):
    with (data / "optima.tsv").open() as table:
        known = list(csv.DictReader(table, delimiter="\t"))[row]
    A, y = ht.read(data / known["file"])
    penalty = ht.L1(float(known["l1"])) + ht.L2(float(known["l2"]))
    result = ht.solve(
        A, y, loss=known["loss"], penalty=penalty, intercept=known["intercept"] == "yes", **options
    )
    assert_optimal(result, float(known["optimum"]), slack=1e-9)  # the table has ten digits
    return result


@pytest.mark.parametrize(("row", "kernels", "ranks"), combinations(ROWS, always=[("numba", 1)]))
def test_block_hydra(data, row, kernels, ranks):
    check(data, row, kernels=kernels, ranks=ranks)


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("split", ["rows", "columns"])
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("row", ROWS)
def test_each_split_and_inner_solver(data, row, name, split, ranks, monkeypatch):
    prefer(monkeypatch, name)
    result = check(data, row, split=split, ranks=ranks)
    if result.details["orientation"] == "primal":
        assert result.split == split
        if name in ("Gram", "quasi-Newton"):
            assert list(result.details["inner_solvers"]) == [name]


@pytest.mark.parametrize(("row", "kernels", "ranks"), combinations(SMALL_ROWS))
def test_hydra(data, row, kernels, ranks):
    check(data, row, kernels=kernels, ranks=ranks, method=ht.Hydra())


@pytest.mark.exhaustive
@pytest.mark.parametrize("row", [7, 8])
def test_hydra_on_the_hinge_loss(data, row):
    """It takes thousands of epochs, in many of which only the dual value improves."""
    check(data, row, method=ht.Hydra())
