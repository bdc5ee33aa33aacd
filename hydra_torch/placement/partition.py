"""Dividing columns among ranks."""

from collections.abc import Callable

import numpy as np

from ..comm import Communicator, Solo
from ..errors import require_choice
from ..kernels.columns import Columns
from ..kernels.workers import even_cuts
from ..util.arrays import Array, to_tensor
from .clustering import cluster, extra_touches

#: A part is a range of columns, which needs no copy, or a sorted list of them.
Part = slice | Array


def _ranges(cuts: list[int]) -> list[Part]:
    return list(map(slice, cuts, cuts[1:]))


def contiguous(columns: Columns, ranks: int, seed: int) -> list[Part]:
    """Ranges with equally many columns."""
    size, larger = divmod(columns.width, ranks)
    return _ranges([rank * size + min(rank, larger) for rank in range(ranks + 1)])


def balanced(columns: Columns, ranks: int, seed: int) -> list[Part]:
    """Ranges with about equally many nonzeros."""
    return _ranges(even_cuts(columns.starts, ranks))


def random(columns: Columns, ranks: int, seed: int) -> list[Part]:
    """Equally many columns, drawn by lot."""
    return parts_of(np.random.default_rng(seed).permutation(columns.width) % ranks, ranks)


def clustered(columns: Columns, ranks: int, seed: int) -> list[Part]:
    """Columns that share rows go together, which lowers ω′ and the number of shared rows."""
    if columns.is_dense:
        return balanced(columns, ranks, seed)
    return parts_of(owners_from_rows(Solo(), columns.transposed(), ranks, "clustered", seed), ranks)


PARTITIONS: dict[str, Callable[[Columns, int, int], list[Part]]] = {
    "contiguous": contiguous,
    "random": random,
    "balanced": balanced,
    "clustered": clustered,
}


def parts_of(owners: Array, ranks: int) -> list[Part]:
    order = np.argsort(owners.astype(np.min_scalar_type(ranks)), kind="stable")
    return list(np.split(order, np.cumsum(np.bincount(owners, minlength=ranks))[:-1]))


def owners_of(parts: list[Part], width: int) -> Array:
    owners = np.empty(width, np.int64)
    for rank, part in enumerate(parts):
        owners[part] = rank
    return owners


def owners_from_rows(comm: Communicator, examples: Columns, ranks: int, name: str, seed: int) -> Array:
    """Collective. Each column's rank, where each process holds some rows, as the columns of `examples`."""
    require_choice("partition", name, PARTITIONS)
    lengths = comm.all_reduce(to_tensor(examples.row_counts())).numpy()
    outline = Columns(np.append(0, np.cumsum(lengths)), None, np.zeros(0), 0)
    owners = owners_of(partition(outline, ranks, name, seed), len(lengths))
    if name != "clustered" or ranks == 1:
        return owners
    # The columns may be in a good order already.
    candidates = owners, cluster(comm, examples, lengths, ranks, seed).astype(np.int64)
    return min(candidates, key=lambda found: extra_touches(comm, examples, found, ranks))


def partition(
    columns: Columns, ranks: int, name: str, seed: int = 0, groups: Array | None = None
) -> list[Part]:
    """Each rank's columns."""
    require_choice("partition", name, PARTITIONS)
    if ranks == 1:
        return [slice(0, columns.width)]
    parts = PARTITIONS[name](columns, ranks, seed)
    if groups is None:
        return parts
    return parts_of(with_whole_groups(owners_of(parts, columns.width), groups), ranks)


def with_whole_groups(owners: Array, groups: Array) -> Array:
    """A group goes whole to the rank of its first column."""
    _, first, inverse = np.unique(groups, return_index=True, return_inverse=True)
    return owners[first][inverse]
