"""From what the caller passed to each rank's data."""

from dataclasses import dataclass, replace

from ..comm.team import Team
from ..data.vectors import class_codes
from ..errors import InputError
from ..inputs import dividing
from ..inputs.source import Source
from ..placement.dataset import Dataset
from ..problem.losses import BuiltinLoss, Loss, traits_of
from ..problem.penalties import AnyPenalty, StandardPenalty
from ..tables.schema import Schema
from ..util.arrays import Array, some
from ..util.choices import DEFAULT_PARTITION
from .orientation import prefers_dual
from .settings import Settings
from .splitting import chosen_split, wanted_split

_MOST_CLASSES = 10_000


@dataclass(frozen=True)
class Extent:
    """How the model relates to what the caller passed."""

    width: int
    #: The length of `result.x`, and whether it covers only this rank's own columns.
    passed: int
    own_columns: bool
    schema: Schema
    classes: Array | None
    #: "rows" or "columns".
    split: str
    #: The lines of x, for softmax and for several outputs.
    outputs: int | None = None


def load(
    team: Team, source: Source, settings: Settings, penalty: AnyPenalty, may_turn: bool
) -> tuple[list[Dataset], Extent, bool]:
    """Collective. The data of this process's ranks, and whether to solve the dual."""
    processes, classes = team.processes, None
    height, width = (int(size) for size in processes.max(len(source.targets), source.width))
    if not (height and width):
        raise InputError(f"A has no {'columns' if height else 'rows'}: there is nothing to fit")
    if settings.loss.classifies:
        many = settings.many_classes or traits_of(settings.loss).joint
        codes, classes = class_codes(processes, source.targets.y, _MOST_CLASSES if many else 2)
        source.targets = replace(source.targets, y=codes)
    source.number_rows(processes)
    with processes.together():
        outputs = _checked_outputs(source, settings.loss, classes)
    wanted, name = wanted_split(source, settings), settings.partition or DEFAULT_PARTITION
    selects = isinstance(penalty, StandardPenalty) and (some(penalty.l1) or some(penalty.column_weight))
    split = chosen_split(team, source, wanted, bool(outputs) and not selects)
    # Across ranks the dual's passes damp each other, as the primal's do under the column split.
    damped = team.size > 1 and split == "rows"
    free = may_turn and (team.size == 1 or settings.split == "auto")
    dual = prefers_dual(processes, source, settings, penalty, free, damped)
    own_columns, passed = processes.size > 1 and not (source.is_whole or source.is_row_shard), source.width
    if dual and not _prepared_by_columns(source, settings):
        datasets = dividing.by_examples(team, source, name, settings.seed)
    elif split == "rows" and not dual:
        datasets, own_columns = dividing.by_rows(team, source), False
    else:
        groups = penalty.groups if isinstance(penalty, StandardPenalty) else None
        datasets = dividing.by_features(team, source, name, settings.seed, groups)
        passed = passed if source.is_row_shard else source.matrix.shape[1]
    if source.schema.first_indicator is not None:
        datasets = [replace(data, first_indicator=source.schema.first_indicator) for data in datasets]
    if dual and (team.size > 1 or wanted == "auto"):  # its coordinates are the rows
        split = "rows"
    return datasets, Extent(width, passed, own_columns, source.schema, classes, split, outputs), dual


def _checked_outputs(source: Source, loss: Loss, classes: Array | None) -> int | None:
    """How many there are, if several. The targets must suit the loss."""
    y, traits = source.targets.y, traits_of(loss)
    if y.ndim == 2 and not traits.quadratic:
        raise InputError(
            f"y must be a vector, but its shape is {y.shape}: only the square loss takes several"
        )
    outside = loss._outside(y) if isinstance(loss, BuiltinLoss) else None
    if outside is not None and outside.any():
        place = int(outside.argmax())
        raise InputError(
            f"y is {y[place]:g} in row {source.row_number(place)} (counted from 0), "
            f"but the {traits.name} loss needs it to be {traits.domain}"
        )
    return len(classes) if traits.joint and classes is not None else y.shape[1] if y.ndim == 2 else None


def _prepared_by_columns(source: Source, settings: Settings) -> bool:
    """Whether the dual gets columns, to centre and scale them before it transposes them."""
    conditioned = settings.intercept or settings.standardize
    return source.is_shard or (conditioned and not traits_of(settings.loss).smooth)
