"""Plots. Matplotlib is imported when one is drawn."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import import_extra
from ..util.arrays import Array
from ..util.text import inert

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


def _strength_axis(ax: Any, strengths: Any) -> None:
    """Strong on the left, so that the model grows from left to right."""
    if strengths.min() > 0:
        ax.set_xscale("log")
    ax.set_xlabel("penalty strength")
    ax.xaxis.set_inverted(True)


def coefficient_path(
    listed: Array, coefficients: Any, names: Sequence[str] | None, best: int | None, ax: Any
) -> Any:
    """`coefficients` has a row for each listed strength."""
    ax, order = gridded(ax), np.argsort(listed)
    used, entries = np.unique(coefficients.indices, return_inverse=True)
    sizes = np.zeros(len(used))
    np.maximum.at(sizes, entries, np.abs(coefficients.data))
    chosen = sizes if best is None else np.abs(coefficients[[best]][:, used].toarray()[0])
    columns = used[np.lexsort((-sizes, -chosen))[:_DRAWN]]
    lines, strengths = coefficients[:, columns].toarray()[order], listed[order]
    names = names if names is not None and len(names) == coefficients.shape[1] else None
    if len(columns) > _NAMED:
        ax.plot(strengths, lines[:, _NAMED:], color="0.8", linewidth=0.7)
    ax.plot(strengths, 0 * strengths, color="0.4", linewidth=0.7)
    named = ax.plot(strengths, lines[:, :_NAMED]) if len(columns) else []
    labels = [
        f"x[{c}]" if names is None else inert(names[c], 24).replace("$", r"\$") for c in columns[:_NAMED]
    ]
    if best is not None:
        named.append(ax.axvline(listed[best], color="black", linestyle="--", linewidth=1))
        labels.append("least loss")
    if named:
        ax.legend(named, labels, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    ax.set_ylabel("coefficient" + f" ({_DRAWN} of {len(used):,})" * (len(used) > _DRAWN))
    _strength_axis(ax, strengths)
    return ax


def cross_validation(
    listed: Array, mean: Array, error: Array, folds: int, best: int, sparsest: int, ax: Any
) -> Any:
    ax, order = gridded(ax), np.argsort(listed)
    strengths, mean, error = listed[order], mean[order], error[order]
    (line,) = ax.plot(strengths, mean, label=f"mean of {folds} folds ± standard error")
    ax.fill_between(strengths, mean - error, mean + error, color=line.get_color(), alpha=0.2, linewidth=0)
    marks = (best, "--", "least loss"), (sparsest, ":", "within one standard error")
    for index, style, name in marks:
        at = listed[index]
        ax.axvline(at, color="black", linestyle=style, linewidth=1, label=f"{name}: {at:.3g}")
    ax.set_ylabel("held-out loss for each row")
    ax.legend(fontsize="small")
    _strength_axis(ax, strengths)
    return ax
