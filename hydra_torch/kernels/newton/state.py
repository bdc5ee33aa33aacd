"""All that the core knows of a problem and of its progress.

A coordinate is a pair of a column and an output, and the intercepts are the last column's. Those of the
working set are numbered again, by their slots.
"""

from collections.abc import Callable

from ..native import Floats, Ints, Struct
from .cholesky import Factor

EPSILON = 2.0**-52
#: What the core asks for: the loss and the working set's gradient; the loss and the whole gradient; the whole
#: gradient alone; rows of the Hessian; or only to be called again, after a step or between steps.
EVALUATE, EVALUATE_ALL, GRADIENT, HESSIAN, EVALUATED, CONTINUE = range(6)
#: Or why it has stopped: for the caller to look; after the last strength; or as the support is too large.
PAUSED, FINISHED, OUTGROWN = range(6, 9)
#: The polynomial through this many answers starts the next fit of a path.
ANSWERS = 3
#: The fields of a record. POINT is the strength's place in the path.
POINT, ROUNDS, EPOCHS, WORK, OBJECTIVE, GAP, NONZEROS = range(7)
FIELDS = 7


class Problem(Struct):
    """What does not change along a path."""

    height: float
    outputs: int
    #: The columns, with the intercept's if there is one.
    width: int
    #: 0, 1, ... for each coordinate: the list of all columns, and of all coordinates.
    numbers: Ints
    #: Each column's nonzeros and stored entries, and the sum of the latter.
    nonzeros: Floats
    lengths: Floats
    entries: float
    #: The first intercept's coordinate, which is also the number of coefficients.
    intercepts: int
    has_intercept: int
    quadratic: int
    softmax: int
    total_weight: float
    #: By coordinate: the column's weighted mean, and its centred norm times the root of the curvature bound.
    means: Floats
    norms: Floats
    #: Two planes, constant + gradient·x, that lie below the loss. They make a dual point feasible.
    anchor_constants: Floats
    anchor_gradients: Floats
    #: For softmax, each class's weight.
    class_weights: Floats
    #: The rounding level of the gap, for problems whose optimum is 0; and that of a step.
    rounding_floor: float
    step_floor: float


class Penalty(Struct):
    """Σ l1·|x| + l2·x²/2 on [lower, upper], by coordinate, plus each group's weight times its norm."""

    strength: float
    #: l1, l2 and group_weights lie end to end in `weights`, which is strength·slopes + constants.
    weight_count: int
    weights: Floats
    slopes: Floats
    constants: Floats
    l1: Floats
    l2: Floats
    group_weights: Floats
    lower: Floats
    upper: Floats
    #: Whether l2 changes with the strength, and whether there is a finite duality gap.
    l2_varies: int
    has_gap: int
    #: With groups: each coordinate's, and the coordinates in order of their groups.
    grouped: int
    group_of: Ints
    group_starts: Ints
    members: Ints


class WorkingSet(Struct):
    """The support and some coordinates that may join it, with the loss's Hessian on them."""

    size: int
    capacity: int
    coordinates: Ints
    #: By coordinate: its slot, or -1.
    slots: Ints
    #: Whether it holds every coordinate from the start.
    takes_all: int
    #: The columns that its coordinates lie in, and by column whether it is among them.
    column_count: int
    columns: Ints
    listed: Ints
    #: The stored entries of those columns, and their nonzeros.
    entries: float
    nonzeros: float
    #: It has room for so many slots.
    hessian_capacity: int
    hessian: Floats
    #: The first row that the Hessian still lacks.
    known: int


