"""The penalty weights that the train command finds from the data: --l1-fraction and --cv."""

import argparse
import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError, require_number
from ..fit.fitting import Fit
from ..fit.progress import counting
from ..problem.losses import LOSSES, traits_of
from ..problem.penalties import L1, L2, StandardPenalty
from ..selection.classes import each_class, positives
from ..selection.folds import Folds
from ..selection.strengths import Family, grid, top_strength
from ..selection.validation import loss_curve

#: The grid of --cv has this many points for each factor of ten.
_PER_DECADE = 10


def _chooses_l2(args: argparse.Namespace) -> bool:
    """--cv chooses the L1 weight, unless that is given or the loss takes none."""
    return args.cv is not None and (
        args.l1 is not None or args.l1_fraction is not None or not traits_of(LOSSES[args.loss]).smooth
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
    return L1(args.l1 or 0.0) + L2(1.0 if _chooses_l2(args) else args.l2)


def settle_penalty(args: argparse.Namespace, fit: Fit) -> dict[str, Any]:
    """Collective. Give the fit its final penalty, and return what the report says of it."""
    classes = fit.extent.classes
    if classes is not None and len(classes) > 2 and classes.dtype.kind == "f" and (classes % 1).any():
        raise InputError(
            f"the targets have {len(classes)} values, not all whole numbers: use --loss square for regression"
        )
    report: dict[str, Any] = {"l1": args.l1 or 0.0, "l2": args.l2}
    if args.l1_fraction is not None:
        if not traits_of(LOSSES[args.loss]).smooth:
            raise InputError("--l1-fraction gives an L1 weight, and the hinge loss takes none")
        report["l1"] = args.l1_fraction * _top(fit, Family(L1(1.0)))[0]
    if args.cv is not None:
        report |= _cross_validated(args, fit, report["l1"])
    if args.l1_fraction is not None or args.cv is not None:
        fit.set_penalty(L1(report["l1"]) + L2(report["l2"]))
    return report


def _top(fit: Fit, family: Family) -> tuple[float, float]:
    """With several classes, the strength that is enough for all."""
    return max(top_strength(fit, family) for _ in each_class(fit))


def _cross_validated(args: argparse.Namespace, fit: Fit, l1: float) -> dict[str, Any]:
    name, family = (
        ("l2", Family(L2(1.0), L1(l1))) if _chooses_l2(args) else ("l1", Family(L1(1.0), L2(args.l2)))
    )
    folds, (top, ratio) = Folds.of(fit, args.cv), _top(fit, family)
    strengths = grid(top, ratio, 1 + round(-_PER_DECADE * np.log10(ratio)))
    fits = len(strengths) * folds.count * len(positives(fit))
    with counting(not args.quiet and fit.team.processes.rank == 0, fits) as tick:
        cv = loss_curve(fit, family, strengths, folds, tick)
    if cv.best_index == len(strengths) - 1:
        logging.getLogger("hydra_torch").warning(
            "the weakest --%s tried was the best: a smaller may be better", name
        )
    curve = {"strengths": strengths, "mean": cv.mean, "standard_error": cv.standard_error}
    details = {"folds": folds.count, "chosen": name, "best_index": cv.best_index}
    return {name: float(strengths[cv.best_index]), "cv": details | {k: v.tolist() for k, v in curve.items()}}


def describe_choice(report: Mapping[str, Any]) -> str:
    cv = report["cv"]
    loss, error = (cv[name][cv["best_index"]] for name in ("mean", "standard_error"))
    return (
        f"{cv['chosen']:10} {report[cv['chosen']]:.6g}, chosen by {cv['folds']} folds: "
        f"held-out loss {loss:.4g} ± {error:.2g} for each row"
    )
