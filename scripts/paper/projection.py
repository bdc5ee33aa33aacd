"""A model, not a measurement: the paper's 3 TB on its 128 nodes, at the costs measured on the huge Lasso."""

from dataclasses import asdict

import numpy as np

from hydra_torch.methods.hydra.costs import CostModel, Workload
from hydra_torch.methods.hydra.step_sizes import beta

from . import huge
from .output import table

RANKS, THREADS, BYTES, BYTES_PER_NONZERO = 512, 8, 3e12, 12


def random_sigma(sizes, ranks):
    """The Marchenko-Pastur edges of the two bands, each weighted by its share of the nonzeros."""
    rows = np.array([sizes["local_rows"], sizes["shared_rows"]])
    nonzeros = rows * [sizes["local_row_nonzeros"], sizes["shared_row_nonzeros"]]
    edges = (1 + np.sqrt(sizes["columns"] * np.array([1, ranks]) / rows)) ** 2
    return float(edges @ nonzeros / nonzeros.sum())


def report(results, folder):
    if "huge-ra-fp" not in results:
        return
    run, sizes = results["huge-ra-fp"], asdict(huge.sizes(1))
    nonzeros, own = BYTES / BYTES_PER_NONZERO / RANKS, run["nonzeros"] / 2
    # The shared band gets what the local blocks leave of 3 TB.
    local = sizes["local_rows"] * sizes["local_row_nonzeros"]
    sizes["shared_row_nonzeros"] = (nonzeros - local) / sizes["shared_rows"]
    work = Workload(RANKS, sizes["columns"], nonzeros, sizes["shared_rows"], RANKS, THREADS)
    sigma, per_nonzero = (
        random_sigma(sizes, RANKS),
        run["computing"] / (run["tau"] * own / run["sizes"]["columns"]),
    )
    checking, taus = run["checking"] * nonzeros / own / THREADS, np.geomspace(1, work.s, 400).round()
    betas = beta(sigma, RANKS, taus, work.s)
    epochs = run["curve"][-1][2] * betas / run["beta"]  # in proportion to β, as the theorem has it
    short, long = run["hops"]
    rows = []
    for name, latency, per_byte in (
        ("loopback, as measured", short, (long - short) / 4e6),
        ("assumed", 1e-3, 8e-9),
    ):
        costs = CostModel(per_nonzero=per_nonzero, latency=latency, per_byte=per_byte)
        for protocol, combine in (("ra-ps", np.add), ("ra-fp", np.maximum)):
            each = combine(costs.computing(work, taus), costs.sending(work))
            seconds = epochs * (work.s / taus * each + checking)
            best = seconds.argmin()
            network = f"{name}: {1000 * latency:.2g} ms, {1e-9 / per_byte:.2g} GB/s"
            figures = (
                f"{taus[best]:,.0f}",
                f"{betas[best]:.1f}",
                f"{1000 * each[best]:.0f}",
                f"{epochs[best]:.0f}",
            )
            rows.append([network, f"`{protocol}`", *figures, f"{seconds[best] / 60:.0f}"])
    title = (
        f"A MODEL of 3 TB on {RANKS} ranks: σ = {sigma:.0f}, {1e9 * per_nonzero:.2f} ns a nonzero. The same "
        f"formula gives σ = {random_sigma(run['sizes'], 2):.1f} for the huge Lasso,"
        f" which has {run['sigma']:.1f}"
    )
    yield table(title, ["Network", "Protocol", "τ", "β", "Round, ms", "Epochs", "Minutes"], rows)
