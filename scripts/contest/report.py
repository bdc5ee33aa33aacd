"""The benchmark's table and plots, from the results of each case."""

import math
from pathlib import Path
from typing import Any

from .solvers import OURS, PEERS

US = next(iter(OURS))


def fastest_peer(result: dict[str, Any]) -> tuple[str, float]:
    times = {
        name: run["seconds"] for name, run in result["solvers"].items() if name not in OURS and run["seconds"]
    }
    return min(times.items(), key=lambda item: item[1], default=("none", math.nan))


def lead(result: dict[str, Any]) -> tuple[float, str]:
    """The fastest peer's time over ours, and that as text. If none got there, it is a lower bound."""
    ours, seconds = result["solvers"][US]["seconds"] or math.nan, fastest_peer(result)[1]
    if not math.isnan(seconds):
        return seconds / ours, f"{seconds / ours:.2f}" if seconds < 2 * ours else f"{seconds / ours:.1f}"
    limits = [run["limit"] for name, run in result["solvers"].items() if name not in OURS]
    ratio = min(limits, default=math.nan) / ours
    return ratio, f"over {ratio:.1f}"


def _time(run: dict[str, Any]) -> str:
    return f"{run['seconds']:.3g}" if run["seconds"] else f"over {run['limit']:.2g}"


def table(results: dict[str, Any]) -> str:
    lines = [
        "| Case | hydra_torch | Fastest peer | Ratio | Certified | Others |",
        "|---|---:|---|---:|---:|---|",
    ]
    for case, result in results.items():
        solvers, (peer, seconds) = result["solvers"], fastest_peer(result)
        others = "; ".join(f"{name} {_time(run)}" for name, run in solvers.items() if name not in (US, peer))
        cells = (
            case,
            _time(solvers[US]),
            "none got there" if math.isnan(seconds) else f"{peer} {seconds:.3g}",
            f"**{lead(result)[1]}**",
            f"{result['certified'][US]:.3g}",
            others,
        )
        lines.append(f"| {' | '.join(cells)} |")
    if any("celer" in result["certified"] for result in results.values()):
        lines += ["", "| To a certified gap of 1e-6 | hydra_torch | celer | Ratio |", "|---|---:|---:|---:|"]
    for case, result in results.items():
        ours, theirs = result["certified"][US], result["certified"].get("celer")
        if theirs:
            lines.append(f"| {case} | {ours:.3g} | {theirs:.3g} | **{theirs / ours:.1f}** |")
    return "\n".join(lines) + "\n"


def plot(results: dict[str, Any], path: Path) -> None:
    """Error against time. Each point is a whole run at one tolerance."""
    from matplotlib.figure import Figure

    across = min(5, len(results))
    down = math.ceil(len(results) / across)
    figure = Figure(figsize=(3.1 * max(across, 2), 2.6 * down + 0.7), layout="constrained")
    colours = dict(
        zip([*OURS, *PEERS], [*(f"C{index}" for index in range(10)), "black", "gold"], strict=True)
    )
    handles = {}
    for place, (case, result) in enumerate(results.items(), 1):
        axes = figure.add_subplot(down, across, place)
        for name, run in result["solvers"].items():
            points = [(seconds, max(error, 1e-9)) for _, seconds, error in run["ladder"]]
            if points:
                style = {"color": colours[name], "linewidth": 2.5 if name == US else 1.2, "markersize": 3}
                handles[name] = axes.loglog(*zip(*points, strict=True), "o-", **style)[0]
        axes.axhline(1e-6, color="grey", linestyle=":", linewidth=1)
        axes.set(title=case, ylim=(5e-10, 1))
        axes.tick_params(which="minor", labelbottom=False)
        axes.set_xlim(0.03, 30)
    figure.supxlabel("seconds")
    figure.supylabel("(L − L*) / L*")
    figure.legend(
        handles.values(),
        handles,
        loc="outside upper center",
        ncols=min(len(handles), across + 1),
        frameon=False,
    )
    figure.savefig(path, dpi=90)


def plot_ratios(results: dict[str, Any], path: Path) -> None:
    """The fastest peer's time over ours, for each case."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 0.3 * len(results) + 0.9), layout="constrained")
    axes, (ratios, texts) = figure.subplots(), zip(*map(lead, results.values()), strict=True)
    peers = [fastest_peer(result)[0].replace("none", "any peer") for result in results.values()]
    bars = axes.barh(list(results), ratios, color=["C0" if ratio >= 1 else "C3" for ratio in ratios])
    labels = [f"{text} × {name}" for text, name in zip(texts, peers, strict=True)]
    axes.bar_label(bars, labels, padding=4, fontsize="small")
    axes.axvline(1, color="black", linewidth=1)
    axes.margins(x=0.3, y=0.02)
    axes.invert_yaxis()
    axes.set_xlabel("speed over the fastest peer, to a relative error of 1e-6")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)
