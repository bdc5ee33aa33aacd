"""What the default method's own cost model predicts for an L1 fit on some numbers of ranks."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import torch

from ..methods import newton
from ..methods.block.inner import INNER_SOLVERS
from ..methods.block.sizes import Setting, Size
from ..methods.block.working_set import USUAL_PASSES, WorkingSet
from ..methods.network import Network
from ..placement.choosing import COLUMN_BYTES, ROW_BYTES
from ..problem.base import Problem
from ..problem.family import Family
from ..problem.penalties import L1
from .forecast import VECTOR_BYTES

_WORKING_SETS, _HESSIANS, _MOST_RANKS = 8, 2, 4096
#: Seconds for a certificate: for an entry, and for each row and column that a rank holds.
_ENTRY, _ROW, _COLUMN = 1.5e-9, 5e-8, 1e-8
#: Twice the ranks are worth booking if they are this many times as fast.
_WORTHWHILE = 1.3


@dataclass(frozen=True)
class DefaultForecast:
    """For `BlockHydra`, with one thread on each rank."""

    ranks: int
    split: str
    inner_solver: str
    #: In bytes for the largest rank, beyond what Python and torch take themselves.
    memory_per_rank: int
    #: What a rank sends in one of the inner solver's rounds, and once for each working set.
    bytes_per_round: int
    bytes_per_working_set: int
    #: A rough figure, good for comparing numbers of ranks.
    seconds: float


def assumed_working_set(size: Size) -> Size:
    """The longest columns. How many have a say depends on the penalty, and grows slowly with the rows."""
    return size.longest(min(size.height, size.width - size.counts[0], 20 * math.sqrt(size.height)))


def default_forecasts(
    problem: Problem,
    size: Size,
    width: int,
    split: str,
    planned: int,
    shared_rows: Callable[[int], int],
    value_bytes: int,
    network: Network,
) -> list[DefaultForecast]:
    """For powers of two, and the planned ranks. `problem` only stands for the kind of loss and penalty."""
    none = torch.zeros(0, dtype=torch.int64)
    chosen, found = WorkingSet(none, none, assumed_working_set(size), 0.0, 0), []
    for ranks in sorted({planned, *(2**power for power in range(_MOST_RANKS.bit_length()))}):
        replicated = split == "rows" and ranks > 1
        shared = 0 if split == "rows" or ranks == 1 else shared_rows(ranks)
        overlap = 1 + (ranks - 1) * shared / size.height
        setting = Setting(size, ranks, replicated, shared_rows=shared, overlap=overlap, network=network)
        solver = min(
            (kind(problem, setting) for kind in INNER_SOLVERS), key=lambda s: s.cost(chosen, USUAL_PASSES)
        )
        rows, columns = shared + (size.height - shared) / ranks, width if split == "rows" else width / ranks
        long_message = width if replicated else shared
        outer = (
            _ENTRY * size.entries / ranks + _ROW * rows + _COLUMN * columns + setting.exchange(long_message)
        )
        vectors = (
            ROW_BYTES * rows + COLUMN_BYTES * columns if split == "rows" else VECTOR_BYTES * (rows + columns)
        )
        name, message = solver.name, solver.message(chosen.size)
        seconds = _WORKING_SETS * (outer + 4 * setting.exchange(1) + solver.cost(chosen, USUAL_PASSES))
        shape = newton.Shape(size.height, width, size.entries, 1, ranks)
        support = newton.Shape(size.height, int(chosen.size.width), chosen.size.entries, 1)
        takes = (ranks == 1 or replicated) and shape.suits(Family(L1(1.0)), 1)
        if takes and support.whole_hessian() <= shape.hessian_limit(1):
            name, message = newton.NAME, 4 * support.coordinates**2
            sums = 1e-9 * (shape.usual_time(1) + _HESSIANS * support.whole_hessian()) / ranks
            seconds = (
                sums + _HESSIANS * setting.exchange(message / 8) + 4 * _WORKING_SETS * setting.exchange(width)
            )
        found.append(
            DefaultForecast(
                ranks=ranks,
                split=split,
                inner_solver=name,
                memory_per_rank=int((4 + value_bytes) * size.entries / ranks + vectors),
                bytes_per_round=int(message) * (ranks > 1),
                bytes_per_working_set=8 * long_message,
                seconds=seconds,
            )
        )
    return found


def worth_booking(found: list[DefaultForecast]) -> int:
    doubling = [row for row in found if row.ranks.bit_count() == 1]
    slow = (fewer for fewer, more in pairwise(doubling) if fewer.seconds < _WORTHWHILE * more.seconds)
    return next(slow, doubling[-1]).ranks
