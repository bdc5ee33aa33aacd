"""Plots. Matplotlib is imported when one is drawn."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..errors import import_extra
from ..util.arrays import Array

#: A path names its largest few coefficients, and draws at most so many in all.
_NAMED, _DRAWN = 7, 300
AXES = {"round": "rounds", "epoch": "epochs", "seconds": "seconds"}


def gridded(ax: Any) -> Any:
    if ax is None:
        ax = import_extra("matplotlib.pyplot", "plot").subplots(figsize=(6.4, 4), layout="constrained")[1]
    ax.grid(True, alpha=0.25)
    return ax


def convergence(history: Sequence[Any], ax: Any, against: str, label: str | None) -> Any:
    ax = gridded(ax)
    steps = np.array([getattr(record, against) for record in history])
    if all(record.gap is not None for record in history):
        values, name = np.array([record.gap for record in history]), "duality gap"
    else:
        values, name = np.array([record.objective for record in history]), "objective − its least value"
        values -= values.min()
    shown = values > 0
    # Runs often coincide, and must not hide each other.
    style = ("-", "--", ":", "-.")[len(ax.lines) % 4]
    ax.plot(steps[shown], values[shown], style, marker="." if len(history) <= 30 else None, label=label)
    ax.set(xlabel=AXES[against], ylabel=name, yscale="log" if shown.any() else "linear")
    if against == "round" and ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    if label is not None:
        ax.legend()
    return ax


def _strength_axis(ax: Any, strengths: Array, nonzeros: Array | None) -> None:
    """Strong on the left, so that the model grows from left to right. Its size is read off at the top."""
    if strengths.min() > 0:
        ax.set_xscale("log")
    ax.set_xlabel("penalty strength")
    ax.xaxis.set_inverted(True)
    if nonzeros is not None:
        ticks = np.argsort(strengths)[np.unique(np.linspace(0, len(strengths) - 1, 7).round().astype(int))]
        top = ax.secondary_xaxis("top", xlabel="nonzero coefficients")
        top.set_xticks(strengths[ticks], [f"{count:,}" for count in nonzeros[ticks]])
        top.minorticks_off()


def _literal(text: str) -> str:
    """Matplotlib typesets what lies between dollar signs, and hides a label that starts with _."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def coefficient_path(
    listed: Array,
    nonzeros: Array,
    coefficients: Any,
    sizes: Any,
    name: Callable[[int], str],
    quantity: str,
    best: int | None,
    ax: Any,
) -> Any:
    """`coefficients` has a row for each listed strength, and `sizes` ranks them."""
    ax, order = gridded(ax), np.argsort(listed)
    used = np.unique(coefficients.indices)
    sizes = abs(sizes[:, used])
    peaks = sizes.max(axis=0).toarray().reshape(-1) if len(used) else np.zeros(0)
    chosen = peaks if best is None else sizes[[best]].toarray()[0]
    columns = used[np.lexsort((-peaks, -chosen))[:_DRAWN]]
    lines, strengths = coefficients[:, columns].toarray()[order], listed[order]
    if len(columns) > _NAMED:
        ax.plot(strengths, lines[:, _NAMED:], color="0.8", linewidth=0.7)
    ax.plot(strengths, 0 * strengths, color="0.4", linewidth=0.7)
    named = ax.plot(strengths, lines[:, :_NAMED]) if len(columns) else []
    labels = [_literal(name(int(column))) for column in columns[:_NAMED]]
    if best is not None:
        named.append(ax.axvline(listed[best], color="black", linestyle="--", linewidth=1))
        labels.append("best strength")
    if named:
        ax.legend(named, labels, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    ax.set_ylabel(quantity + f" ({_DRAWN} of {len(used):,})" * (len(used) > _DRAWN))
    _strength_axis(ax, listed, nonzeros)
    return ax


def cross_validation(
    listed: Array,
    nonzeros: Array | None,
    mean: Array,
    error: Array,
    metric: str,
    folds: int,
    best: int,
    sparsest: int,
    ax: Any,
) -> Any:
    ax, order = gridded(ax), np.argsort(listed)
    strengths, low, high = listed[order], (mean - error)[order], (mean + error)[order]
    (line,) = ax.plot(strengths, mean[order], label=f"mean of {folds} folds ± standard error")
    ax.fill_between(strengths, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    for index, style, name in (best, "--", "best"), (sparsest, ":", "within one standard error"):
        label = f"{name}: {mean[index]:.4g} at strength {listed[index]:.3g}"
        ax.axvline(listed[index], color="black", linestyle=style, linewidth=1, label=label)
    ax.set_ylabel(f"held-out {metric}")
    ax.legend(fontsize="small")
    _strength_axis(ax, listed, nonzeros)
    return ax
