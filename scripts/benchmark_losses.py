"""Time the Poisson and softmax losses against their peers, as benchmark.py does for the others.

    python scripts/benchmark_losses.py                   # every case, and then `footprint`
    python scripts/benchmark_losses.py mnist-softmax-l2  # some of them

`footprint` fits L1 softmax while rare columns are added, and shows that memory and messages grow with
the columns d, and not with the classes times d. It needs no real data and no peer.
"""

import argparse
import multiprocessing
import re
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from benchmark import run_case
from contest import outside, report
from contest.cases import CORPORA, Case, corpus, workload
from contest.solvers import Fit, by_rows, hydra

import hydra_torch as ht


def motor() -> Case:
    A, y = workload("motor")
    return Case(A, y, "poisson", np.array([abs(A.T @ (y - 1)).max() / 5000]))


def mnist() -> Case:
    A, y = workload("mnist")
    return Case(A, y.astype(int), "softmax", np.zeros(1), 1.0)


def news20(fractions: Any, l2: float) -> Case:
    A, y = corpus("news20")[0], np.load(CORPORA / "corpora" / "news20.npz")["classes"].astype(int)
    largest = abs(A.T @ (np.eye(20)[y] - 1 / 20)).max()
    return Case(A, y, "softmax", largest * np.atleast_1d(fractions), l2)


def glum(case: Case) -> Fit:
    from glum import GeneralizedLinearRegressor

    settings = {"family": "poisson", "l1_ratio": 1, "fit_intercept": False, "alpha": case.l1[0] / len(case.y)}
    return lambda tol: GeneralizedLinearRegressor(gradient_tol=tol, **settings).fit(case.A, case.y).coef_


def skglm(case: Case) -> Fit:
    from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

    alpha = case.l1[0] / len(case.y)

    def fit(tol: float) -> Any:
        solver = solvers.ProxNewton(tol=tol * alpha, fit_intercept=False, max_iter=200)
        return (
            GeneralizedLinearEstimator(datafits.Poisson(), penalties.L1(alpha), solver)
            .fit(case.A, case.y)
            .coef_
        )

    return fit


def scikit_learn(solver: str, case: Case) -> Fit:
    from sklearn.linear_model import LogisticRegression

    A, settings = by_rows(case.A), {"C": 1 / case.l2, "fit_intercept": False, "max_iter": 100_000}
    return lambda tol: LogisticRegression(solver=solver, tol=tol / 1000, **settings).fit(A, case.y).coef_


SCIKIT_LEARN = {f"scikit-learn {name}": partial(scikit_learn, name) for name in ("newton-cg", "lbfgs")}
#: Each case, with the peers that solve it. adelie's multinomial model has a penalty on whole columns only.
CASES = {
    "motor-poisson-l1": (
        motor,
        {"glmnet": outside.glmnet, "glum": glum, "adelie": outside.adelie, "skglm": skglm},
    ),
    "mnist-softmax-l2": (mnist, SCIKIT_LEARN),
    "news20-softmax-l2": (partial(news20, 0.0, 1.0), SCIKIT_LEARN),
    "news20-softmax-path": (partial(news20, np.geomspace(1, 1 / 20, 20), 0.0), {"glmnet": outside.glmnet}),
}


def _memory(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def _footprint(classes: int, width: int, split: str) -> str:
    """2,000 rows, whose class shows in the first 200 columns. Every other column has one entry."""
    rng, height = np.random.default_rng(0), 2000
    signal = sp.random_array((height, 200), density=0.1, rng=rng, format="csc")
    y = (3 * signal @ rng.normal(size=(200, classes)) + rng.gumbel(size=(height, classes))).argmax(1)
    entries = rng.random(width - 200), rng.integers(height, size=width - 200), np.arange(width - 199)
    A = sp.hstack([signal, sp.csc_array(entries, (height, width - 200))], "csc")
    solve = partial(ht.solve, y=y, loss="softmax", penalty=ht.L1(2.0), ranks=2, split=split, threads=1)
    solve(A[:, :1000])  # to compile
    Path("/proc/self/clear_refs").write_text("5")
    before, result = _memory("VmRSS"), solve(A)
    megabytes = 8 * classes * width, _memory("VmHWM") - before, result.bytes_sent / 2
    cells = split, classes, f"{width:,}", result.nonzeros, *(f"{size / 1e6:,.0f}" for size in megabytes)
    return f"| {' | '.join(map(str, cells))} |"


def footprint() -> None:
    print("| Split | K | d | Nonzeros | A dense x, MB | Added by both ranks, MB | Sent by each in all, MB |")
    print("|---|---:|---:|---:|---:|---:|---:|")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for split in "rows", "columns":
            for classes, width in (100, 10_000), (100, 2_000_000), (10, 2_000_000):
                print(pool.submit(_footprint, classes, width, split).result(), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", help=", ".join([*CASES, "footprint"]))
    parser.add_argument("--limit", type=float, default=12, help="seconds after which a solver is given up")
    args = parser.parse_args()
    chosen, results = args.cases or [*CASES, "footprint"], {}
    if unknown := set(chosen) - {*CASES, "footprint"}:
        parser.error(f"no such case: {', '.join(unknown)}")
    warnings.simplefilter("ignore")
    for name, (build, peers) in CASES.items():
        if name in chosen:
            print(name, flush=True)
            results[name] = run_case(build, {report.US: hydra, **peers}, args.limit, False)
    if results:
        print(report.table(results))
    if "footprint" in chosen:
        footprint()


if __name__ == "__main__":
    main()
