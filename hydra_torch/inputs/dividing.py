"""Giving each rank of this process its `Dataset`. Every call is collective, and uses up the source."""

import numpy as np

from ..comm.team import Team
from ..kernels.workers import even_cuts
from ..placement.choosing import COLUMN_BYTES, ROW_BYTES
from ..placement.dataset import Dataset
from ..placement.partition import Part, partition
from ..util.arrays import Array
from ..util.memory import require_memory
from .examples import deal_out_columns, drop_unused_features
from .source import Source, require_one_owner


def by_features(team: Team, source: Source, name: str, seed: int, groups: Array | None) -> list[Dataset]:
    """Each rank gets some columns of A, and each group lies whole on one."""
    if source.is_examples:
        deal_out_columns(team.processes, source, name, seed, groups)
    elif source.column_ids is not None and team.processes.size > 1:
        require_one_owner(team.processes, source.column_ids, "column")
        if groups is not None:
            require_one_owner(team.processes, np.unique(groups), "group")
    return _datasets(team, source, False, name, seed, groups)


def by_examples(team: Team, source: Source, name: str, seed: int) -> list[Dataset]:
    """Each rank gets some columns of Aᵀ, for the dual."""
    if source.is_examples:
        source.list_rows()
        drop_unused_features(source)
        if source.feature_ids is None and team.processes.size > 1:  # all ranks must list theirs, or none
            source.feature_ids = np.arange(source.width)
    return _datasets(team, source, True, name, seed, None)


def by_rows(team: Team, source: Source) -> list[Dataset]:
    """Each rank gets some rows of A, with all columns. Rows that it read or was given stay where they are."""
    (height, width), stored = source.matrix.shape, source.matrix.stored
    with team.processes.together():
        require_memory(
            COLUMN_BYTES * width * len(team.comms) + ROW_BYTES * height, f"a matrix of shape {height, width}"
        )
    parts = [slice(0, height)] * team.size
    if source.is_whole or team.processes.size == 1:
        even = [height * rank // team.size for rank in range(team.size + 1)]
        cuts = even_cuts(stored.starts, team.size) if source.matrix.by_rows and team.size > 1 else even
        parts = list(map(slice, cuts, cuts[1:]))
    return team.run(
        lambda index: source.row_dataset(team.comms[index], parts[team.comms[index].rank]),
        _torch_threads(source),
    )


def _torch_threads(source: Source) -> int | None:
    return None if source.matrix.device.type == "cpu" else 1


def _datasets(
    team: Team, source: Source, turned: bool, name: str, seed: int, groups: Array | None
) -> list[Dataset]:
    with team.processes.together():
        require_memory(64 * sum(source.matrix.shape), f"a matrix of shape {source.matrix.shape}")
        source.matrix = source.matrix.turned(by_rows=turned)
        stored = source.matrix.stored
        parts: list[Part] = [slice(0, stored.width)] * team.size
        if source.is_whole or team.processes.size == 1:
            parts = partition(stored, team.size, name, seed, groups)
    return team.run(
        lambda index: source.dataset(team.comms[index], parts[team.comms[index].rank]), _torch_threads(source)
    )
