"""Descent with momentum on a model whose penalty has kinks: by sequential passes, or simultaneous steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ....kernels.contract import Quadratic, Sweeper, step_weights
from ....kernels.coupling import enter_pass, leave_pass, mix
from ....problem.terms import nonzero
from ....util.arrays import to_numpy
from .model import Aim, JointModel


@dataclass(frozen=True)
class _Point:
    x: Tensor
    #: Something linear in x - origin, that a round needs.
    image: Tensor
    value: float = 0.0
    #: The weighted squared step that led here, and whether some rank wants to stop.
    moved: float = 0.0
    expired: bool = False


def _accelerated(descend: Callable[[Tensor, Tensor], _Point], start: _Point, aim: Aim) -> tuple[Tensor, int]:
    """Nesterov's momentum, with restarts. `descend` may overwrite its arguments, and gives reduced values."""
    best, previous = start, _Point(start.x.clone(), start.image.clone())
    streak, setbacks, first = 0, 0, 0.0
    for rounds in range(1, aim.rounds + 1):
        reach = 1 + max(0, streak - 1) / (streak + 2)
        point = descend(previous.x.lerp_(best.x, reach), previous.image.lerp_(best.image, reach))
        streak, setbacks = (streak + 1, 0) if point.value < best.value else (0, setbacks + 1)
        if streak or reach == 1:
            previous, best = best, point
        first = point.moved if rounds == 1 else first
        if point.expired or setbacks >= 5 or not point.moved > aim.reduction * first:
            break
    return best.x, rounds


def simultaneous(model: JointModel, aim: Aim, sigma: float) -> tuple[Tensor, int, float]:
    """Proximal gradient steps, whose weights are σ times the diagonal. Returns the σ that proved enough."""
    placement, term, shape = model.problem.placement, model.term, model.origin.shape
    origin, linear = model.origin.reshape(-1), model.gradient.reshape(-1)
    v = step_weights(model.diagonal.expand(shape).reshape(-1), term)

    def descend(x: Tensor, pull: Tensor) -> _Point:
        nonlocal sigma
        for _ in range(50):
            new = term.step(x, linear + pull, sigma * v)
            h, whole = new - x, new - origin
            new_pull = model.times(whole.view(shape)).reshape(-1)
            value, moved, bent, size, expired = placement.sum_over_both(
                (0, (linear + new_pull / 2) @ whole + term.change(new, origin)),
                (0, (h * h) @ v),
                (0, h @ (new_pull - pull)),
                (0, (whole * whole) @ v),
                (aim.expired(), 0),
            )
            if not bent > sigma * moved or moved <= 1e-26 * size:  # so short a step measures only rounding
                break
            sigma = 1.2 * bent / moved
        return _Point(new, new_pull, value, sigma * sigma * moved, bool(expired))

    x, rounds = _accelerated(descend, _Point(origin.clone(), torch.zeros_like(origin)), aim)
    return x.view(shape), rounds, sigma


def sequential(model: JointModel, aim: Aim) -> tuple[Tensor, int]:
    """On one rank: a pass for each output in turn, over its coefficients that are nonzero or would move.

    With the others held still, an output's model is a weighted least-squares problem.
    """
    problem, curvature, (outputs, width) = model.problem, model.curvature, model.origin.shape
    origin, linear = model.origin.reshape(-1), model.gradient.reshape(-1)
    pairs = nonzero((origin != 0) | (model.term.step(origin, linear, origin.new_ones(())) != 0))
    cuts = np.searchsorted(to_numpy(pairs), width * np.arange(outputs + 1)).tolist()
    shape = outputs, problem.matrix.height
    diagonal = curvature.diagonal.expand(shape)
    totals = curvature.totals.expand(outputs).tolist() if problem.centred else [math.inf] * outputs
    own, weights = to_numpy(curvature.own), to_numpy(curvature.weights)
    p = np.zeros((1, shape[1])) if curvature.p is None else to_numpy(curvature.p)
    rng, (mean, before, u) = np.random.default_rng(model.seed), np.empty((3, shape[1]))
    sweepers: dict[int, Sweeper] = {}
    for k in map(int, np.flatnonzero(np.diff(cuts))):
        some = pairs[cuts[k] : cuts[k + 1]]
        matrix = problem.matrix.take(to_numpy(model.columns[some - k * width]), reuse=True)
        part = Quadratic(
            origin[some], linear[some], diagonal[k], totals[k], model.term.take(some), model.seed
        )
        sweepers[k] = matrix.sweeper(part)
    turns = list(range(outputs)) if problem.centred and problem.softmax else list(sweepers)

    def descend(x: Tensor, image: Tensor) -> _Point:
        s, value, moved = to_numpy(image), 0.0, 0.0
        mix(own, weights, p, s, mean)
        for k in rng.permutation(turns):
            line = p[k % len(p)], to_numpy(diagonal[k]), totals[k], s[k], mean, before, u
            enter_pass(own[k % len(own)], weights, *line)
            if k in sweepers:
                step, change = sweepers[k](x[cuts[k] : cuts[k + 1]], torch.from_numpy(u), 1.0, True)
                value, moved = value + float(change), moved + float(step)
            leave_pass(*line)
        return _Point(x, image, value + mix(own, weights, p, s, mean) / 2, moved, aim.expired())

    x, rounds = _accelerated(descend, _Point(origin[pairs], origin.new_zeros(shape)), aim)
    return origin.index_copy(0, pairs, x).view(outputs, width), rounds
