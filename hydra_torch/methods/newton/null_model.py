"""The best model without columns. It gives the scale of everything, and the anchors of the certificate."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...kernels.newton.losses import LOSS
from ...problem.losses import bound_of, traits_of
from ...util.arrays import Array, to_tensor
from .sums import Task

#: From x: the reduced sums of the loss's pass, and the gradient, of all coordinates or only the intercepts'.
Evaluate = Callable[[Array, bool], tuple[Array, Array]]

#: A class whose rows all have weight 0 is fitted as if it had this share of the weight.
_ABSENT = 1e-30
#: The intercept is fitted until the derivatives cancel to this share of their sum a step away.
_BALANCED = 1e-13
#: The most times that a bracket is widened fourfold, and narrowed.
_WIDENINGS, _NARROWINGS = 60, 100


@dataclass(frozen=True)
class NullModel:
    x: Array
    totals: Array
    gradient: Array
    #: As in `Problem`.
    anchor_constants: Array
    anchor_gradients: Array
    class_weights: Array
    #: The bound on the loss's second derivative, or else its mean; and the size of the loss's terms.
    curvature: float
    raw_size: float

    @classmethod
    def of(cls, task: Task, total_weight: float, evaluate: Evaluate) -> "NullModel | None":
        """Collective. None if the intercept has no finite optimum, or the numbers overflow."""
        traits, outputs = traits_of(task.loss), task.outputs or 1
        x = np.zeros((task.data.stored.width + 1) * outputs)
        constants, anchors = np.zeros(2), np.zeros((2, len(x)))
        means = _target_means(task, total_weight)
        if task.intercept:
            x[-outputs:] = task.data.placement.largest(*_guess(task, means))  # the same bits on every rank
        if task.intercept and not (traits.quadratic or traits.joint):
            for side, way in enumerate((-1, 1)):
                if (found := _beyond_root(task, evaluate, x, way, True)) is None:
                    return None
                b, totals, anchors[side] = found
                constants[side] = totals[LOSS] - anchors[side, -1] * b
        totals, gradient = evaluate(x, True)
        if anchors[1, -1] and abs(gradient[-1]) > _BALANCED * min(-anchors[0, -1], anchors[1, -1]):
            fit_intercept(task, evaluate, x)
            totals, gradient = evaluate(x, True)
        if traits.joint and task.intercept:
            anchors[0] = gradient
        curvature, raw_size = bound_of(task.loss), abs(totals[LOSS])
        if traits.log_link:
            power = traits.parameter or (1 if traits.name == "poisson" else 2)
            curvature = float(means[0]) ** (2 - power) or 1.0
        elif curvature == math.inf:
            curvature = 1.0
        if traits.log_link or task.loss.classifies or not traits.built_in:
            raw_size += curvature * total_weight
        else:  # as large as at z = 0
            raw_size += total_weight * sum(b * b for b in x[-outputs:].tolist()) / 2
        if not math.isfinite(
            raw_size + np.add.reduce(anchors[0] + anchors[1] + gradient) + constants[0] + constants[1]
        ):
            return None
        return cls(x, totals, gradient, constants, anchors.ravel(), means * total_weight, curvature, raw_size)


def _target_means(task: Task, total_weight: float) -> Array:
    """Collective. Of each class's indicator under softmax; or of each output, and then of the offset."""
    targets, placement = task.data.targets, task.data.placement
    weights = np.ascontiguousarray(targets.weights)
    if traits_of(task.loss).joint:
        sums: Array = np.bincount(targets.y, weights, task.outputs or 1)
    else:
        sums = np.empty((task.outputs or 1) + 1)
        sums[:-1] = np.add.reduce(targets.y.T * weights, -1)
        sums[-1] = 0.0 if targets.offset is None else (targets.offset * weights).sum()
    if placement.ranks > 1:
        placement.add_up(to_tensor(sums))
    return sums / total_weight


def _guess(task: Task, means: Array) -> Array:
    """The intercepts. They are exact without an offset, but for Huber's loss and a user's own."""
    traits = traits_of(task.loss)
    if traits.joint:
        return np.asarray(np.log(np.maximum(means, _ABSENT)))
    centre, offset = means[:-1], means[-1]
    if traits.log_link:
        centre = np.log(np.maximum(centre, 1e-300))
    elif traits.name == "logistic" and traits.built_in:
        centre = 2 * np.arctanh(centre * (1 - 2.0**-52))
    return np.asarray((centre if traits.built_in else np.zeros(1)) - offset)


def _beyond_root(
    task: Task, evaluate: Evaluate, x: Array, way: int, whole: bool
) -> tuple[float, Array, Array] | None:
    """An intercept on this side of x's at which the loss's slope has this sign, and `evaluate` there."""
    traits, moved = traits_of(task.loss), x.copy()
    distance = traits.parameter if traits.name == "huber" and traits.parameter else 1.0
    for _ in range(_WIDENINGS):
        moved[-1], distance = x[-1] + way * distance, 4 * distance
        totals, gradient = evaluate(moved, whole)
        if way * gradient[-1] > 0:
            return float(moved[-1]), totals, gradient
    return None


def fit_intercept(task: Task, evaluate: Evaluate, x: Array) -> None:
    """Collective. For one output, in place, by the Illinois method (Dowell and Jarratt, 1971)."""
    near, slope = float(x[-1]), float(evaluate(x, False)[1][-1])
    found = _beyond_root(task, evaluate, x, -1 if slope > 0 else 1, False) if abs(slope) > 0 else None
    if found is None:
        return
    far, far_slope = found[0], float(found[2][-1])
    enough = _BALANCED * min(abs(far_slope), abs(far_slope - slope) / 2, float(found[1][LOSS]) or math.inf)
    for _ in range(_NARROWINGS):
        share = slope / (slope - far_slope)
        between = near + (far - near) * (share if 1e-6 < share < 0.99 or abs(slope) < 1e9 * enough else 0.5)
        if abs(slope) <= enough or between in (near, far):
            return
        x[-1] = between
        new = float(evaluate(x, False)[1][-1])
        far, far_slope = (near, slope) if (new > 0) != (slope > 0) else (far, far_slope / 2)
        near, slope = between, new
