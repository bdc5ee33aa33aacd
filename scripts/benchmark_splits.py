"""What a second core or rank gains, and the rounds and bytes that many ranks need.

    python scripts/benchmark_splits.py [cores] [tall] [busy] [rounds]

Each figure is a count, or a ratio of best times that were taken in turns. Keep the machine quiet.
"""

import os
import subprocess
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp
import torch.distributed as dist
from contest.cases import CASES
from timing import best_times, run_parts, torchrun

import hydra_torch as ht

TIMED = ("flights-logistic-l1", "flights-lasso", "imdb-lasso-200", "imdb-logistic-l1", "news20-lasso-200")
#: The case, the split, and the numbers of ranks.
COUNTED = (
    ("news20-lasso-200", "rows", (8, 32, 128)),
    ("imdb-lasso-200", "rows", (8, 32, 128)),
    ("news20-lasso-200", "columns", (128,)),
    ("imdb-lasso-200", "columns", (128,)),
    ("flights-logistic-l1", "rows", (8,)),
    ("flights-logistic-l2", "rows", (2, 32)),
)


def solver(case):
    return partial(ht.solve, loss=case.loss, penalty=ht.L1(case.l1[0]) + ht.L2(case.l2))


def cores() -> None:
    torchrun(2, __file__, "cores")


def tall() -> None:
    """flights with every row six times, where a fit's serial parts weigh less."""
    torchrun(2, __file__, "tall")


def compare_case(name: str, case, turns: int = 5) -> None:
    """Each rank is passed its own rows, and also solves the whole alone."""
    rank = dist.get_rank()
    rows = slice(len(case.y) * rank // 2, len(case.y) * (rank + 1) // 2)
    own = sp.csc_array(case.A[rows])
    compare(name, solver(case), (case.A, case.y), lambda: (ht.RowShard(own), case.y[rows]), turns)


def tall_on_two() -> None:
    case = CASES["flights-logistic-l1"]()
    case = replace(case, A=sp.vstack([case.A] * 6, "csc"), y=np.tile(case.y, 6), l1=6 * case.l1)
    compare_case("flights-logistic-l1, six times the rows", case, turns=3)


def cores_on_two() -> None:
    group, rank = dist.group.WORLD, dist.get_rank()
    for name in TIMED:
        compare_case(name, CASES[name]())
    sizes = ht.BlockAngular(columns=200_000, local_rows=400_000, local_row_nonzeros=60, support=40_000)
    part, whole = sizes.generate(group=group), None if rank else sizes.generate(ranks=2)
    solve = partial(ht.solve, penalty=ht.L1(1.0))
    compare("block-angular", solve, whole and (whole.A, whole.y), lambda: (part.A, part.y), 5, False)


def compare(name: str, solve, whole, own, turns: int, whole_on_both: bool = True) -> None:
    """To the certified gap of 1e-6. The check of the matrix is timed in all.

    Two separate fits at once show what the machine's second core can give at most.
    """

    def alone(threads: int) -> None:
        if dist.get_rank() == 0:
            solve(*whole, threads=threads)
        dist.barrier()

    runs = {"one": partial(alone, 1), "threads": partial(alone, 2)}
    runs["ranks"] = lambda: solve(*own(), threads=1, group=dist.group.WORLD)
    if whole_on_both:
        runs["both"] = lambda: (solve(*whole, threads=1), dist.barrier())
    one, threads, ranks, *both = best_times(runs, turns).values()
    if dist.get_rank() == 0:
        print(
            f"{name}: {one:.3f} s on one thread. "
            f"Two threads {one / threads:.2f}, two ranks {one / ranks:.2f}"
            + "".join(f", two separate fits at once {2 * one / seconds:.2f}" for seconds in both),
            flush=True,
        )


def busy() -> None:
    """The default threads against one, while two other processes keep the cores busy."""
    for name in (
        "news20-lasso-200",
        "news20-logistic-l2",
        "flights-logistic-l1",
        "mnist-logistic-l1",
        "dense-tall",
    ):
        case = CASES[name]()
        solve = partial(solver(case), case.A, case.y)
        solve()
        others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(2)]
        try:
            one, default = best_times({"one": partial(solve, threads=1), "default": solve}, 4).values()
        finally:
            for other in others:
                other.kill()
                other.wait()
        print(f"{name} on a busy machine: the default threads run at {one / default:.2f} of one", flush=True)


def rounds() -> None:
    """Every exchange counts. The bytes are those of all ranks, to the certified gap and with the set-up."""
    for name, split, counts in COUNTED:
        case = CASES[name]()
        solve = partial(solver(case), case.A, case.y)
        optimum = solve(tol=1e-8).objective
        for ranks in counts:
            result = solve(ranks=ranks, split=split)
            first = next(
                record.round for record in result.history if record.objective <= optimum * (1 + 1e-6)
            )
            print(
                f"{name} by {split} on {ranks} ranks: within 1e-6 after {first} rounds, and certified after "
                f"{result.rounds} and {result.bytes_sent / 1e6:,.0f} MB. {result.details['inner_solvers']}",
                flush=True,
            )


if __name__ == "__main__":
    if "LOCAL_RANK" in os.environ:
        dist.init_process_group("gloo")
        (tall_on_two if sys.argv[1] == "tall" else cores_on_two)()
        dist.destroy_process_group()
    else:
        run_parts(__doc__, cores, tall, busy, rounds)
