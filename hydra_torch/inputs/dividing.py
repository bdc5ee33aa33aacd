"""Giving each rank of this process its `Dataset`. Every call is collective, and uses up the source."""

import numpy as np

from ..comm.team import Team
from ..placement.dataset import Dataset
from ..placement.partition import Part, partition
from ..util.arrays import Array
from ..util.memory import require_memory
from .examples import deal_out_columns, drop_unused_features
from .source import Source, require_one_owner


def by_features(team: Team, source: Source, name: str, seed: int, groups: Array | None) -> list[Dataset]:
    """Each rank gets some columns of A, and each group lies whole on one."""
    if source.is_examples:
        deal_out_columns(team.processes, source, name, seed)
    elif source.column_ids is not None and team.processes.size > 1:
        require_one_owner(team.processes, source.column_ids, "column")
        if groups is not None:
            require_one_owner(team.processes, np.unique(groups), "group")
    return _datasets(team, source, False, name, seed, groups)


def by_examples(team: Team, source: Source, name: str, seed: int) -> list[Dataset]:
    """Each rank gets some columns of Aᵀ, for the dual."""
    if source.is_examples:
        drop_unused_features(source)
        if source.feature_ids is None and team.processes.size > 1:  # all ranks must list theirs, or none
            source.feature_ids = np.arange(source.width)
    return _datasets(team, source, True, name, seed, None)


def _datasets(
    team: Team, source: Source, by_rows: bool, name: str, seed: int, groups: Array | None
) -> list[Dataset]:
    with team.processes.together():
        require_memory(64 * sum(source.matrix.shape), f"a matrix of shape {source.matrix.shape}")
        source.matrix = source.matrix.turned(by_rows)
        stored = source.matrix.stored
        parts: list[Part] = [slice(0, stored.width)] * team.size
        if source.is_whole or team.processes.size == 1:
            parts = partition(stored, team.size, name, seed, groups)
    return team.run(lambda index: source.dataset(team.comms[index], parts[team.comms[index].rank]))
