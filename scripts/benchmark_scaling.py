"""hydra_torch against itself and the machine: rounds, ranks, kernels, size and start-up.

    python scripts/benchmark_scaling.py [rounds] [ranks] [kernels] [size] [start]

Each figure is a count, or a ratio of best times that were taken in turns. Keep the machine quiet.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from contest.cases import CASES, CORPORA

import hydra_torch as ht
from hydra_torch.fit.fitting import Fit
from hydra_torch.kernels.contract import Quadratic
from hydra_torch.kernels.scans import scan_values

HEART = CORPORA / "libsvm" / "heart_scale"


def best_times(runs: dict[str, Callable[[], Any]], turns: int = 5) -> dict[str, float]:
    best = dict.fromkeys(runs, math.inf)
    for _ in range(turns):
        for name, run in runs.items():
            started = time.perf_counter()
            run()
            best[name] = min(best[name], time.perf_counter() - started)
    return best


def rounds() -> None:
    """The error after a fixed number of rounds, every exchange of the residual counted."""
    for name in ("news20-lasso-200", "imdb-lasso-200"):
        case = CASES[name]()
        solve = partial(ht.solve, case.A, case.y, penalty=ht.L1(case.l1[0]))
        optimum = solve(tol=1e-8).objective
        for ranks, limit in ((8, 200), (32, 300)):
            history = solve(ranks=ranks, tol=0, max_rounds=limit).history
            first = next((r.round for r in history if r.objective / optimum - 1 <= 1e-6), None)
            error = history[-1].objective / optimum - 1
            print(f"{name}, {ranks} ranks: error {error:.1e} after {limit} rounds; below 1e-6 at {first}")


def ranks() -> None:
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
    subprocess.run([*launch, "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1", __file__], check=True)


def two_ranks_against_one() -> None:
    """Runs under torchrun. Each rank is passed its own shard, and rank 0 also solves the whole alone."""
    dist.init_process_group("gloo")
    group, rank = dist.group.WORLD, dist.get_rank()
    sizes = ht.BlockAngular(columns=200_000, local_rows=400_000, local_row_nonzeros=60, support=40_000)
    own, whole = sizes.generate(group=group), None if rank else sizes.generate(ranks=2)
    case = CASES["imdb-lasso-20"]()
    half = np.arange(rank, case.A.shape[1], 2)
    problems = {
        "block-angular": (whole and (whole.A, whole.y), (own.A, own.y), 1.0),
        "imdb-lasso-20": ((case.A, case.y), (ht.Shard(case.A[:, half], half), case.y), case.l1[0]),
    }
    for name, (alone, shared, l1) in problems.items():
        solve = partial(ht.solve, penalty=ht.L1(l1), threads=1)

        def one(solve: Any = solve, alone: Any = alone) -> None:
            if rank == 0:
                solve(*alone)
            dist.barrier()

        times = best_times({"one": one, "two": partial(solve, *shared, group=group)}, turns=6)
        together = solve(*shared, group=group).rounds
        if rank == 0:
            print(f"{name}: {solve(*alone).rounds} rounds on one rank, {together} on two")
            first, second = times.values()
            print(f"{name}: {first:.3f} s on one rank, {second:.3f} s on two: {first / second:.2f} times")
    dist.destroy_process_group()


def kernels() -> None:
    """Columns of 100 nonzeros, too many for any cache. The residual fits in the L1 cache, or in L2."""
    for height in (2_000, 50_000):
        sizes = ht.BlockAngular(
            columns=400_000, local_rows=height, local_row_nonzeros=40_000_000 // height, shared_rows=0
        )
        known = sizes.generate()
        fit = Fit(known.A, known.y, penalty=ht.L1(1.0), threads=1, method=ht.Hydra(tau=4000, beta=100.0))
        for name, seconds in _kernel_times(fit.solvers[0]).items():
            print(f"{height} rows, {name}: {seconds[0]:.2f} ns a nonzero, {seconds[1]:.2f} times reading")


def _kernel_times(solver: Any) -> dict[str, tuple[float, float]]:
    problem, stepper, state = solver.problem, solver.stepper, solver.state
    matrix, columns, residual = problem.matrix, problem.data.columns, stepper.residual(solver.state)
    samples = stepper.sampler.draw(np.random.default_rng(0), stepper.s, stepper.tau, stepper.s // stepper.tau)
    sweep = matrix.sweeper(
        Quadratic(state.x, matrix.gradient(residual.vector), problem.weights, math.inf, problem.term)
    )
    times = best_times(
        {
            "reading": lambda: [scan_values(array.view(np.float64)) for array in columns.entries()],
            "gradient in storage order": lambda: matrix.gradient(residual.vector),
            "BlockHydra's pass": lambda: sweep(state.x.clone(), matrix.zeros(matrix.height), 1.0, False),
            "Hydra's rounds": lambda: [
                stepper.round(state.x, residual, s, stepper.step_weights) for s in samples
            ],
        }
    )
    return {name: (1e9 * seconds / matrix.nnz, seconds / times["reading"]) for name, seconds in times.items()}


def size() -> None:
    """Ten times the columns and nonzeros: on the same rows, and on ten times the rows."""
    small = ht.BlockAngular(columns=100_000, local_rows=200_000, shared_rows=0)
    growths = {"the same rows": {"local_row_nonzeros": 200}, "more rows": {"local_rows": 2_000_000}}
    for name, grown in growths.items():
        print(name)
        _compare_sizes(small.generate(), replace(small, columns=1_000_000, **grown).generate())


def _compare_sizes(small: Any, large: Any) -> None:
    """Memory is the matrix plus the peak of NumPy's and torch's."""
    for method in (ht.BlockHydra(), ht.Hydra(tau=None)):
        figures = []
        for known in (small, large):
            solve = partial(ht.solve, known.A, known.y, penalty=ht.L1(1.0), method=method, threads=1)
            results = [solve(callback=lambda record: record.epoch >= 3) for _ in range(3)]
            seconds = min((r.history[-1].seconds - r.history[0].seconds) / r.epochs for r in results)
            held = known.A.data.nbytes + known.A.indices.nbytes + known.A.indptr.nbytes
            figures.append(
                np.array([seconds, held + _peak_memory(partial(solve, callback=lambda r: r.epoch >= 1))])
            )
        slower, larger = figures[1] / figures[0]
        print(
            f"{type(method).__name__}: {slower:.1f} times the time per epoch, {larger:.1f} times the memory"
        )


def _peak_memory(run: Callable[[], Any]) -> int:
    tracemalloc.start()
    with torch.profiler.profile(profile_memory=True) as profile:
        run()
    numpy_peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    changes = [
        event.self_cpu_memory_usage for event in sorted(profile.events(), key=lambda e: e.time_range.start)
    ]
    return numpy_peak + int(np.cumsum(changes).max())


def start() -> None:
    with tempfile.TemporaryDirectory() as cache:
        python = partial(
            subprocess.run, env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True, capture_output=True
        )
        train = partial(
            python, [sys.executable, "-m", "hydra_torch.train", HEART, "--loss=logistic", "--l1=1"]
        )
        first = best_times({"first": train}, turns=1)["first"]
        times = best_times(
            {"train": train, "torch": partial(python, [sys.executable, "-c", "import torch"])}, 4
        )
    print(f"the first run compiles for {first - times['train']:.1f} s")
    print(f"train takes {times['train']:.2f} s, {times['train'] - times['torch']:.2f} s beyond import torch")
    A, y = ht.read(HEART)
    fits = {loss: partial(ht.solve, A, y, loss=loss, penalty=ht.L1(1.0)) for loss in ("square", "logistic")}
    for loss, seconds in best_times(fits, turns=50).items():
        print(f"a warm {loss} fit of heart_scale takes {1000 * seconds:.1f} ms")


PARTS = {part.__name__: part for part in (rounds, ranks, kernels, size, start)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if "LOCAL_RANK" in os.environ:
        two_ranks_against_one()
    else:
        parser = argparse.ArgumentParser(
            description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
        )
        parser.add_argument("parts", nargs="*", type=PARTS.get, metavar="|".join(PARTS))
        chosen = parser.parse_args().parts
        if None in chosen:
            parser.error(f"the parts are {', '.join(PARTS)}")
        for part in chosen or PARTS.values():
            part()
