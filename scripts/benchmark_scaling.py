"""hydra_torch against itself and the machine: kernels, size and start-up.

    python scripts/benchmark_scaling.py [kernels] [size] [start]

Each figure is a count, or a ratio of best times that were taken in turns. Keep the machine quiet.
"""

import math
import os
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from contest.cases import CORPORA
from timing import best_times, run_parts

import hydra_torch as ht
from hydra_torch.fit.fitting import Fit
from hydra_torch.kernels.contract import Quadratic
from hydra_torch.kernels.scans import scan_values

HEART = CORPORA / "libsvm" / "heart_scale"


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


if __name__ == "__main__":
    run_parts(__doc__, kernels, size, start)
