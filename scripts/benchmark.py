"""Time hydra_torch and its peers to (L - L*)/L* ≤ 1e-6. Needs the `benchmark` extra and a quiet machine.

    python scripts/benchmark.py                      # every case
    python scripts/benchmark.py news20-lasso-20      # the cases that begin with these names
    python scripts/benchmark.py --file train.svm     # the same problems on your data

Each solver gets the data in memory, in its own layout, and is compiled first. Its tolerance is
tightened by half-decades until it gets there. The contenders then take turns at those tolerances,
so that a noisy spell hits all alike, and the best of three counts (one run above 3 s). Results are
kept by case in --out, so the cases can be run a few at a time.
"""

import argparse
import json
import math
import multiprocessing
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from contest import report
from contest.cases import CASES, Case, cases_of, from_file
from contest.outside import Outside, Timed
from contest.solvers import OURS, PEERS, Adapter, Fit

TARGET = 1e-6
#: The peers after the first are given up at this many times the fastest one's time.
HOPELESS = 2.0
#: A path gets this many times the limit.
PATH_ALLOWANCE = 3


def timed(fit: Fit, tol: float) -> tuple[float, Any]:
    started = time.perf_counter()
    solution = fit(tol)
    if isinstance(solution, Timed):
        return solution.seconds, solution.solution
    return time.perf_counter() - started, solution


def rematch(fits: dict[str, tuple[Fit, float]], rounds: int) -> dict[str, float]:
    """The best time of each (fit, tol), when they take turns."""
    best = dict.fromkeys(fits, math.inf)
    for _ in range(rounds):
        for name, (fit, tol) in fits.items():
            if not 3 < best[name] < math.inf:
                time.sleep(0.3)  # the last one's OpenMP and BLAS threads may still be spinning
                best[name] = min(best[name], timed(fit, tol)[0])
    return best


def climb(fit: Fit, case: Case, optima: np.ndarray, limit: float, tell: Any) -> None:
    """Tighten the tolerance until the target is met, and tell each (tol, seconds, error)."""
    rungs: dict[int, tuple[float, float, float]] = {}

    def attempt(half_decades: int) -> bool:
        tol = 10 ** (-half_decades / 2)
        seconds, solution = timed(fit, tol)
        if solution is None:
            rungs[half_decades] = tol, seconds, math.inf
            return False
        errors = case.objectives(solution) / optima - 1
        if errors.min() < -2e-8:
            raise SystemExit(f"a solver is below the reference optimum by {-errors.min():.1e}")
        rungs[half_decades] = tol, seconds, float(errors.max())
        tell(rungs[half_decades])
        return bool(errors.max() <= TARGET)

    # Whole decades first, and then half a decade back.
    for rung in range(2, 22, 2):
        if attempt(rung):
            attempt(rung - 1)
            return
        if rungs[rung][1] > limit:
            return


def climb_apart(fit: Fit, case: Case, optima: np.ndarray, limit: float, tell: Any) -> None:
    """In a forked process, so that a hopeless run can be stopped."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()

    def work() -> None:
        # OpenMP's threads do not survive a fork, but a new thread gets new ones.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(climb, fit, case, optima, limit, theirs.send).result()

    process = context.Process(target=work)
    process.start()
    theirs.close()
    try:
        while ours.poll(limit + 1):
            tell(ours.recv())
    except EOFError:
        process.join()
        if process.exitcode:
            print("  the next one failed:", flush=True)
    finally:
        process.kill()
        process.join()


def measure(
    name: str, adapter: Adapter, fit: Fit, case: Case, optima: np.ndarray, limit: float
) -> dict[str, Any]:
    told: list[Any] = []
    if isinstance(fit, Outside):
        fit.limit = limit
    elif name in OURS:
        fit(1e-1)
    else:  # to compile it
        adapter(replace(case, A=case.A[:, :50], l1=case.l1[:2]))(1e-2)
    (climb if name in OURS or isinstance(fit, Outside) else climb_apart)(
        fit, case, optima, limit, told.append
    )
    ladder = sorted({rung[0]: rung for rung in told}.values(), reverse=True)
    return {"seconds": min(_reached(ladder), default=None), "limit": limit, "ladder": ladder}


def _reached(rungs: list[Any]) -> list[float]:
    return [seconds for _, seconds, error in rungs if error <= TARGET]


def run_case(build: Any, solvers: dict[str, Adapter], limit: float, certified: bool) -> dict[str, Any]:
    case = build()
    ours = OURS[report.US](case)
    optima = case.objectives(ours(1e-8))
    result: dict[str, Any] = {"solvers": {}}
    limit, ready = limit * (PATH_ALLOWANCE if case.is_path else 1), {}
    for name, adapter in solvers.items():
        allowed = np.nanmin([limit, HOPELESS * report.fastest_peer(result)[1]])
        if (fit := adapter(case)) is not None:
            run = result["solvers"][name] = measure(name, adapter, fit, case, optima, float(allowed))
            ready[name] = fit if run["seconds"] else None
            print(f"  {name}: {run['seconds'] or math.inf:.3g} s", flush=True)
    fits = {"certified": (ours, TARGET)}
    for name, run in result["solvers"].items():
        if run["seconds"] and (
            name in OURS or run["seconds"] <= min(3, HOPELESS * report.fastest_peer(result)[1])
        ):
            tol = min((seconds, tol) for tol, seconds, error in run["ladder"] if error <= TARGET)[1]
            fits[name] = ready[name], tol
    times = rematch(fits, rounds=3)
    result["certified"] = {report.US: times.pop("certified")}
    for name, seconds in times.items():
        result["solvers"][name]["seconds"] = seconds
    if case.is_lasso and not case.is_path and ready.get("celer") and certified:
        # celer stops at a gap of tol·‖y‖².
        theirs = ready["celer"], TARGET * optima[0] / (case.y @ case.y)
        result["certified"] = rematch({report.US: (ours, TARGET), "celer": theirs}, rounds=2)
    return result


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--file", help="a LIBSVM file to use instead")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS), metavar="PEER")
    parser.add_argument("--limit", type=float, default=12, help="seconds after which a solver is given up")
    parser.add_argument("--certified", action="store_true", help="also time celer to a certified gap")
    parser.add_argument("--out", type=Path, default=Path("build/benchmark"))
    args = parser.parse_args()
    cases = CASES
    if args.file:
        two_classes = len(np.unique(from_file(args.file)[1])) == 2
        cases = cases_of(Path(args.file).stem, partial(from_file, args.file), two_classes)
    chosen = [
        name
        for name in cases
        if not args.cases or name in args.cases or any(name.startswith(f"{c}-") for c in args.cases)
    ]
    if not chosen:
        parser.error(f"no such case: choose from {', '.join(cases)}")
    warnings.simplefilter("ignore")
    args.out.mkdir(parents=True, exist_ok=True)
    for name in chosen:
        print(name, flush=True)
        result = run_case(
            cases[name], OURS | {peer: PEERS[peer] for peer in args.peers}, args.limit, args.certified
        )
        (args.out / f"{name}.json").write_text(json.dumps(result))
    files = {name: args.out / f"{name}.json" for name in cases}
    results = {name: json.loads(file.read_text()) for name, file in files.items() if file.exists()}
    (args.out / "table.md").write_text(report.table(results))
    report.plot(results, args.out / "error-against-time.png")
    report.plot_ratios(results, args.out / "speed.png")
    print(report.table(results))


if __name__ == "__main__":
    main()
