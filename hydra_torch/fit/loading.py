"""From what the caller passed to each rank's data."""

from dataclasses import dataclass, replace

from ..comm.team import Team
from ..data.vectors import class_codes
from ..errors import InputError
from ..inputs import dividing
from ..inputs.source import Source
from ..placement.dataset import Dataset
from ..problem.losses import traits_of
from ..problem.penalties import AnyPenalty, StandardPenalty
from ..tables.schema import Schema
from ..util.arrays import Array
from .orientation import prefers_dual
from .settings import Settings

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


def load(
    team: Team, source: Source, settings: Settings, penalty: AnyPenalty, may_turn: bool
) -> tuple[list[Dataset], Extent, bool]:
    """Collective. The data of this process's ranks, and whether to solve the dual."""
    processes, classes = team.processes, None
    height, width = (int(size) for size in processes.max(len(source.targets), source.width))
    if not (height and width):
        raise InputError(f"A has no {'columns' if height else 'rows'}: there is nothing to fit")
    if settings.loss.classifies:
        codes, classes = class_codes(
            processes, source.targets.y, _MOST_CLASSES if settings.many_classes else 2
        )
        source.targets = replace(source.targets, y=codes)
    dual = prefers_dual(processes, source, settings, penalty, may_turn)
    own_columns = processes.size > 1 and not source.is_whole
    if dual and not _prepared_by_columns(source, settings):
        datasets, passed = dividing.by_examples(team, source, settings.partition, settings.seed), source.width
    else:
        groups = penalty.groups if isinstance(penalty, StandardPenalty) else None
        datasets = dividing.by_features(team, source, settings.partition, settings.seed, groups)
        passed = source.matrix.shape[1]
    return datasets, Extent(width, passed, own_columns, source.schema, classes), dual


def _prepared_by_columns(source: Source, settings: Settings) -> bool:
    """Whether the dual gets columns, to centre and scale them before it transposes them."""
    conditioned = settings.intercept or settings.standardize
    return source.is_shard or (conditioned and not traits_of(settings.loss).smooth)
