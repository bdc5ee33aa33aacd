"""Warm-started fits along a grid of penalty strengths."""

from collections.abc import Callable
from typing import Any

from ..errors import InputError
from ..fit.fitting import Fit
from ..fit.progress import counting
from ..problem.losses import traits_of
from ..problem.penalties import AnyPenalty, Penalty, StandardPenalty
from ..results.path import Path
from ..results.result import Record, Result
from ..selection.folds import Folds
from ..selection.strengths import Family, checked_strengths, grid, top_strength, usual_penalty, walk
from ..selection.validation import loss_curve
from .solving import require_solve_arguments


def path(
    A: Any,
    y: Any,
    *,
    penalty: AnyPenalty | None = None,
    strengths: Any = 100,
    min_ratio: float | None = None,
    fixed: StandardPenalty | None = None,
    cv: Any = None,
    callback: Callable[[Record], object] | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Path:
    """Solve with strength·penalty + fixed for each strength, starting from the answer before.

    The data is checked, divided and loaded once.

    Args:
        penalty: What the strength multiplies. By default `L1(1)`, or `L2(1)` for the hinge loss.
        strengths: How many, spaced geometrically down from λmax; or a list, which is fitted in its own
            order, and fastest from large to small.
        min_ratio: The last strength over the first. By default 1e-3, or 1e-6 for an L2 penalty alone.
        fixed: A built-in penalty that is added unscaled.
        cv: Cross-validate too, with this many folds, or with a fold number for each row.
        callback: Gets the history records of every point, and ends the path by returning True.
        settings: Any other argument of `solve` but `x0`. Limits apply to each point.
    """
    require_solve_arguments("path", settings, but=("x0",))
    if penalty is None:
        penalty = usual_penalty(settings.get("loss"))
    fit = Fit(A, y, penalty=penalty, primal=True, **settings)
    processes = fit.team.processes
    with processes.together():
        if fixed is not None and isinstance(penalty, Penalty):
            raise InputError("fixed cannot be added to your own penalty")
        family = Family(penalty, StandardPenalty() if fixed is None else fixed)
        values = checked_strengths(strengths, min_ratio)
    listed = values if isinstance(values, int) else values.tolist()
    processes.require_same({"strengths": listed, "min_ratio": str(min_ratio), "using cv": cv is not None})
    folds = None if cv is None else Folds.of(fit, cv)
    if fixed is not None and fixed.groups is not None:
        raise InputError("a GroupL1 decides how columns are divided, so it goes in penalty, not in fixed")
    if isinstance(values, int):
        values = grid(*top_strength(fit, family), values, min_ratio)

    results: list[Result] = []
    fits = len(values) * (1 if folds is None else 1 + folds.count)
    with counting(progress if processes.rank == 0 else False, fits) as tick:
        fitted = walk(fit, map(family.at, values), lambda fit: fit.run(callback))
        for strength, result in zip(values, fitted, strict=True):
            results.append(result)
            tick(strength, result)
            if results[-1].stop_reason == "callback":
                break
        values = values[: len(results)]
        scores = None if folds is None else loss_curve(fit, family, values, folds, tick)
    return Path(values, results, scores, traits_of(fit.settings.loss).name)
