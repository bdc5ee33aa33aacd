"""The grid of strengths that a path walks down."""

from typing import Any

import numpy as np

from ..data.vectors import as_vector
from ..errors import InputError, require_number
from ..fit.fitting import Fit
from ..problem.family import Family
from ..problem.losses import LOSSES, traits_of
from ..problem.penalties import L1, L2, NO_PENALTY, Box, StandardPenalty
from ..util.arrays import Array

#: A strength that holds every penalised coefficient at 0.
_OVERWHELMING = 1e100


def usual_penalty(loss: Any) -> StandardPenalty:
    """What a strength multiplies by default. The loss is as the caller gave it, and is checked later."""
    smooth = not (isinstance(loss, str) and loss in LOSSES) or traits_of(LOSSES[loss]).smooth
    return L1(1.0) if smooth else L2(1.0)


def checked_strengths(
    strengths: Any, min_ratio: float | None, names: tuple[str, str] = ("strengths", "min_ratio")
) -> int | Array:
    """A count, or the strengths themselves. `names` are the caller's for the two arguments."""
    name, ratio_name = names
    if min_ratio is not None:
        require_number(ratio_name, min_ratio, 1e-300)
        if min_ratio > 1:
            raise InputError(
                f"{ratio_name} is the last strength over the first: at most 1, not {min_ratio!r}"
            )
    if not hasattr(strengths, "__len__"):
        require_number(f"{name}, if it is not a list,", strengths, 1, whole=True)
        return int(strengths)
    values = as_vector(name, strengths, len(strengths)).astype(np.float64)
    if not len(values) or values.min() < 0:
        raise InputError(f"{name} must hold at least one number, and none below 0")
    return values


def top_strength(fit: Fit, family: Family) -> tuple[float, float]:
    """Where a grid starts, and the usual ratio of its end to that. The fit must be freshly set up.

    With an L1 or group part the start is λmax. No L2 weight gives x = 0, so there it is the trace of
    the curvature, which leaves the model less than one degree of freedom.
    """
    shape, processes = family.shape, fit.team.processes
    if not isinstance(shape, StandardPenalty):
        raise InputError("λmax is not known for your own penalty: give the strengths as a list")
    selecting = shape.l1 + shape.group_weight + shape.column_weight
    selects, shrinks, leaves_some = processes.max(selecting.any(), shape.l2.any(), not selecting.all())
    if not (selects or shrinks):
        raise InputError("the penalty has no weight for a strength to multiply: use L1(1), for example")
    fit.require_valid(family)
    if selects and leaves_some:
        fit.set_strength(family, _OVERWHELMING)
        fit.run()
    bounds = Box(family.fixed.lower, family.fixed.upper)
    fit.set_strength(family if family.fixed is NO_PENALTY else Family(shape, bounds), 1.0)
    if selects:
        return entry_strength(fit), 1e-3
    return fit.each(lambda solver: solver.curvature_trace())[0], 1e-6


def entry_strength(fit: Fit) -> float:
    """λmax, as a multiple of the fit's present penalty."""
    return float(fit.each(lambda solver: solver.entry_strength())[0])


def grid(top: float, usual_ratio: float, count: int, min_ratio: float | None = None) -> Array:
    return (top or 1.0) * np.geomspace(1.0, min_ratio or usual_ratio, count)
