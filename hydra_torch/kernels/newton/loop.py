"""The proximal Newton method (Lee, Sun and Saunders, 2014), down a path of strengths.

The Hessian and its factor are kept across steps and strengths, and corrected by L-BFGS. They are built again
once the steps that a new one would have saved have cost as much as it does.

The method never sees a row. It works by reverse communication: `advance` returns what it needs summed over
the rows, and goes on when it is called again. `run` serves it on one thread. Across threads or ranks, on a
device, or for a user's own loss, a loop in Python does.
"""

import math

from ..native import c_function, tail
from .certificate import certify
from .face import clear_face
from .hessian import freeze, hessian
from .rows import Rows, evaluate, gradient
from .state import (
    CONTINUE,
    EVALUATE,
    EVALUATE_ALL,
    EVALUATED,
    FIELDS,
    FINISHED,
    GRADIENT,
    HESSIAN,
    OUTGROWN,
    PAUSED,
    Newton,
)
from .step import accepts, evaluate_from_hessian, propose, remember_answer
from .vectors import dot, triangle
from .working_set import add, evaluation_time, grow, prune, rebuilding_time, sampling_stride

#: The factor by which a step on a new Hessian shrinks the largest coordinate step, near the optimum.
_NEWTON_GAIN = 300.0
#: Beside the set-up of a single fit, so many nanoseconds are nothing. Every step then has a new Hessian, and
#: a row of weight 2 gives the very steps that two rows do.
_INSTANT = 1e4
#: Nanoseconds for a coordinate in L-BFGS and the certificate.
_PAIRS = 30.0
#: The most steps on a working set before the whole gradient is looked at.
_INNER_STEPS = 20


@c_function
def restart(n: Newton) -> int:
    """Begin at x, whose whole gradient is known. Says whether its support has room in the working set."""
    problem, fits = n.problem, 1
    prune(n)
    for c in range(problem.intercepts, problem.width * problem.outputs):
        fits &= add(n, c)
    for c in range(problem.intercepts):
        if n.x[c] != 0 or n.working.takes_all:
            fits &= add(n, c)
    n.complete, n.near_down_to, n.past_count, n.predicts, n.drift = 1, math.nan, 0, 0, 0.0
    return fits


@c_function
def record(n: Newton) -> None:
    row = tail(n.log.records, FIELDS * n.log.record_count)
    row[0], row[1], row[2], row[3] = n.point, min(n.rounds, n.round_limit), n.epochs, n.work
    row[4], row[5], row[6] = n.objective, n.gap, n.nonzeros
    n.log.record_count, n.recorded = n.log.record_count + 1, n.objective


@c_function
def begin_fit(n: Newton, strength: float) -> None:
    """Set the strength, and certify the present point for it."""
    penalty = n.penalty
    if 0 < strength < penalty.strength and n.error <= n.tol and not n.problem.quadratic:
        remember_answer(n)
    else:
        n.past_count = 0
    n.predicts = n.past_count > 1
    n.margin = 1 - strength / penalty.strength if strength < penalty.strength else 0.0
    weights = penalty.weights
    slopes = penalty.slopes
    constants = penalty.constants
    penalty.strength = strength
    for place in range(penalty.weight_count):
        weights[place] = strength * slopes[place] + constants[place]
    n.steps, n.flat_steps, n.rounds, n.epochs, n.request = 0, 0, 0, 0.0, CONTINUE
    certify(n)
    record(n)


@c_function
def _keep_answer(n: Newton) -> None:
    log = n.log
    for slot in range(n.working.size):
        c = n.working.coordinates[slot]
        log.coordinates[log.entry_count], log.values[log.entry_count] = c, n.x[c]
        log.entry_count += n.x[c] != 0
    log.answer_ends[log.answer_count] = log.entry_count
    log.answer_count += 1


@c_function
def _try_step(n: Newton) -> int:
    """The Hessian is at hand."""
    model, working = n.model, n.working
    ratio = n.penalty.strength / model.strength if model.strength else math.inf
    if n.penalty.l2_varies and ratio != 1:  # the factor holds the L2 weights
        cheap = model.factor.size**3 / 100 < 4 * evaluation_time(n.problem.height, working.entries, 1) + 1e5
        if cheap or not 0.5 < ratio < 2:
            clear_face(n)
    propose(n)
    if evaluate_from_hessian(n):
        return EVALUATED
    n.drift = 0.0
    return EVALUATE_ALL if n.problem.quadratic or 2 * working.entries > n.problem.entries else EVALUATE


@c_function
def _begin_step(n: Newton) -> int:
    """Settle the working set, and see whether the Hessian is to be built again or extended."""
    problem, working = n.problem, n.working
    rebuilding = rebuilding_time(n)
    patience = 2 if n.error**3 < n.tol else 1  # it has come a third of the way
    if n.model.is_diagonal and n.wasted < patience * min(rebuilding, n.hessian_limit):
        if n.complete:  # several of these short steps count as one
            n.target, n.inner_steps = max(n.tol, 1e-3 * n.error), 0
        propose(n)
        return EVALUATE
    if n.model.is_diagonal and not n.complete:
        return GRADIENT  # it may have to give up, which it does at a certified point
    n.model.is_diagonal = 0
    if n.wasted > rebuilding or (rebuilding < _INSTANT and not (n.follows_path or problem.quadratic)):
        n.wasted = 0.0
        n.samples &= not (working.known and problem.quadratic)
        if problem.quadratic and n.stride == 1:
            clear_face(n)
        else:
            prune(n)
    if n.complete:
        left_out = grow(n, n.margin)
        if left_out < 0:
            prune(n)
            left_out = grow(n, 0.0)
        if left_out < 0 or rebuilding_time(n) > n.hessian_limit:
            return OUTGROWN
        n.target, n.inner_steps, n.margin = max(n.tol, (0.3 if left_out else 1e-5) * n.error), 0, 0.0
    dense = working.entries == working.column_count * problem.height
    stride = sampling_stride(problem.height, working.size) if n.samples and dense else 1
    cheap = working.size > 2 * working.known and not problem.quadratic  # beside the new rows alone
    if cheap or not working.known or (stride > 1) != (n.stride > 1):
        n.stride, working.known = stride, 0
    return HESSIAN if working.known < working.size else _try_step(n)


