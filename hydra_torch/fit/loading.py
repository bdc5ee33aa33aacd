"""From what the caller passed to each rank's data."""

from dataclasses import dataclass, replace

from ..comm.team import Team
from ..data.vectors import class_codes
from ..errors import InputError
from ..inputs import dividing
from ..inputs.source import Source
from ..placement.dataset import Dataset
from ..placement.partition import DEFAULT_PARTITION
from ..problem.losses import traits_of
from ..problem.penalties import AnyPenalty, StandardPenalty
from ..tables.schema import Schema
from ..util.arrays import Array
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
    source.number_rows(processes)
    wanted, name = wanted_split(source, settings), settings.partition or DEFAULT_PARTITION
    split = chosen_split(team, source, wanted)
    # Across ranks the dual's passes damp each other, as the primal's do under the column split.
    free = may_turn and (team.size == 1 or (split == "columns" and settings.split != "columns"))
    dual = prefers_dual(processes, source, settings, penalty, free)
    own_columns, passed = processes.size > 1 and not (source.is_whole or source.is_row_shard), source.width
    if dual and not _prepared_by_columns(source, settings):
        datasets = dividing.by_examples(team, source, name, settings.seed)
    elif split == "rows" and not dual:
        datasets, own_columns = dividing.by_rows(team, source), False
    else:
        groups = penalty.groups if isinstance(penalty, StandardPenalty) else None
        datasets = dividing.by_features(team, source, name, settings.seed, groups)
        passed = passed if source.is_row_shard else source.matrix.shape[1]
    if dual and (team.size > 1 or wanted == "auto"):  # its coordinates are the rows
        split = "rows"
    return datasets, Extent(width, passed, own_columns, source.schema, classes, split), dual


def _prepared_by_columns(source: Source, settings: Settings) -> bool:
    """Whether the dual gets columns, to centre and scale them before it transposes them."""
    conditioned = settings.intercept or settings.standardize
    return source.is_shard or (conditioned and not traits_of(settings.loss).smooth)
