"""Settling how the matrix is divided among the ranks."""

from ..comm import Solo
from ..comm.team import Team
from ..errors import InputError
from ..inputs.source import Source
from ..methods.block.method import BlockHydra
from ..placement.choosing import cheaper_split, too_wide
from .settings import Settings

#: On one rank, data that comes by rows stays so from this many entries on, if its rows are this short.
_LARGE, _SHORT_ROW = 2**20, 64


def wanted_split(source: Source, settings: Settings) -> str:
    """ "rows", "columns", or "auto" where nothing that the caller passed decides it."""
    for holds, cause in (
        (source.is_shard, "a Shard, like column shards on disk, is divided by columns already"),
        (not isinstance(settings.method, BlockHydra), "the method Hydra works on column shards"),
        (settings.partition is not None, "a partition divides columns"),
    ):
        if holds and settings.split == "rows":
            raise InputError(f"the split cannot be 'rows', as {cause}: leave one of them out")
        if holds:
            return "columns"
    return settings.split


def chosen_split(team: Team, source: Source, wanted: str, whole_lines: bool = False) -> str:
    """Collective. For the primal. `whole_lines` says that several outputs use all K·d coefficients."""
    if wanted != "auto":
        return wanted
    matrix, (height, width) = source.matrix, source.matrix.shape
    if team.size == 1:
        # Sequential passes need columns. Where they would not be chosen, turning the matrix is wasted.
        short = matrix.stored.nnz <= _SHORT_ROW * height or matrix.stored.is_dense
        tall = short and matrix.stored.nnz >= _LARGE and height >= 4 * width
        return "rows" if source.is_row_shard or (tall and matrix.by_rows) else "columns"
    if source.is_row_shard:
        return "columns" if team.processes.max(too_wide(float("inf"), width))[0] else "rows"
    if whole_lines:  # each round sends K numbers for every column, or else for every row
        rows = height if source.is_whole else team.processes.sum(height)[0]
        if team.processes.max(width > 2 * rows)[0]:
            return "columns"
    own = cheaper_split(Solo() if source.is_whole else team.processes, matrix, team.size)
    return "columns" if team.processes.max(own == "columns")[0] else "rows"
