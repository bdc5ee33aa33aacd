"""Table 4: the three protocols on four ranks, at three values of τ."""

from dataclasses import replace

import numpy as np
import torch

import hydra_torch as ht
from hydra_torch.fit.fitting import Fit
from hydra_torch.methods.hydra.step_sizes import beta_by_rule
from hydra_torch.protocols import PROTOCOLS

from .output import panels, table
from .ranks import hop_seconds, on_ranks, seconds_each
from .rounds import round_seconds

NETWORKS = {"loopback": "loopback", "delayed": "1 ms of delay"}
REDUCTION, SHARED_ROWS = 1e6, 500
#: The protocols take turns this often, and the median counts.
TURNS = 5


def measure(args, delayed):
    return on_ranks(4, compare, {"small": args.small}, delay=1 if delayed else None)


def _loaded(comm, columns, rows, method):
    """A generated Lasso whose columns fill a thirtieth of the rows."""
    sizes = {"local_row_nonzeros": columns // 30, "shared_row_nonzeros": columns // 30}
    problem = ht.BlockAngular(columns=columns, local_rows=rows, shared_rows=SHARED_ROWS, **sizes).generate(
        group=comm
    )
    return problem, Fit(problem.A, problem.y, penalty=ht.L1(1), method=method, group=comm, tol=0, threads=1)


def _run(fit, method, goal, rounds):
    fit.settings = replace(fit.settings, method=method)
    fit.set_up()
    result = fit.run(lambda record: record.objective <= goal)
    return {
        "tau": method.tau,
        "protocol": method.protocol,
        "rounds": result.rounds,
        "raised": result.beta_raised,
        "seconds": result.history[-1].seconds - result.history[0].seconds,
        "round": round_seconds(fit.solvers[0], rounds),
        "computing": round_seconds(fit.solvers[0], rounds, silent=True),
    }


def compare(comm, small):
    rows, most, rounds = (3000, 9, 3) if small else (60_000, 5000, 40)
    message = torch.zeros(SHARED_ROWS, dtype=torch.float64)
    sending = seconds_each(comm, lambda: comm.all_reduce(message), rounds)
    # The middle τ is the one at which computing takes as long as an all-reduce, unless that is too large.
    trial = _loaded(comm, 4 * most, rows, ht.Hydra(most // 2, 2.0))[1].solvers[0]
    middle = int(np.clip(most / 2 * sending / round_seconds(trial, rounds // 3, silent=True), 6, most))
    del trial
    problem, fit = _loaded(comm, 9 * middle, rows, ht.Hydra(middle))
    spectrum, runs = fit.solvers[0].stepper.spectrum, []
    goal = problem.optimum + problem.excess(0 * problem.x_star) / REDUCTION
    for tau in (middle // 3, middle, 3 * middle):
        # β as a number, so that σ is found only once.
        beta = beta_by_rule("spectral", spectrum, tau, 9 * middle)
        turns = [
            [_run(fit, ht.Hydra(tau, beta, protocol), goal, rounds) for protocol in PROTOCOLS]
            for _ in range(1 if small else TURNS)
        ]
        for same in zip(*turns, strict=True):
            times = ("seconds", "round", "computing")
            runs.append(same[0] | {name: np.median([run[name] for run in same]) for name in times})
    facts = {"columns": 9 * middle, "nonzeros": fit.solvers[0].problem.matrix.nnz, "sigma": spectrum.sigma}
    return facts | {"all_reduce": sending, "hop": hop_seconds(comm, 1, rounds), "runs": runs}


def report(results, folder):
    found = {title: results[name] for name, title in NETWORKS.items() if name in results}
    if not found:
        return
    with panels(folder / "protocols.png", len(found)) as axes:
        for ax, (title, result) in zip(axes, found.items(), strict=True):
            plain = result["runs"][::3]
            for index, name in enumerate(PROTOCOLS):
                times = [1000 * run["round"] for run in result["runs"][index::3]]
                ax.bar(np.arange(3) + (index - 1) / 4, times, 0.25, label=name)
            alone = [1000 * run["computing"] for run in plain]
            ax.hlines(alone, np.arange(3) - 0.42, np.arange(3) + 0.42, "black", label="computing alone")
            ax.set_xticks(range(3), [f"τ = {run['tau']}" for run in plain])
            ax.set(title=f"4 ranks, {title}", ylabel="milliseconds per round")
            ax.margins(y=0.25)
            ax.legend(fontsize="small", ncols=2, loc="upper left")
    for title, result in found.items():
        rows = []
        for index, run in enumerate(result["runs"]):
            plain = result["runs"][index - index % 3]
            first = [run["tau"], f"{1000 * run['computing']:.1f}"] if run is plain else ["", ""]
            each = f"{1000 * run['round']:.1f}", f"{plain['round'] / run['round']:.2f}"
            rounds = f"{run['rounds']}" + f" (β × {run['raised']:g})" * (run["raised"] > 1)
            total = f"{run['seconds']:.2f}", f"{plain['seconds'] / run['seconds']:.2f}"
            rows.append([*first, f"`{run['protocol']}`", *each, rounds, *total])
        facts = (
            f"Table 4, {title}: s = {result['columns']:,}, {result['nonzeros']:,} nonzeros a rank, "
            f"σ = {result['sigma']:.1f}; all-reduce {1000 * result['all_reduce']:.1f} ms, "
            f"ring hop {1000 * result['hop']:.1f} ms"
        )
        header = ["τ", "Computing, ms", "Protocol", "Round, ms", "Speed-up", "Rounds", "Seconds", "Speed-up"]
        yield table(facts, header, rows)
