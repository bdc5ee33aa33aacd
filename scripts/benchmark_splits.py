"""What a second core or rank gains, and the rounds and bytes that many ranks need.

    python scripts/benchmark_splits.py [cores] [busy] [rounds]

Each figure is a count, or a ratio of best times that were taken in turns. Keep the machine quiet.
"""

import os
import subprocess
import sys
from functools import partial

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
    torchrun(2, __file__)


def two_against_one() -> None:
    """Runs under torchrun. Each rank is passed its own part, and rank 0 also solves the whole alone."""
    dist.init_process_group("gloo")
    group, rank = dist.group.WORLD, dist.get_rank()
    for name in TIMED:
        case = CASES[name]()
        rows = slice(len(case.y) * rank // 2, len(case.y) * (rank + 1) // 2)
        own = sp.csc_array(case.A[rows])
        compare(name, solver(case), (case.A, case.y), lambda own=own, y=case.y[rows]: (ht.RowShard(own), y))
    sizes = ht.BlockAngular(columns=200_000, local_rows=400_000, local_row_nonzeros=60, support=40_000)
    part, whole = sizes.generate(group=group), None if rank else sizes.generate(ranks=2)
    solve = partial(ht.solve, penalty=ht.L1(1.0))
    compare("block-angular", solve, whole and (whole.A, whole.y), lambda: (part.A, part.y), False)
    dist.destroy_process_group()


def compare(name: str, solve, whole, own, whole_on_both: bool = True) -> None:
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
    one, threads, ranks, *both = best_times(runs, 5).values()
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
        two_against_one()
    else:
        run_parts(__doc__, cores, busy, rounds)