class Model(Struct):
    """The quadratic model, as one step minimises it. The face is the slots that are free to move."""

    #: Whether `scale` times the diagonal `scales`, by coordinate, stands in for the Hessian.
    is_diagonal: int
    scale: float
    scales: Floats
    #: Of the Hessian on the face, plus the penalty's. Its labels are slots.
    factor: Factor
    #: The strength at which it was begun.
    strength: float
    #: By slot: whether it is on the face, the sign that it has there, and the model's gradient.
    on_face: Ints
    signs: Floats
    gradient: Floats
    #: By row of the factor: the objective's gradient, and a step.
    residual: Floats
    step: Floats
    #: The gradient's rounding error, for a diagonal entry of 1.
    noise: float
    #: L-BFGS: so many steps, and then their changes of the gradient, each `capacity` long, in a ring.
    memory: int
    pair_count: int
    pairs: Floats
    #: Scratch: by slot, and two numbers for each pair.
    before: Floats
    aim: Floats
    scores: Floats
    pair_factors: Floats


class Log(Struct):
    """What the caller has yet to collect."""

    record_count: int
    record_room: int
    records: Floats
    #: The nonzeros of each strength that has been solved, one after another, and where each one's end.
    answer_count: int
    answer_ends: Ints
    entry_count: int
    entry_room: int
    coordinates: Ints
    values: Floats


class Newton(Struct):
    problem: Problem
    penalty: Penalty
    working: WorkingSet
    model: Model
    log: Log

    #: What depends on the kind of penalty. elastic.py and groups.py each have these four.
    penalty_change: Callable[["Newton", Floats], float]
    penalty_gap: Callable[["Newton", Ints, int], float]
    violation: Callable[["Newton", int], float]
    minimise_model: Callable[["Newton"], None]

    #: The point, the loss's gradient there, and the sums of its pass. `complete` is for the whole gradient.
    x: Floats
    gradient: Floats
    totals: Floats
    complete: int
    #: Minus the gradient at the dual point. `near` lists all coordinates that count down to a strength.
    dual: Floats
    near: Ints
    near_count: int
    near_down_to: float
    #: The anchor's share in the dual point.
    theta: float
    #: The certificate. `error` is the relative gap, or without a gap the relative step.
    objective: float
    gap: float
    error: float
    nonzeros: int
    #: The largest step of a coordinate, times its norm; and the unit of `error`, or 0 for √objective.
    largest_step: float
    usual_step: float

    #: The step in progress, by slot: where it began, the gradient there, and the whole move.
    origin: Floats
    origin_gradient: Floats
    direction: Floats
    origin_loss: float
    #: The share of the move that is being tried, and the fall that its slope promises for all of it.
    length: float
    descent: float
    #: Added to each row's curvature after steps that were too long.
    floor: float
    usual_curvature: float
    #: The Hessian comes from one block of rows in so many; and whether the next may, too.
    stride: int
    samples: int
    #: The nanoseconds that a new Hessian would have saved.
    wasted: float
    #: Whether no step has been taken on this one yet.
    fresh: int
    #: The error at which the working set counts as solved, and the steps taken on it.
    target: float
    inner_steps: int
    #: Σ ‖column‖·|move| of the steps that were evaluated from the Hessian, since the rows were last read.
    drift: float

    strengths: Floats
    point_count: int
    point: int
    #: The last answers, newest first: their strengths, and by coordinate x and the gradient.
    past_count: int
    past_strengths: Floats
    past: Floats
    predicts: int
    #: The share by which the strength has just fallen. The strong rule expects no gradient to move more.
    margin: float

    tol: float
    #: Whether it goes on to the next strength by itself. Else the caller decides when a fit has ended.
    follows_path: int
    #: It pauses after a step once it has this many steps or rounds at the present strength.
    step_limit: int
    round_limit: int
    #: It takes at least so many, whatever the gap.
    step_least: int
    #: And gives up rather than spend more nanoseconds on one Hessian and its factor.
    hessian_limit: float
    request: int
    steps: int
    #: The objective of the last record, and the steps in a row that have lowered it by no more than rounding.
    recorded: float
    flat_steps: int
    rounds: int
    epochs: float
    #: Estimated nanoseconds in all. They are counted and not measured, so that runs repeat.
    work: float

    #: Scratch: zeros by slot, a number for each output, and a number and a place for each coordinate.
    zeros: Floats
    none: Ints
    imbalance: Floats
    scores: Floats
    candidates: Ints
