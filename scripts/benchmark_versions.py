"""This checkout against another, through the public interface alone.

    git worktree add ../old COMMIT
    python scripts/benchmark_versions.py ../old [cases] [small] [paper] [hinge] [clustered] [--only REGEX]

cases      those of benchmark.py and benchmark_losses.py, to a certified gap
small      those of benchmark_small.py
paper      the paper's problem
hinge      Hydra with the hinge loss
clustered  the clustered partition

Each checkout has a process, and the two take turns. Times are the best of up to 15 turns.
"""

import argparse
import os
import re
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import benchmark_losses
import benchmark_small
import numpy as np
import scipy.sparse as sp
from contest.cases import CASES
from contest.solvers import by_rows

import hydra_torch as ht
from hydra_torch.estimators import LassoCV

Runs = Iterator[tuple[str, Any]]


def cases() -> Runs:
    def certified(make: Any) -> Any:
        case = make()
        A = by_rows(case.A) if case.l2 else case.A
        if case.is_path:
            return partial(ht.path, A, case.y, loss=case.loss, strengths=case.l1)
        return partial(ht.solve, A, case.y, loss=case.loss, penalty=ht.L1(case.l1[0]) + ht.L2(case.l2))

    for name, make in (CASES | {name: make for name, (make, _) in benchmark_losses.CASES.items()}).items():
        loaded = cache(partial(certified, make))
        yield name, lambda loaded=loaded: loaded()()


def small() -> Runs:
    for shape in benchmark_small.SHAPES:
        yield f"LassoCV on {shape}", partial(LassoCV(cv=5).fit, *benchmark_small.table(*shape, 0.8))


def paper() -> Runs:
    for ranks in (1, 2):
        known = ht.BlockAngular(columns=100_000 // ranks, local_rows=200_000 // ranks).generate(ranks=ranks)
        for method in (ht.BlockHydra(), ht.Hydra()):
            solve = partial(ht.solve, known.A, known.y, penalty=ht.L1(1.0), method=method, ranks=ranks)
            yield f"{type(method).__name__} on {ranks}", solve


def hinge() -> Runs:
    """To a gap of 1e-3, on rows of length 1 whose columns are as unequal as words are."""
    rng, height, width = np.random.default_rng(0), 10_000, 20_000
    places = np.repeat(np.arange(height), 50), (width ** rng.random(50 * height)).astype(int)
    A = sp.csr_array((np.ones(50 * height), places), (height, width))
    A = sp.diags_array(1 / np.sqrt(A.multiply(A).sum(axis=1))) @ A
    scores = A @ rng.normal(size=width) + 0.3 * rng.normal(size=height)
    solve = partial(ht.solve, A, scores > np.median(scores), loss="hinge", penalty=ht.L2(1.0), tol=1e-3)
    for intercept in (False, True):
        yield f"intercept={intercept}", partial(solve, method=ht.Hydra(), intercept=intercept)


def clustered() -> Runs:
    """The set-up alone, for 8 blocks whose columns are shuffled."""
    known = ht.BlockAngular(columns=10_000, local_rows=20_000, shared_rows=500).generate(ranks=8)
    A = known.A[:, np.random.default_rng(0).permutation(known.A.shape[1])]
    solve = partial(ht.solve, A, known.y, penalty=ht.L1(1.0), partition="clustered", callback=lambda _: True)
    for ranks in (2, 8):
        yield f"{ranks} ranks", partial(solve, ranks=ranks)


PARTS = {part.__name__: part for part in (cases, small, paper, hinge, clustered)}


def serve(parts: list[str], only: str) -> None:
    """Name each run, and time it for every line of input until an empty one."""
    warnings.simplefilter("ignore")
    for name, run in (found for part in parts for found in PARTS[part]() if re.search(only, found[0])):
        print(name, flush=True)
        while input():
            started, result = time.perf_counter(), run()
            seconds, last = (
                time.perf_counter() - started,
                result[-1] if isinstance(result, ht.Path) else result,
            )
            print(seconds, *getattr(last, "details", {}).get("inner_solvers", ()), flush=True)


def compare(other: str, parts: list[str], only: str = "") -> None:
    command = [sys.executable, __file__, "--serve", other, *parts, "--only", only]
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    roots = other, str(Path(__file__).parents[1])
    sides = [subprocess.Popen(command, env=os.environ | {"PYTHONPATH": root}, **pipes) for root in roots]

    def ask(side: Any, line: str) -> str:
        print(line, file=side.stdin)
        return side.stdout.readline().strip()

    names = [side.stdout.readline().strip() for side in sides]
    while names[0]:
        times: list[list[float]] = []
        while len(times) < 15 and np.sum(times[1:]) < 3:
            told = [ask(side, "run").partition(" ") for side in sides]
            times.append([float(seconds) for seconds, _, _ in told])
        before, now = np.min(times, 0)
        print(
            f"{names[0]:28} {now:8.3f} s against {before:8.3f} s: {before / now:5.2f} times as fast",
            told[1][2],
            flush=True,
        )
        names = [ask(side, "") for side in sides]
    for side in sides:
        side.communicate()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("other", help="the other checkout")
    parser.add_argument("parts", nargs="*", metavar="|".join(PARTS))
    parser.add_argument("--only", default="", metavar="REGEX", help="the runs whose names match")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if not (Path(args.other, "hydra_torch").is_dir() and set(args.parts) <= set(PARTS)):
        parser.error("give a checkout, and then any of the parts")
    if args.serve:
        serve(args.parts or list(PARTS), args.only)
    else:
        compare(args.other, args.parts, args.only)


if __name__ == "__main__":
    main()
