"""This checkout against another, on the paper's problem, on Hydra with the hinge loss, and on clustering.

    git worktree add ../old COMMIT
    python scripts/benchmark_versions.py ../old [paper] [hinge] [clustered]

Each runs in a process of its own, through the public interface alone. Times are the best of up to 15 turns.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import hydra_torch as ht

Runs = Iterator[tuple[str, Any]]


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


def measure(part: Any) -> dict[str, tuple[float, str]]:
    warnings.simplefilter("ignore")
    found = {}
    for name, run in part():
        times: list[float] = []
        while len(times) < 15 and sum(times[1:]) < 2:
            started, result = time.perf_counter(), run()
            times.append(time.perf_counter() - started)
        found[name] = min(times), f"{result.epochs:.1f} epochs, {result.details['shared_rows']} shared rows"
    return found


def main() -> None:
    parts = {part.__name__: part for part in (paper, hinge, clustered)}
    other, *names = sys.argv[1:] or [""]
    if other == "--measure":
        print(json.dumps(measure(parts[names[0]])))
        return
    if not (other and Path(other, "hydra_torch").is_dir() and set(names) <= set(parts)):
        raise SystemExit(__doc__)
    compare(other, names or list(parts))


def compare(other: str, names: Sequence[str] = ("paper", "hinge", "clustered")) -> None:
    for name in names:
        command = [sys.executable, __file__, "--measure", name]
        old, new = (
            json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(root)}))
            for root in (other, Path(__file__).parents[1])
        )
        for case, (seconds, facts) in new.items():
            before, old_facts = old[case]
            gain = f"{before / seconds:.1f} times as fast"
            print(f"{name}, {case}: {seconds:.2f} s ({facts}) against {before:.2f} s ({old_facts}), {gain}")


if __name__ == "__main__":
    main()
