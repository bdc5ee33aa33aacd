"""The kernels against the machine, against each other, and against the first release.

    python scripts/benchmark_kernels.py [rounds] [threads] [torch_kernels] [size] [release]

It takes about six minutes. Each figure is a ratio of best times that were taken in turns, so keep the
machine quiet. `release` needs this repository's history.
"""

import math
import subprocess
import tempfile
import tracemalloc
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from benchmark_versions import compare
from contest.cases import CASES, CORPORA
from timing import best_times, run_parts

import hydra_torch as ht
from hydra_torch.fit.fitting import Fit
from hydra_torch.kernels.scans import scan_values

RELEASE = "cd861d3"


@cache
def _long_columns(height: int) -> Any:
    """Of 100 nonzeros, and too many for any cache."""
    sizes = {"local_rows": height, "local_row_nonzeros": 40_000_000 // height, "shared_rows": 0}
    return ht.BlockAngular(columns=400_000, **sizes).generate()


def _hydra(known: Any, penalty: Any, threads: int = 1) -> Any:
    method = ht.Hydra(tau=4000, beta=100.0)
    return Fit(known.A, known.y, penalty=penalty, threads=threads, method=method).solvers[0]


def _rounds(solver: Any) -> Callable[[], Any]:
    """An epoch's, from the start each time."""
    stepper, state = solver.stepper, solver.state
    samples = stepper.sampler.draw(np.random.default_rng(0), stepper.s, stepper.tau, stepper.s // stepper.tau)
    return lambda: stepper.rounds(state.x.clone(), stepper.residual(state), samples, stepper.step_weights)


def rounds() -> None:
    """The residual fits in the L1 cache, or in L2. Under the L2 penalty every column moves."""
    for height in (2_000, 50_000):
        known = _long_columns(height)
        times = _kernel_times(known)
        for name, seconds in times.items():
            each, ratio = 1e9 * seconds / known.A.nnz, seconds / times["gradient in storage order"]
            print(f"{height} rows, {name}: {each:.2f} ns a nonzero, {ratio:.2f} times the gradient")


def _kernel_times(known: Any) -> dict[str, float]:
    solver = _hydra(known, ht.L1(1.0))
    problem, u = solver.problem, solver.stepper.residual(solver.state).vector
    matrix, arrays = problem.matrix, problem.data.columns.entries()
    return best_times(
        {
            "reading": lambda: [scan_values(array.view(np.float64)) for array in arrays],
            "gradient in storage order": lambda: matrix.gradient(u),
            "Hydra's rounds, no column moves": _rounds(_hydra(known, ht.L1(1e9))),
            "Hydra's rounds, L1": _rounds(solver),
            "Hydra's rounds, every column moves": _rounds(_hydra(known, ht.L2(1.0))),
        }
    )


def threads() -> None:
    """Hydra on two threads against one: its rounds alone, and whole epochs with their checks."""
    for height in (2_000, 50_000):
        times = best_times({str(n): _rounds(_hydra(_long_columns(height), ht.L1(1.0), n)) for n in (1, 2)})
        print(f"{height} rows, rounds: {times['1'] / times['2']:.2f} times as fast")
    tall = ht.BlockAngular(columns=200_000, local_rows=400_000, local_row_nonzeros=50, shared_rows=0)
    for known, method in (
        (_long_columns(2_000), ht.Hydra(tau=4000, beta=100.0)),
        (_long_columns(50_000), ht.Hydra(tau=4000, beta=100.0)),
        (tall.generate(), ht.Hydra()),
    ):
        one, two = (_epoch_seconds(known, method, threads) for threads in (1, 2))
        print(f"{known.A.shape[0]} rows, epochs: {one / two:.2f} times as fast")


def _epoch_seconds(known: Any, method: Any, threads: int = 1) -> float:
    """The best of three runs of three epochs, without the set-up."""
    fit, seconds = Fit(known.A, known.y, penalty=ht.L1(1.0), method=method, threads=threads), math.inf
    for _ in range(3):
        fit.each(lambda solver: solver.restart(solver.problem.start()))
        result = fit.run(callback=lambda record: record.epoch >= 3)
        seconds = min(seconds, (result.history[-1].seconds - result.history[0].seconds) / result.epochs)
    return seconds


def torch_kernels() -> None:
    """The default method to a gap of 1e-6, with torch's kernels against Numba's."""
    names = ["news20-lasso-20", "news20-lasso-200", "news20-logistic-l1", "news20-logistic-l2"]
    names += ["imdb-lasso-20", "imdb-lasso-200"]
    for name in [*names * CORPORA.exists(), "dense-tall", "dense-wide"]:
        case = CASES[name]()
        penalty = ht.L2(case.l2) if case.l2 else ht.L1(float(case.l1[0]))
        solve = partial(ht.solve, case.A, case.y, loss=case.loss, penalty=penalty)
        times = best_times({kind: partial(solve, kernels=kind) for kind in ("numba", "torch")}, turns=2)
        print(
            f"{name}: {times['torch']:.2f} s, {times['torch'] / times['numba']:.1f} times Numba's", flush=True
        )


def size() -> None:
    """Ten times the columns and nonzeros: on the same rows, and on ten times the rows."""
    small = ht.BlockAngular(columns=100_000, local_rows=200_000, shared_rows=0)
    growths = {"the same rows": {"local_row_nonzeros": 200}, "more rows": {"local_rows": 2_000_000}}
    for name, grown in growths.items():
        print(name)
        _compare_sizes(small.generate(), replace(small, columns=1_000_000, **grown).generate())


def _compare_sizes(*both: Any) -> None:
    """Memory is the matrix plus the peak of NumPy's and torch's. A plain product shows the machine's part."""
    products = [partial(known.A.T.dot, known.y.copy()) for known in both]
    small, large = (best_times({"product": product}, 3)["product"] for product in products)
    print(f"SciPy's Aᵀy: {large / small:.1f} times the time")
    for method in (ht.BlockHydra(), ht.Hydra(tau=None)):
        figures = []
        for known in both:
            solve = partial(ht.solve, known.A, known.y, penalty=ht.L1(1.0), method=method, threads=1)
            held = known.A.data.nbytes + known.A.indices.nbytes + known.A.indptr.nbytes
            seconds = _epoch_seconds(known, method)  # first, as loading the kernels takes memory
            peak = held + _peak_memory(partial(solve, callback=lambda record: record.epoch >= 1))
            figures.append(np.array([seconds, peak]))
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


def release() -> None:
    """The paper's problem, Hydra on the hinge loss, and the clustered partition."""
    archive = subprocess.check_output(
        ["git", "archive", RELEASE, "hydra_torch"], cwd=Path(__file__).parents[1]
    )
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        compare(folder, ["paper", "hinge", "clustered"])


if __name__ == "__main__":
    run_parts(__doc__, rounds, threads, torch_kernels, size, release)
