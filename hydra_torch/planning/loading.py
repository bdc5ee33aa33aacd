"""Dividing a matrix over the processes at hand, and finding each column's planned rank."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..comm import Communicator, Solo
from ..errors import InputError
from ..inputs.examples import deal_out_columns
from ..inputs.shard import Shard
from ..inputs.source import Source, require_one_owner
from ..kernels.columns import Columns
from ..kernels.workers import Workers
from ..placement.choosing import cheaper_split
from ..placement.dataset import Dataset
from ..placement.partition import Part, owners_from_rows, owners_of, partition
from ..placement.transpose import transpose
from ..util.arrays import Array
from ..util.memory import require_memory


@dataclass(frozen=True)
class Loaded:
    #: This process's columns, and the planned rank of each.
    data: Dataset
    owners: Array
    #: The columns on each planned rank, empty ones included.
    widths: Array
    partition: str
    #: What the default method would split, and the bytes of a stored value.
    split: str
    value_bytes: int


def load(A: Any, comm: Communicator, ranks: int, name: str, seed: int, workers: Workers) -> Loaded:
    """Collective. Shards that are as many as the planned ranks are the partition, as in `solve`."""
    with comm.together():
        source = Source.unlabelled(A, workers)
    if comm.size > 1:
        comm.require_same(source.facts())
    height, width = (int(size) for size in comm.max(len(source.targets), source.width))
    if not (height and width):
        raise InputError(f"A has no {'columns' if height else 'rows'}: there is nothing to analyze")
    source.number_rows(comm)
    if source.column_ids is not None:
        require_one_owner(comm, source.column_ids, "column")
    as_given = source.column_ids is not None and ranks == comm.size
    with comm.together():
        require_memory(64 * width * (not as_given), f"a plan for {width:,} columns")
    split = (
        "columns"
        if source.is_shard
        else cheaper_split(Solo() if source.is_whole else comm, source.matrix, max(2, ranks))
    )
    default = split, int(comm.max(source.matrix.stored.has_values * source.matrix.stored.dtype.itemsize)[0])

    if source.is_examples:
        owners = owners_from_rows(comm, source.matrix.turned(by_rows=True).stored, ranks, name, seed)
        deal_out_columns(comm, source, "balanced", seed)
    # ω and ω′ must not count the zeros that a dense matrix stores.
    source.matrix = replace(source.matrix, stored=source.matrix.stored.without_zeros())
    source.matrix = source.matrix.turned(by_rows=False)
    stored = source.matrix.stored
    part: Part = slice(0, stored.width)
    if source.is_whole:
        part = partition(stored, comm.size, "balanced")[comm.rank]
    data = source.dataset(comm, part)
    if as_given:
        return Loaded(
            data,
            np.full(stored.width, comm.rank),
            np.array(comm.gather_json(stored.width)),
            "given",
            *default,
        )
    if source.is_whole:
        owners = owners_of(partition(stored, ranks, name, seed), width)
    elif isinstance(A, Shard):
        owners = owners_from_rows(comm, _some_rows(comm, data, width), ranks, name, seed)
    return Loaded(data, owners[data.column_ids], np.bincount(owners, minlength=ranks), name, *default)


def _some_rows(comm: Communicator, data: Dataset, width: int) -> Columns:
    """This process's share of the whole rows."""
    rows, _, columns = transpose(
        comm, data.columns, data.column_ids, data.placement.row_ids, data.placement.row_ids % comm.size
    )
    return rows.renumbered(columns, width)
