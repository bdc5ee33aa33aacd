"""The penalty weights that the train command finds from the data, and its fit with them."""

import argparse
import logging
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError, require_number
from ..fit.fitting import Fit
from ..fit.progress import Job, counting
from ..problem.family import Family
from ..problem.losses import traits_of
from ..problem.penalties import L1, L2, ColumnL1, StandardPenalty
from ..results.path import CrossValidation
from ..results.result import Result
from ..selection.classes import each_class, fit_classes, joined, positives
from ..selection.folds import Folds
from ..selection.scores import link_of
from ..selection.strengths import grid, top_strength
from ..selection.sweep import Sweep
from ..selection.validation import validated
from .train_checkpoints import Runner
from .train_flags import chosen_loss

#: The points of a grid for each factor of ten. With no folds to fit, a finer one comes nearer to a size.
_PER_DECADE, _PER_DECADE_FOR_SIZE = 10, 33


def _takes_l1(args: argparse.Namespace) -> bool:
    return traits_of(chosen_loss(args)).smooth


def _l1(args: argparse.Namespace, weight: float) -> StandardPenalty:
    return ColumnL1(weight) if args.column_l1 else L1(weight)


def _chooses_l2(args: argparse.Namespace) -> bool:
    """--cv chooses the L1 weight, unless that is given or the loss takes none."""
    return args.cv is not None and (
        args.l1 is not None or args.l1_fraction is not None or not _takes_l1(args)
    )


def first_penalty(args: argparse.Namespace) -> StandardPenalty:
    """The penalty to load the data with, once the flags are checked."""
    if args.l1_fraction is not None:
        require_number("--l1-fraction", args.l1_fraction, 0)
    if args.cv is not None:
        require_number("--cv", args.cv, 2, whole=True)
        if args.data is None:
            raise InputError("--cv needs a data file")
        if args.l2 and _chooses_l2(args):
            raise InputError("--cv has no weight left to choose: leave out --l2, or the L1 weight")
    elif args.cv_metric is not None:
        raise InputError("--cv-metric is what cross-validation chooses by: give --cv 5 too, for example")
    if args.max_nonzeros is not None:
        require_number("--max-nonzeros", args.max_nonzeros, 0, whole=True)
        if not _takes_l1(args):
            raise InputError("--max-nonzeros chooses an L1 weight, and the hinge loss takes none")
        if args.l1 is not None or args.l1_fraction is not None:
            raise InputError("--max-nonzeros chooses the L1 weight: leave out --l1 and --l1-fraction")
    weighs = (args.l1, args.l1_fraction, args.cv, args.max_nonzeros)
    if args.column_l1 and all(flag is None for flag in weighs):
        raise InputError("--column-l1 needs an L1 weight: give --l1, --l1-fraction, --cv or --max-nonzeros")
    return _l1(args, args.l1 or 0.0) + L2(1.0 if _chooses_l2(args) else args.l2)


def fitted(args: argparse.Namespace, fit: Fit, runner: Runner) -> tuple[Result, dict[str, Any]]:
    """Collective. The final fit, and what the report says of its penalty."""
    classes = fit.extent.classes
    if classes is not None and len(classes) > 2 and classes.dtype.kind == "f" and (classes % 1).any():
        raise InputError(
            f"the targets have {len(classes)} values, not all whole numbers: use --loss square for regression"
        )
    if args.column_l1 and len(positives(fit)) > 1:
        raise InputError(f"--loss {args.loss} fits each class alone, so --column-l1 needs --loss softmax")
    if args.cv_metric is not None:
        link_of(fit).require_metric("--cv-metric", args.cv_metric)
    report: dict[str, Any] = {"l1": args.l1 or 0.0, "l2": args.l2}
    if args.l1_fraction is not None:
        if not _takes_l1(args):
            raise InputError("--l1-fraction gives an L1 weight, and the hinge loss takes none")
        report["l1"] = args.l1_fraction * _top(fit, Family(_l1(args, 1.0)))[0]
    searches = args.cv is not None or args.max_nonzeros is not None
    with runner.job(fit, searches):
        if searches:
            with counting(not args.quiet and fit.team.processes.rank == 0) as job:
                return _searched(args, fit, runner, job, report)
        if args.l1_fraction is not None:
            fit.set_penalty(_l1(args, report["l1"]) + L2(report["l2"]))
        return fit_classes(fit, partial(runner.final, progress=not args.quiet)), report


def _top(fit: Fit, family: Family) -> tuple[float, float]:
    """With several classes, the strength that is enough for all."""
    return max(top_strength(fit, family) for _ in each_class(fit))


def _searched(
    args: argparse.Namespace, fit: Fit, runner: Runner, job: Job, given: dict[str, Any]
) -> tuple[Result, dict[str, Any]]:
    """Walk a grid for --cv, for --max-nonzeros, or for both."""
    name = "l2" if _chooses_l2(args) else "l1"
    family = Family(L2(1.0), _l1(args, given["l1"])) if name == "l2" else Family(_l1(args, 1.0), L2(args.l2))
    folds, (top, ratio) = None if args.cv is None else Folds.of(fit, args.cv), _top(fit, family)
    per_decade = _PER_DECADE_FOR_SIZE if folds is None else _PER_DECADE
    strengths = grid(top, ratio, 1 + round(-per_decade * np.log10(ratio)))
    whole, problems, walks = len(strengths), len(positives(fit)), 0 if folds is None else folds.count
    paths, report, watched = None, dict(given), args.checkpoint is not None
    if args.max_nonzeros is not None:
        job.plan(whole * problems * (1 + walks), whole)
        paths = Sweep(family, strengths, job, runner.point, watched).within(fit, args.max_nonzeros)
        strengths = strengths[: len(paths[0])]
    best = len(strengths) - 1
    job.plan(problems * (len(strengths) * walks + (paths is None)), len(strengths))
    if folds is not None:
        cv = validated(fit, Sweep(family, strengths, job, runner.point, watched), folds, args.cv_metric)
        best, report["cv"] = cv.best_index, _cv_report(cv, name)
        if best == whole - 1:
            logging.getLogger("hydra_torch").warning(
                "the weakest --%s tried was the best: a smaller may be better", name
            )
    report[name] = float(strengths[best])
    fit.points = 1
    fit.set_strength(family, float(strengths[best]))

    if paths is not None:
        return joined([path[best] for path in paths]), report

    def final(own: Fit, positive: int | None) -> Result:
        result = runner.final(own, positive, callback=job.observe)
        job.tick([strengths[best]], result.nonzeros)
        return result

    return fit_classes(fit, final, job.hand_over), report


def _cv_report(cv: CrossValidation, name: str) -> dict[str, Any]:
    curves = ("strengths", "mean", "standard_error", "mean_score", "score_error")
    facts = {"folds": len(cv.losses), "chosen": name, "best_index": cv.best_index, "metric": cv.metric}
    return facts | {curve: getattr(cv, curve).tolist() for curve in curves}


def describe_choice(args: argparse.Namespace, report: Mapping[str, Any]) -> list[str]:
    """The summary's line on the weight that was found, if one was."""
    if "cv" in report:
        cv = report["cv"]
        score, error = (cv[name][cv["best_index"]] for name in ("mean_score", "score_error"))
        return [
            f"{cv['chosen']:10} {report[cv['chosen']]:.6g}, chosen by {cv['folds']} folds: "
            f"held-out {cv['metric']} {score:.4g} ± {error:.2g}"
        ]
    if args.max_nonzeros is not None:
        return [f"l1         {report['l1']:.6g}, the weakest tried with at most {args.max_nonzeros} nonzeros"]
    return []
