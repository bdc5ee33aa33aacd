"""Dividing columns so that few ranks touch each row, by recursive bisection.

Give each column a random score, and average it again and again with those of the columns that it
shares rows with. Columns that belong together end up with one score, and the cut goes between them.

Each process may hold only some of the rows, since a pass over them needs just one all-reduce. Only
correctly rounded operations in a fixed order are used, so that unlike machines reach the same cut.
"""

import numpy as np

from ..comm import Communicator
from ..kernels.columns import Columns
from ..kernels.jit import kernel
from ..util.arrays import Array, to_tensor

#: The averaging passes before each cut. A later cut starts from the sides of the one before.
_PASSES = (32, 12, 6, 3, 2, 1, 1)
#: How far a cut may stray from balance, in loads of one rank, when each side is one rank.
_SLACK = 0.08
#: No further cut is made once only this share of the columns has changed sides.
_SETTLED = 1e-3


def cluster(comm: Communicator, examples: Columns, lengths: Array, ranks: int, seed: int) -> Array:
    """Collective. Each column's rank, from this process's rows and the columns' total lengths."""
    rng, width = np.random.default_rng(seed), len(lengths)
    # A round costs a rank its nonzeros, and the number of rounds follows the most columns on any.
    loads = lengths + max(1, lengths.sum() // max(1, np.count_nonzero(lengths))) * (lengths > 0)
    owners, spans = np.zeros(width, np.int32), np.zeros(ranks, np.int64)
    spans[0] = ranks  # the columns that rank r holds for now are to go to the spans[r] ranks from r on
    while spans.max() > 1:
        left = (spans + 1) // 2
        graph, scores = _Graph(comm, examples, owners, ranks), rng.random(width)
        for passes in _PASSES:
            before, scores = scores, _cut(graph.smoothed(scores, passes), loads, owners, left, spans - left)
            if np.count_nonzero(scores != before) <= _SETTLED * width:
                break
        del graph
        split = np.flatnonzero(spans > 1)
        owners += (left[owners] * (scores > 0) * (spans[owners] > 1)).astype(np.int32)
        spans[split + left[split]], spans[split] = (spans - left)[split], left[split]
    empty = np.flatnonzero(lengths == 0)
    owners[empty] = np.arange(len(empty)) % ranks
    return owners


def extra_touches(comm: Communicator, examples: Columns, owners: Array, ranks: int) -> float:
    """Collective. Σ_j (ω′_j - 1), which is what clustering lowers."""
    return comm.sum(_count_touches(examples.starts, examples.row_indices(), owners, ranks))[0]


class _Graph:
    """Two columns of one part are neighbours if they share a row. A short row binds them more tightly."""

    def __init__(self, comm: Communicator, examples: Columns, owners: Array, ranks: int) -> None:
        self._comm, self._owners, self._ranks = comm, owners, ranks
        starts, columns, lengths = examples.starts, examples.row_indices(), examples.lengths
        if owners.any():
            starts, columns, lengths = _by_part(starts, columns, owners, ranks)
        others = np.diff(starts) - 1
        #: Each row's entries in one part, and what binds any two of them.
        self._links = starts, columns, (others > 0) / (others * (lengths - 1.0)).clip(1)
        self._own, self._degrees = np.zeros(len(owners)), np.zeros(len(owners))
        _sum_bonds(*self._links, self._own, self._degrees)
        comm.all_reduce(to_tensor(self._degrees))

    def _spread(self, scores: Array) -> Array:
        """For each column, the sum of its neighbours' scores times their bonds."""
        pairs = np.column_stack([scores, -self._own * scores])
        _sum_neighbours(*self._links, pairs.reshape(-1))
        return self._comm.all_reduce(to_tensor(pairs[:, 1])).numpy()

    def smoothed(self, scores: Array, passes: int) -> Array:
        scores = _standardised(scores, self._degrees, self._owners, self._ranks)
        before = scores
        for done in range(passes):
            # Unclipped, all the variance would gather on a few columns that hang together loosely.
            scores, before = (scores + 0.8 * (scores - before) * (done > 3)).clip(-2, 2), scores
            # A column's own share keeps the scores from swinging to and fro.
            averages = self._spread(scores) / self._degrees.clip(1e-300) + scores / 2
            scores = _standardised(averages, self._degrees, self._owners, self._ranks)
        return scores


@kernel
def _standardised(scores: Array, degrees: Array, owners: Array, ranks: int) -> Array:
    """With mean 0 and variance 1 in each part. A column with no neighbour gets 0."""
    mass, mean, variance = np.full(ranks, 1e-300), np.zeros(ranks), np.zeros(ranks)
    for i in range(len(scores)):
        mass[owners[i]] += degrees[i]
        mean[owners[i]] += degrees[i] * scores[i]
    out = np.zeros(len(scores))
    for i in range(len(scores)):
        if degrees[i]:
            out[i] = scores[i] - mean[owners[i]] / mass[owners[i]]
            variance[owners[i]] += degrees[i] * out[i] * out[i]
    for part in range(ranks):
        variance[part] = np.sqrt(variance[part] / mass[part]) + 1e-300
    for i in range(len(scores)):
        out[i] /= variance[owners[i]]
    return out


def _cut(scores: Array, loads: Array, owners: Array, left: Array, right: Array) -> Array:
    """Each column's side, as -1 or 1. A part is cut where its scores change sign, if balance allows."""
    total, below, up_to = (
        np.bincount(owners, loads * chosen, len(left)) for chosen in (True, scores < 0, scores <= 0)
    )
    share = total / (left + right).clip(1)
    ideal, slack = share * left, share * np.minimum(_SLACK * np.sqrt(right), 0.4)
    cut, sides = ideal.clip(below, up_to).clip(ideal - slack, ideal + slack), np.sign(scores)
    # Only the columns of the sign that is cut into need sorting.
    sign = (cut > up_to).astype(np.int8) - (cut < below)
    cut -= np.choose(sign + 1, (np.zeros_like(below), below, up_to))
    doubtful, sides = np.flatnonzero(sides == sign[owners]), np.where(sides > sign[owners], 1.0, -1.0)
    theirs = np.choose(sign + 1, (below, up_to - below, total - up_to))
    cut += np.cumsum(theirs) - theirs
    order = doubtful[np.lexsort((scores[doubtful], owners[doubtful]))]
    sides[order] = np.where(np.cumsum(loads[order]) - loads[order] / 2 > cut[owners[order]], 1.0, -1.0)
    return sides


@kernel
def _by_part(starts: Array, columns: Array, owners: Array, ranks: int) -> tuple[Array, Array, Array]:
    """Cut each row into a piece for each part. Returns those of several entries, with their rows' lengths."""
    most = min(len(columns) // 2, (len(starts) - 1) * ranks)
    new_starts, lengths, kept = np.zeros(most + 1, np.int64), np.empty(most, np.int64), np.empty_like(columns)
    counts, fill, pieces = np.zeros(ranks, np.int64), np.empty(ranks, np.int64), 0
    for j in range(len(starts) - 1):
        row = columns[starts[j] : starts[j + 1]]
        for i in row:
            counts[np.uint32(owners[np.uint32(i)])] += 1
        for i in row:
            part = np.uint32(owners[np.uint32(i)])
            if counts[part] > 1:
                fill[part], lengths[pieces] = new_starts[pieces], len(row)
                new_starts[pieces + 1], pieces = new_starts[pieces] + counts[part], pieces + 1
            if counts[part] != 1:
                kept[np.uint64(fill[part])] = i
                fill[part] += 1
            counts[part] = 0
    return new_starts[: pieces + 1], kept, lengths[:pieces]


@kernel
def _sum_bonds(starts: Array, columns: Array, bonds: Array, own: Array, degrees: Array) -> None:
    for j in range(len(bonds)):
        for k in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            own[np.uint32(columns[k])] += bonds[j]
            degrees[np.uint32(columns[k])] += bonds[j] * (starts[j + 1] - starts[j] - 1)


@kernel
def _sum_neighbours(starts: Array, columns: Array, bonds: Array, pairs: Array) -> None:
    """A column's sum lies beside its score, and so is in cache by the time that it is written."""
    one = np.uint64(1)
    for j in range(len(bonds)):
        entries, total = range(np.uint64(starts[j]), np.uint64(starts[j + 1])), 0.0
        for k in entries:
            total += pairs[np.uint64(np.uint32(columns[k])) << one]
        total *= bonds[j]
        for k in entries:
            pairs[(np.uint64(np.uint32(columns[k])) << one) + one] += total


@kernel
def _count_touches(starts: Array, columns: Array, owners: Array, ranks: int) -> int:
    last_row, extra = np.full(ranks, -1), 0
    for j in range(len(starts) - 1):
        for k in range(starts[j], starts[j + 1]):
            extra += k > starts[j] and last_row[owners[columns[k]]] != j
            last_row[owners[columns[k]]] = j
    return extra
