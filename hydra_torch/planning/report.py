"""An analysis as text and as a plot."""

import textwrap
from typing import Any

from ..errors import import_extra
from ..results.plots import gridded
from .findings import Findings
from .forecast import by_ranks, fastest


def _size(count: float) -> str:
    power = min(4, (len(f"{count:.0f}") - 1) // 3)
    return f"{_figure(count / 1000**power)} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}" if value >= 1 else f"{value:.2g}"


def _ranks(count: int) -> str:
    return f"{count} rank{'s' * (count > 1)}"


def summary(found: Findings) -> str:
    height, width = found.shape
    facts = {
        "matrix": f"{height:,} rows, {width:,} columns, {found.nonzeros:,} nonzeros",
        "plan": f"{_ranks(found.ranks)}, {found.partition} partition, s = {found.s:,}, tau = {found.tau:,}",
        "sigma": f"{found.sigma:.5g}",
        "omega": f"{found.omega:,}",
        "sigma'": f"{found.sigma_prime:.4g}",
        "omega'": f"{found.omega_prime:,}",
        "beta": ", ".join(f"{rule} {value:.4g}" for rule, value in found.beta.items()),
        "shared rows": f"{found.shared_rows:,} ({found.shared_rows / height:.1%})",
        "bytes per round": f"{_size(found.bytes_per_round)} from each rank",
        "memory per rank": f"about {_size(found.memory_per_rank)}",
    }
    lines = [f"{name:17}{value}" for name, value in facts.items()]
    lines += _default_method(found)
    lines += [
        "",
        "Hydra's speed-up over one rank at its best tau, as a model predicts it:",
        *_table(found),
        "",
    ]
    return "\n".join(
        lines + [textwrap.fill(f"- {text}", 100, subsequent_indent="  ") for text in advice(found)]
    )


def _default_method(found: Findings) -> list[str]:
    if found.default is None:
        return []
    rows, worth = found.default_forecasts, found.ranks_worth_booking
    cells = [["ranks", "speed-up", "memory", "a round", "a working set", "inner solver"]]
    for row in rows:
        if row.ranks in (1, worth // 4, worth // 2, worth, 2 * worth, found.ranks):
            sizes = map(_size, (row.memory_per_rank, row.bytes_per_round, row.bytes_per_working_set))
            cells.append([str(row.ranks), _figure(rows[0].seconds / row.seconds), *sizes, row.inner_solver])
    return [
        "",
        f"The default method splits the {found.default.split}. For speed, book up to {_ranks(worth)}.",
        "As a model predicts an L1 fit, with each rank's memory and the bytes that it sends:",
        *_aligned(cells),
    ]


def _table(found: Findings) -> list[str]:
    taus = [10**power for power in range(6) if 10**power <= max(row.tau for row in found.forecasts)]
    cells = [["ranks", *(f"tau={tau}" for tau in taus), "best", "at tau", "shared rows", "memory"]]
    for rows in by_ranks(found.forecasts):
        speedups, best = {row.tau: _figure(row.speedup) for row in rows}, fastest(rows)
        last = _figure(best.speedup), f"{best.tau:,}", f"{best.shared_rows:,}", _size(best.memory_per_rank)
        cells.append([str(best.ranks), *(speedups.get(tau, "-") for tau in taus), *last])
    return _aligned(cells)


def _aligned(cells: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.rjust, line, widths)) for line in cells]


def advice(found: Findings) -> list[str]:
    (height, width), ranks = found.shape, found.ranks
    planned = by_ranks(found.forecasts)[-1]
    chosen, best = next(row for row in planned if row.tau == found.tau), fastest(planned)
    overall, useful = fastest(found.forecasts), max(1.0, width / found.sigma)
    tips = [
        f"Stepping more than about {useful:,.0f} columns at once (d/sigma), on all ranks, saves few rounds."
    ]
    if ranks == 1:
        tips.append("Give a number of ranks to see what a cluster would gain.")
    elif best.speedup >= ranks / 4 and best.speedup > 1.2:
        tips.append(
            f"The data suits Hydra on {ranks} ranks: {_figure(best.speedup)} times as fast as on one."
        )
    else:
        tips.append(
            f"The data does not suit Hydra on {ranks} ranks: {_figure(best.speedup)} times the speed of one. "
            "Use the default method, BlockHydra."
        )
    if overall.ranks < ranks:
        tips.append(f"Hydra is fastest on {_ranks(overall.ranks)}.")
    if best.speedup > 1.2 * chosen.speedup:
        tips.append(f"tau = {best.tau} would be {_figure(best.speedup / chosen.speedup)} times as fast.")
    if found.imbalance > 1.5 and found.partition != "balanced" and ranks < width:
        tips.append(
            f"One rank has {found.imbalance:.1f} times its share of nonzeros: try the balanced partition."
        )
    if (
        found.shared_rows > height / 10
        and found.partition != "clustered"
        and found.nonzeros < height * width / 2
    ):
        tips.append(
            "Many rows are shared. If the columns fall into blocks, the clustered partition finds them."
        )
    if chosen.communicating > 0.25:
        tips.append(
            f"Communicating takes {chosen.communicating:.0%} of a round. ra-fp and asl-fp overlap it with "
            f"computing, but may need a larger beta. "
            f"asl-fp keeps {_size(ranks * found.bytes_per_round)} more on each rank."
        )
    return tips


def plot(found: Findings, ax: Any) -> Any:
    ax, groups = gridded(ax), by_ranks(found.forecasts)
    shades = import_extra("matplotlib", "plot").colormaps["viridis"].resampled(len(groups) + 1)
    for index, rows in enumerate(groups):
        points = [row.tau for row in rows], [row.speedup for row in rows]
        ax.loglog(*points, ".-", color=shades(index), label=str(rows[0].ranks))
    ax.set(xlabel="τ", ylabel="predicted speed-up over one rank at its best τ")
    ax.set_title(f"σ = {found.sigma:.4g}, {found.partition} partition")
    ax.legend(title="ranks", fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax
