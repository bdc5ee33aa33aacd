"""Warm-started fits along a grid of penalty strengths."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..errors import InputError, require_number
from ..fit.deviations import measure_columns
from ..fit.fitting import Fit
from ..fit.progress import counting
from ..fit.resuming import Checkpoints
from ..fit.settings import penalty_facts
from ..problem.family import Family
from ..problem.losses import traits_of
from ..problem.penalties import AnyPenalty, Penalty, StandardPenalty
from ..results.path import Path
from ..results.result import Record, Result
from ..selection.folds import Folds
from ..selection.scores import link_of
from ..selection.strengths import checked_strengths, grid, top_strength, usual_penalty
from ..selection.sweep import Sweep
from ..selection.validation import validated
from ..store.files import StrPath, require_shared_folder
from ..util.storage import locate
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
    metric: str | None = None,
    max_nonzeros: int | None = None,
    checkpoint: StrPath | None = None,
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
        metric: The key of `Model.score` by which `cv` chooses. By default it is the held-out loss.
        max_nonzeros: End the path before the first fit that has more nonzero coefficients.
        checkpoint: A folder or URL. Every fit is saved there, and the same call goes on from them.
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
        family = Family(penalty) if fixed is None else Family(penalty, fixed)
        values = checked_strengths(strengths, min_ratio)
        if metric is not None and cv is None:
            raise InputError("metric is what cross-validation chooses by: give cv=5 too, for example")
        if metric is not None:
            link_of(fit).require_metric("metric", metric)
        if max_nonzeros is not None:
            require_number("max_nonzeros", max_nonzeros, 0, whole=True)
    listed = values if isinstance(values, int) else values.tolist()
    plan = {"strengths": listed, "min_ratio": str(min_ratio)}
    choices = {"using cv": cv is not None, "metric": metric, "max_nonzeros": str(max_nonzeros)}
    processes.require_same(plan | choices | {"using checkpoint": checkpoint is not None})
    saved = None if checkpoint is None else _checkpoints(fit, checkpoint, family, plan)
    folds = None if cv is None else Folds.of(fit, cv)
    if fixed is not None and fixed.groups is not None:
        raise InputError("a GroupL1 decides how columns are divided, so it goes in penalty, not in fixed")

    def run(fit: Fit, place: str, callback: Callable[[Record], object] | None = None) -> Result:
        return fit.run(callback) if saved is None else saved.run(fit, place, callback, on_path=True)

    with counting(progress if processes.rank == 0 else False) as job:
        if isinstance(values, int):
            fit.points = values
            values = grid(*top_strength(fit, family), values, min_ratio)
        job.plan(len(values) * (1 if folds is None else 1 + folds.count), len(values))
        watched = bool(processes.max(saved is not None or callback is not None)[0])
        sweep = Sweep(family, values, job, lambda fit, place: run(fit, place, callback), watched)
        results = sweep.within(fit, max_nonzeros)[0]
        if not fit.extent.own_columns:
            measure_columns(fit, [part.model for part in results.parts])
        sweep, scores = Sweep(family, values[: len(results)], job, run, saved is not None), None
        job.plan(0 if folds is None else len(results) * folds.count, len(results))
        if folds is not None:
            scores = replace(validated(fit, sweep, folds, metric), _nonzeros=results.figures()[0])
    return Path(sweep.strengths, results, scores, traits_of(fit.settings.loss).name)


def _checkpoints(fit: Fit, folder: StrPath, family: Family, plan: dict[str, Any]) -> Checkpoints:
    require_shared_folder(fit.team.processes, folder)
    fit.may_share_out = False  # a checkpoint is written by all ranks together
    facts, whole = fit.settings.facts(), not fit.extent.own_columns
    problem: dict[str, Any] = {name: facts[name] for name in ("loss", "intercept", "standardize")}
    for name, penalty in ("penalty", family.shape), ("fixed", family.fixed):
        problem[name] = ", ".join(penalty_facts(penalty, whole).values())
    return Checkpoints(locate(folder), problem | plan)
