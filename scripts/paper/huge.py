"""The huge Lasso: L - L* against time, on two ranks."""

import resource
import sys
import time
from dataclasses import asdict

import hydra_torch as ht
from hydra_torch.fit.driver import Watch
from hydra_torch.fit.fitting import Fit

from .output import panels, table
from .ranks import hop_seconds, on_ranks, seconds_each
from .rounds import round_seconds

METHODS = {
    "ra-fp": ht.Hydra(protocol="ra-fp"),
    "asl-fp": ht.Hydra(protocol="asl-fp"),
    "block": ht.BlockHydra(),
}
REDUCTION = 1e25


def sizes(scale):
    """The paper's rank, with `scale` times its rows and columns, and its nonzeros in each row."""
    counts = {"columns": 976_562, "local_rows": 1_952_148, "shared_rows": 500_224}
    scaled = {name: round(scale * count) for name, count in counts.items()}
    return ht.BlockAngular(**scaled, local_row_nonzeros=175, shared_row_nonzeros=1000, support=2 * 312)


def measure(args, method):
    return on_ranks(2, solve, {"scale": 0.003 if args.small else 0.3, "method": method})


def solve(comm, scale, method):
    started = time.perf_counter()
    problem = sizes(scale).generate(group=comm)
    generated = time.perf_counter()
    fit = Fit(problem.A, problem.y, penalty=ht.L1(1), method=METHODS[method], group=comm, tol=0, threads=1)
    curve, watching = [], 0.0

    def note(solver, reason):
        """The time that it takes to find L - L* is not the solver's."""
        nonlocal watching
        now, state = time.perf_counter(), solver.state
        curve.append([now - generated - watching, state.rounds, state.epochs, problem.excess(state.x)])
        watching += time.perf_counter() - now

    def reached():
        return bool(curve) and (curve[-1][-1] <= curve[0][-1] / REDUCTION or len(curve) > 300)

    result = fit.run(watch=Watch(interrupted=reached, between_steps=note))
    del curve[next((i for i, point in enumerate(curve) if point[-1] <= curve[0][-1] / REDUCTION), 300) + 1 :]
    solver = fit.solvers[0]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    found = {
        "sizes": asdict(sizes(scale)),
        "nonzeros": comm.sum(solver.problem.matrix.nnz)[0],
        **result.details,
    }
    found |= {"generating": generated - started, "peak": comm.max(peak)[0], "raised": result.beta_raised}
    if method != "block":  # the costs that the projection rests on
        found["computing"] = round_seconds(solver, 10, silent=True)
        found["checking"] = seconds_each(comm, lambda: solver.problem.certify(solver.state), 1)
        found["hops"] = [hop_seconds(comm, floats) for floats in (1, 500_000)]
    return found | {"curve": curve}


def report(results, folder):
    found = {name: results[f"huge-{name}"] for name in METHODS if f"huge-{name}" in results}
    if not found:
        return
    rows = []
    with panels(folder / "huge.png", 2, sharey=True) as axes:
        for (name, run), style in zip(found.items(), ("-", "--", ".-"), strict=False):
            label = "BlockHydra" if name == "block" else name
            seconds, rounds, epochs, excess = zip(*run["curve"], strict=True)
            for ax, steps in zip(axes, (seconds, rounds), strict=True):
                ax.semilogy(steps, [value / excess[0] for value in excess], style, label=label)
            chosen = f"{run['tau']:,}, {run['beta']:.2f}" if "tau" in run else ""
            times = f"{seconds[0]:.1f}", f"{seconds[-1]:.1f}"
            work = f"{rounds[-1]:,}", f"{epochs[-1]:.3g}", f"{excess[-1] / excess[0]:.1e}"
            rows.append([f"`{label}`", chosen, *times, *work, f"{run['peak'] / 1e9:.2f}"])
        axes[0].set(xlabel="seconds, set-up included", ylabel="(L − L*) / its first value")
        axes[1].set(xlabel="rounds")
        axes[1].legend()
        axes[0].figure.suptitle(f"{run['nonzeros']:,.0f} nonzeros on two ranks")
    header = ["Method", "τ, β", "Set-up, s", "In all, s", "Rounds", "Epochs", "L − L* left", "Peak GB a rank"]
    yield table(f"The huge Lasso: {run['sizes']}, generated in {run['generating']:.1f} s", header, rows)