@c_function
def _after_hessian(n: Newton) -> int:
    model, working = n.model, n.working
    if not working.known:
        clear_face(n)
        model.pair_count, n.wasted, n.fresh = 0, 0.0, 1
    for ring in range(min(model.pair_count, model.memory)):
        s = tail(model.pairs, 2 * ring * working.capacity)
        for slot in range(working.known, working.size):
            s[slot] = 0.0
            s[working.capacity + slot] = dot(tail(working.hessian, triangle(slot)), s, working.known)
    share = 1 - (working.known / working.size) ** 2
    n.work += share * rebuilding_time(n) / n.stride
    working.known = working.size
    return _try_step(n)


@c_function
def _after_step(n: Newton, complete: int) -> int:
    """A step has been taken. Judge the Hessian by it, and end the working set if it is solved."""
    problem, before = n.problem, n.largest_step
    n.complete, n.near_down_to, n.inner_steps = complete, math.nan, n.inner_steps + 1
    certify(n)
    if n.error > n.tol and not n.predicts:
        gain = math.log(max(before / n.largest_step, 1.0)) / math.log(_NEWTON_GAIN) if n.largest_step else 1.0
        solving = n.working.size * (_PAIRS if n.model.is_diagonal else n.working.size / 2)
        step = evaluation_time(problem.height, n.working.entries, problem.outputs) + solving
        n.wasted += step * max(1 - gain, 0.0)
    n.predicts = 0
    # A model with no curvature at all along a slope may propose next to nothing.
    flat = n.complete and -n.descent < 1e-9 * n.largest_step**2
    cheap = rebuilding_time(n) < 5 * evaluation_time(problem.height, n.working.entries, problem.outputs)
    if (n.length < (0.3 if cheap else 0.03) or flat) and not (problem.quadratic or n.model.is_diagonal):
        raised = max(n.floor, 1e-9 * n.usual_curvature) / max(n.length, 1e-3)
        n.samples = 0
        n.floor, n.wasted = min(raised, n.usual_curvature) if n.fresh else n.floor, math.inf
    elif n.length < 1 and n.stride > 1:
        n.samples, n.wasted = 0, math.inf
    elif n.length == 1:
        n.floor = n.floor / 10 if n.floor > 1e-20 * n.usual_curvature else 0.0
    n.fresh = 0
    if complete:
        return _after_gradient(n)
    solved = n.error <= n.target or n.inner_steps >= _INNER_STEPS or n.rounds >= n.round_limit
    return GRADIENT if solved or not n.length else _begin_step(n)


@c_function
def _after_gradient(n: Newton) -> int:
    """The point has its true certificate."""
    n.steps += 1
    n.flat_steps = 0 if n.objective < n.recorded - 1e-14 * abs(n.objective) else n.flat_steps + 1
    record(n)
    return CONTINUE


@c_function
def _continue(n: Newton) -> int:
    log = n.log
    if log.record_count + 2 > log.record_room or log.entry_count + n.working.size >= log.entry_room:
        return PAUSED
    if n.penalty.has_gap and n.error <= n.tol and n.tol > 0 and (n.follows_path or n.steps >= n.step_least):
        if not n.follows_path:
            return PAUSED
        _keep_answer(n)
        n.point += 1
        if n.point == n.point_count:
            return FINISHED
        begin_fit(n, n.strengths[n.point])
        return CONTINUE
    if n.steps >= n.step_least and (n.steps >= n.step_limit or n.rounds >= n.round_limit or n.flat_steps > 3):
        return PAUSED
    return _begin_step(n)


@c_function
def advance(n: Newton) -> int:
    """Go on from the last request, which has been served, and return the next."""
    request, problem = n.request, n.problem
    if request < EVALUATED:
        read = problem.entries if EVALUATE < request < HESSIAN else n.working.entries
        n.rounds, n.epochs = n.rounds + 1, n.epochs + read / problem.entries
        n.work += evaluation_time(problem.height, read, problem.outputs)
    if request == HESSIAN:
        request = _after_hessian(n)
    elif request == GRADIENT:
        n.complete = 1
        certify(n)
        request = _after_gradient(n)
    elif request == EVALUATED:
        request = _after_step(n, 1)
    elif request >= CONTINUE:
        request = _continue(n)
    elif accepts(n):
        request = _after_step(n, request == EVALUATE_ALL)
    n.request, n.work = request, n.work + 1000
    return request


@c_function
def run(n: Newton, rows: Rows, until: float) -> int:
    """Advance and serve until it stops, or `work` reaches `until`."""
    problem, working = n.problem, n.working
    while n.work < until:
        request = advance(n)
        if request > CONTINUE:
            return request
        if request == HESSIAN:
            if not working.known:
                freeze(rows, n.floor, n.stride)
            hessian(
                rows,
                working.coordinates,
                working.known,
                working.size,
                tail(working.hessian, triangle(working.known)),
            )
        if request <= EVALUATE_ALL:
            evaluate(rows, n.x, working.columns, working.column_count, n.totals)
        if request == EVALUATE:
            gradient(rows, working.columns, working.column_count, n.gradient)
        elif request <= GRADIENT:
            gradient(rows, problem.numbers, problem.width, n.gradient)
    return CONTINUE
