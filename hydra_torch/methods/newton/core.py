"""Building the core's structs."""

import math

import numpy as np

from ...kernels.contract import triangle
from ...kernels.newton import elastic, groups
from ...kernels.newton.cholesky import Factor
from ...kernels.newton.losses import LOSS, TOTALS
from ...kernels.newton.state import ANSWERS, EPSILON, FIELDS, Log, Model, Newton, Penalty, Problem, WorkingSet
from ...kernels.newton.step import lagrange
from ...problem.base import rounding_floor
from ...problem.losses import traits_of
from ...util.arrays import some
from .costs import CAPACITY
from .null_model import NullModel
from .penalty import Weights
from .sums import RowSums, Task

#: The pairs that L-BFGS keeps.
_MEMORY = 8
#: The log has room for so many records, and for so many answers that fill the working set.
_RECORDS, _ANSWERS = 1024, 128


def new_problem(task: Task, sums: RowSums, null: NullModel) -> Problem:
    outputs = task.outputs or 1
    traits = traits_of(task.loss)
    width = len(sums.means)
    height = sums.lengths[-1]
    problem = Problem(
        height=height,
        outputs=outputs,
        width=width + task.intercept,
        entries=max(1.0, np.add.reduce(sums.lengths) - height * (not task.intercept)),
        intercepts=width * outputs,
        has_intercept=int(task.intercept),
        quadratic=traits.quadratic,
        softmax=traits.joint,
        total_weight=sums.total_weight,
        rounding_floor=rounding_floor(abs(null.totals[LOSS]), null.raw_size),
        step_floor=100 * EPSILON * math.sqrt(null.raw_size),
    )
    means, squares = np.empty(width + 1), np.empty(width + 1)
    means[:-1], means[-1], squares[-1] = sums.means, 1.0, sums.total_weight
    squares[:-1] = sums.squares if task.intercept else sums.squares + sums.total_weight * sums.means**2
    norms = np.sqrt(null.curvature * squares)
    problem.means, problem.norms = (
        (means, norms) if outputs == 1 else (means.repeat(outputs), norms.repeat(outputs))
    )
    problem.numbers = np.arange(len(null.x))
    problem.lengths = sums.lengths
    problem.class_weights = null.class_weights
    problem.nonzeros = sums.nonzeros
    problem.anchor_constants, problem.anchor_gradients = null.anchor_constants, null.anchor_gradients
    return problem


def new_core(problem: Problem, capacity: int) -> Newton:
    """With x = 0, and no penalty yet. Only the pages that are written to take memory."""
    size, m, most = len(problem.numbers), capacity, min(capacity, CAPACITY)
    entries = _ANSWERS * most + 4 * m
    core = Newton().allocate(
        np.zeros, x=size, gradient=size, past=2 * ANSWERS * size, totals=TOTALS, zeros=m, none=m
    )
    core.allocate(
        np.empty, dual=size, near=size, candidates=size + 1, scores=size + ANSWERS, origin=m, direction=m
    )
    core.allocate(np.empty, origin_gradient=m, past_strengths=ANSWERS, imbalance=problem.outputs)
    core.problem, core.working, core.model = problem, WorkingSet(capacity=m, hessian_capacity=most), Model()
    core.working.allocate(np.empty, coordinates=m, columns=m, slots=size, listed=size, hessian=triangle(most))
    core.working.slots[:], core.working.listed[:] = -1, 0
    core.model.allocate(
        np.empty, on_face=m, signs=m, gradient=m, residual=m, step=m, before=m, aim=m, scores=m
    )
    core.model.allocate(np.empty, pairs=2 * _MEMORY * m, pair_factors=2 * _MEMORY).factor = Factor().allocate(
        np.empty, lower=triangle(most + 1), labels=m, diagonal=m, inverses=m, cosines=m, sines=m, tile=12
    )
    core.log = Log(record_room=_RECORDS, entry_room=entries - m).allocate(
        np.empty, records=FIELDS * (_RECORDS + 1), answer_ends=_RECORDS, coordinates=entries, values=entries
    )
    return core


def set_penalty(core: Newton, weights: Weights) -> None:
    kind, now = elastic if weights.group_of is None else groups, np.zeros(weights.slopes.shape)
    core.penalty = penalty = Penalty(weight_count=now.size, l2_varies=some(weights.slopes[1]))
    penalty.weights = now.ravel()
    penalty.slopes = weights.slopes.ravel()
    penalty.constants = weights.constants.ravel()
    penalty.l1 = now[0]
    penalty.l2 = now[1]
    penalty.lower = weights.bounds[0]
    penalty.upper = weights.bounds[1]
    if weights.group_of is not None:
        penalty.grouped, penalty.group_of, penalty.group_weights = 1, weights.group_of, now[2]
        penalty.members = np.argsort(weights.group_of, kind="stable")
        penalty.group_starts = np.append(0, np.cumsum(np.bincount(weights.group_of)))
    core.penalty_change, core.penalty_gap = kind.change, kind.gap
    core.violation, core.minimise_model = kind.violation, kind.minimise_model
    core.model.memory = 0 if penalty.grouped else _MEMORY  # the corrections know nothing of a group's norm


def begin_with_diagonal(core: Newton, weights: Weights) -> None:
    """Where the columns outnumber the rows, it is the L2 weights alone. Then steps stay in the rows' span."""
    problem, l2 = core.problem, (weights.slopes[1] + weights.constants[1])[: core.problem.intercepts]
    core.model.scales, core.model.scale, core.model.is_diagonal = problem.norms**2, 1.0, 1
    if problem.width > problem.height:
        core.model.scales[: len(l2)] = l2 * (core.model.scales[: len(l2)] / l2).mean()


def lagrange_weights(known: list[float], strength: float) -> list[float]:
    """The shares of the answers at the known strengths in the polynomial through them; or none, if unsafe."""
    shares = np.zeros(len(known))
    return (
        shares.tolist() if len(known) > 1 and lagrange(np.array(known), len(known), strength, shares) else []
    )
