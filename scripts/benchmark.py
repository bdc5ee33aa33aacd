"""Time hydra_torch and its peers to (L - L*)/L* ≤ 1e-6. Needs the `benchmark` extra and a quiet machine.

    python scripts/benchmark.py                      # every case
    python scripts/benchmark.py news20-lasso-20      # the cases that begin with these names
    python scripts/benchmark.py --file train.svm     # the same problems on your data

Each solver gets the data in memory, in its own layout, and is compiled first. Its tolerance is
tightened by half-decades until it gets there. The contenders then take turns at those tolerances,
so that a noisy spell hits all alike, and the best of three counts (one run above 5 s). Results are
kept by case in --out, so the cases can be run a few at a time.
"""

import argparse
import json
import math
import multiprocessing
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from contest import report
from contest.cases import CASES, Case, cases_of, from_file
from contest.outside import Outside, Timed
from contest.solvers import OURS, PEERS, Fit

TARGET = 1e-6
#: The peers after the first are given up at this many times the fastest one's time.
HOPELESS = 2.0
#: These cannot be left to finish a hopeless run, and start afresh cheaply, so each gets a process.
STOPPABLE = ("scikit-learn", "Snap ML")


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
            if not 5 < best[name] < math.inf:
                best[name] = min(best[name], timed(fit, tol)[0])
    return best


def climb(name: str, case: Case, optima: np.ndarray, limit: float, tell: Any) -> None:
    """Tighten the tolerance until the target is met, and tell each (tol, seconds, error)."""
    adapter = {**OURS, **PEERS}[name]
    fit = adapter(case)
    if fit is None:
        return
    if isinstance(fit, Outside):
        fit.limit = limit
    else:
        adapter(replace(case, A=case.A[:, :50], l1=case.l1[:2]))(1e-3)
    if name in OURS:
        fit(1e-1)
    tell(None)
    rungs: dict[int, tuple[float, float, float]] = {}

    def attempt(half_decades: int) -> bool:
        tol = 10 ** (-half_decades / 2)
        seconds, solution = timed(fit, tol)
        if solution is None:
            rungs[half_decades] = tol, seconds, math.inf
            return False
        errors = case.objectives(solution) / optima - 1
        if errors.min() < -1e-8:
            raise SystemExit(f"{name} is below the reference optimum by {-errors.min():.1e}")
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


def _climb_apart(name: str, build: Any, optima: np.ndarray, limit: float, pipe: Any) -> None:
    warnings.simplefilter("ignore")
    climb(name, build(), optima, limit, pipe.send)


def measure(name: str, build: Any, case: Case, optima: np.ndarray, limit: float) -> dict[str, Any] | None:
    told: list[Any] = []
    if name not in STOPPABLE:
        climb(name, case, optima, limit, told.append)
    elif PEERS[name](case) is not None:
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        process = context.Process(target=_climb_apart, args=(name, build, optima, limit, theirs))
        process.start()
        theirs.close()
        try:
            while ours.poll(limit + 0.5 if told else 120):
                told.append(ours.recv())
        except EOFError:
            pass
        finally:
            process.kill()
            process.join()
    if not told:
        return None
    ladder = sorted({rung[0]: rung for rung in told[1:]}.values(), reverse=True)
    return {"seconds": min(_reached(ladder), default=None), "limit": limit, "ladder": ladder}


def _reached(rungs: list[Any]) -> list[float]:
    return [seconds for _, seconds, error in rungs if error <= TARGET]


def run_case(build: Any, solvers: list[str], limit: float) -> dict[str, Any]:
    case = build()
    ours = OURS[report.US](case)
    optima = case.objectives(ours(1e-9))
    result: dict[str, Any] = {"solvers": {}}
    for name in solvers:
        allowed = np.nanmin([limit, HOPELESS * report.fastest_peer(result)[1]])
        # scikit-learn is also the yardstick for the torch kernels.
        on_torch = result["solvers"].get("hydra_torch, torch kernels", {}).get("seconds")
        if name == "scikit-learn" and on_torch:
            allowed = max(allowed, HOPELESS * on_torch)
        run = measure(name, build, case, optima, float(allowed))
        if run is not None:
            result["solvers"][name] = run
            print(f"  {name}: {run['seconds'] or math.inf:.3g} s", flush=True)
    fits = {"certified": (ours, TARGET)}
    for name, run in result["solvers"].items():
        if run["seconds"] and (name in OURS or run["seconds"] <= HOPELESS * report.fastest_peer(result)[1]):
            tol = min((seconds, tol) for tol, seconds, error in run["ladder"] if error <= TARGET)[1]
            fits[name] = ({**OURS, **PEERS}[name](case), tol)
    times = rematch(fits, rounds=3)
    result["certified"] = {report.US: times.pop("certified")}
    for name, seconds in times.items():
        result["solvers"][name]["seconds"] = seconds
    if case.is_lasso and not case.is_path and "celer" in solvers:
        # celer stops at a gap of tol·‖y‖².
        theirs = PEERS["celer"](case), TARGET * optima[0] / (case.y @ case.y)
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
        result = run_case(cases[name], [*OURS, *args.peers], args.limit)
        (args.out / f"{name}.json").write_text(json.dumps(result))
    files = {name: args.out / f"{name}.json" for name in cases}
    results = {name: json.loads(file.read_text()) for name, file in files.items() if file.exists()}
    (args.out / "table.md").write_text(report.table(results))
    report.plot(results, args.out / "error-against-time.png")
    report.plot_ratios(results, args.out / "speed.png")
    print(report.table(results))


if __name__ == "__main__":
    main()
