"""Counting levels, and agreeing on one vocabulary whatever rows each rank has."""

import json
import zlib
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from itertools import chain
from typing import NoReturn

import numpy as np

from ..comm import Communicator
from ..errors import InputError
from ..util.arrays import Array
from ..util.memory import require_memory
from .coding import MISSING, Factor
from .levels import Levels
from .names import shown
from .request import Request

#: A model lists its levels in a safetensors header, which may have 100 MB.
MAX_LEVELS, MAX_LEVEL_BYTES = 2_000_000, 90_000_000
_BYTES_TO_COUNT_A_LEVEL = 150
#: A column is taken for an identifier from this many rows on, if this share of them differ.
_LEAST_ROWS, _NEARLY_ALL = 20, 0.9

Part = Mapping[str, Levels]
Counts = dict[str, int]


def factor_levels(inputs: Sequence[str], part: Part) -> Levels:
    return reduce(Levels.crossed, (part[name] for name in inputs))


class Vocabulary:
    """The levels of a request's text columns and crosses, in the rows that are added."""

    def __init__(self, request: Request, text: set[str]) -> None:
        self.request = request
        self.singles = [name for name in request.features if name in text]
        self.inputs = [*((name,) for name in self.singles), *request.crosses]
        self._counts = [Counts() for _ in self.inputs]
        #: For each text column, its cells that are not missing, and how many of them differ.
        self._filled, self._different = np.zeros((2, len(self.singles)))

    def add(self, part: Part, rows: Array | None = None) -> None:
        for place, name in enumerate(self.singles):
            counts = part[name].counts(rows)
            if (missing := part[name].values.index(MISSING).as_py()) >= 0:
                counts[missing] = 0
            self._filled[place] += counts.sum()
            self._different[place] += np.count_nonzero(counts)
        if self.request.hash_bits is not None:
            return
        for inputs, seen in zip(self.inputs, self._counts, strict=True):
            levels = factor_levels(inputs, part)
            counts = levels.counts(rows)
            used = np.flatnonzero(counts)
            _count(seen, zip(levels.values.take(used).to_pylist(), counts[used].tolist(), strict=True))
        sizes = list(map(len, self._counts))
        if self.request.min_count == 1 and sum(sizes) > MAX_LEVELS:
            self._refuse(sizes, f"{MAX_LEVELS:,} levels")
        try:
            require_memory(_BYTES_TO_COUNT_A_LEVEL * sum(sizes), "counting the table's levels")
        except InputError as error:
            raise InputError(f"{error}. Hash them with {self.request.option('hash_bits')}") from None

    def _refuse(self, sizes: Sequence[float], limit: str) -> NoReturn:
        largest, option = self.inputs[int(np.argmax(sizes))], self.request.option
        drop = (
            f"leave it out with {option('drop', largest[0])}"
            if len(largest) == 1
            else "do without that cross"
        )
        raise InputError(
            f"the table's categories exceed the limit of {limit}, and most are those of "
            f"{shown(':'.join(largest))}. Hash the levels with {option('hash_bits')} (22 is a good start), "
            f"merge the rare ones with a higher {option('min_count')}, or {drop}"
        )

    def agreed(self, comm: Communicator) -> tuple[tuple[Factor, ...], list[str]]:
        """Collective. The factors, and the columns that look like identifiers."""
        if not self.inputs:
            return (), []
        filled, different = (np.array(comm.sum(*values)) for values in (self._filled, self._different))
        if self.request.hash_bits is None:
            owned = self._owned(comm)
            different = np.array(comm.sum(*(len(seen) - (MISSING in seen) for seen in owned)))
            factors = self._factors(comm, owned)
        else:
            factors = tuple(map(Factor, self.inputs))
        return factors, [
            name
            for place, name in enumerate(self.singles)
            if filled[place] >= _LEAST_ROWS and different[place] >= _NEARLY_ALL * filled[place]
        ]

    def _owned(self, comm: Communicator) -> list[Counts]:
        """Each level's whole count goes to one rank, so that none has to hold all the rare ones."""
        if comm.size == 1:
            return self._counts
        outgoing = [[Counts() for _ in self.inputs] for _ in range(comm.size)]
        for place, seen in enumerate(self._counts):
            for level, count in seen.items():
                outgoing[zlib.crc32(level.encode()) % comm.size][place][level] = count
            seen.clear()
        for told in comm.all_to_all([np.frombuffer(json.dumps(own).encode(), np.uint8) for own in outgoing]):
            for seen, more in zip(self._counts, json.loads(told.tobytes()), strict=True):
                _count(seen, more.items())
        return self._counts

    def _factors(self, comm: Communicator, owned: list[Counts]) -> tuple[Factor, ...]:
        least = self.request.min_count
        kept = [[level for level, count in seen.items() if count >= least] for seen in owned]
        rare = [[level for level, count in seen.items() if count < least] for seen in owned]
        sizes, rare_sizes = (comm.sum(*map(len, levels)) for levels in (kept, rare))
        if sum(sizes) > MAX_LEVELS:
            self._refuse(sizes, f"{MAX_LEVELS:,} levels")
        lengths = comm.sum(*map(_stored_bytes, kept))
        if sum(lengths) > MAX_LEVEL_BYTES:
            self._refuse(lengths, f"{MAX_LEVEL_BYTES // 10**6} MB of text")

        def whole(levels: list[list[str]]) -> list[tuple[str, ...]]:
            told = comm.gather_json(levels)
            return [tuple(sorted(chain(*(own[i] for own in told)))) for i in range(len(levels))]

        fits = (
            sum(sizes) + sum(rare_sizes) <= MAX_LEVELS
            and sum(lengths) + comm.sum(sum(map(_stored_bytes, rare)))[0] <= MAX_LEVEL_BYTES
        )
        shared = whole(rare) if fits else [None if size else () for size in rare_sizes]
        return tuple(map(Factor, self.inputs, whole(kept), shared))


def _count(seen: Counts, more: Iterable[tuple[str, int]]) -> None:
    before = seen.get
    seen.update({level: before(level, 0) + count for level, count in more} if seen else more)


def _stored_bytes(levels: list[str]) -> int:
    """As JSON within JSON."""
    return len(json.dumps(json.dumps(levels))) - 2 if levels else 0
