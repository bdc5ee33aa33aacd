"""Applying a `Coding`: from numbers and levels straight to the matrix."""

import logging
import zlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
from scipy import sparse

from ..comm import Communicator
from ..util.arrays import Array, spans
from ..util.memory import require_memory
from .coding import JOINT, Coding, Factor
from .names import joined, shown
from .vocabulary import Part, factor_levels

_UNSEEN = -1


def hashed(factor: str, levels: Sequence[str], bits: int) -> Array:
    """The top bits of CRC-32("factor=level") after MurmurHash3's finaliser. Stored models depend on it."""
    start = zlib.crc32(f"{factor}=".encode(errors="surrogatepass"))
    h = np.array([zlib.crc32(level.encode(), start) for level in levels], np.uint32)
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        h = (h ^ h >> shift) * np.uint32(multiplier)
    return np.asarray((h ^ h >> 16) >> 32 - bits, np.int32)


class _Index:
    """The place of each level among a factor's columns."""

    def __init__(self, factor: Factor) -> None:
        self._places = dict.fromkeys(factor.rare or (), len(factor.levels))
        self._places.update(zip(factor.levels, range(len(factor.levels)), strict=True))
        self._other = len(factor.levels) if factor.rare is None else _UNSEEN
        self._by_value: dict[tuple[object, ...], int] | None = None

    def places(self, levels: list[str]) -> Array:
        find = self._places.get
        places = np.array([find(level, _UNSEEN) for level in levels], np.int32)
        for at in np.flatnonzero(places == _UNSEEN):
            places[at] = self._respelt(levels[at])
        return places

    def _respelt(self, level: str) -> int:
        """A code that another program has saved as a number, such as 1234 for 01234, is the same level."""
        value = _value(level)
        if all(isinstance(part, str) for part in value):
            return self._other
        if self._by_value is None:
            self._by_value = {}
            for known, place in self._places.items():
                key = _value(known)
                self._by_value[key] = place if self._by_value.get(key, place) == place else self._other
        return self._by_value.get(value, self._other)


def _value(level: str) -> tuple[object, ...]:
    parts: list[Any] = level.split(JOINT)
    for at, part in enumerate(parts):
        if part[-1:].isdigit() and not part[0].isalpha():
            with suppress(InvalidOperation):
                parts[at] = number if (number := Decimal(part)).is_finite() else part
    return tuple(parts)


class Encoder:
    """It counts the gaps that it has filled, and the levels that it did not know."""

    def __init__(self, coding: Coding) -> None:
        self.coding, self._starts = coding, coding.starts()
        self._indices = [_Index(factor) for factor in coding.factors]
        flagged = set(coding.gaps)
        self._flagged = [place for place, name in enumerate(coding.numbers) if name in flagged]
        self.filled, self.unseen = np.zeros(len(coding.numbers)), np.zeros(len(coding.factors))

    def matrix(self, numbers: Array, parts: Iterable[Part]) -> Any:
        """An array, or sorted CSR if there are levels. `numbers` is used up, and `parts` cover its rows."""
        coding, rows = self.coding, len(numbers)
        flags = np.isnan(numbers[:, self._flagged])
        for span in spans(rows if numbers.size else 0, size=1 + (1 << 18) // (numbers.shape[1] + 1)):
            if (gaps := np.isnan(numbers[span])).any():
                self.filled += gaps.sum(axis=0)
                np.copyto(numbers[span], np.array(coding.means), where=gaps)
        if not coding.factors:
            return np.hstack([numbers, flags]) if coding.gaps else numbers
        most = np.count_nonzero(numbers) + np.count_nonzero(flags) + rows * len(coding.factors)
        require_memory(12 * most, "the encoded table")
        indices, values = np.empty(most, np.int32), np.empty(most, numbers.dtype)
        starts, row = np.zeros(rows + 1, np.int32 if most < 2**31 else np.int64), 0
        for part in parts:
            columns = self._columns(part)
            for span in spans(columns.shape[1], size=1 + (1 << 16) // (self._starts[0] + len(columns))):
                own = slice(row + span.start, row + span.stop)
                _put(
                    np.hstack([numbers[own], flags[own]]),
                    columns[:, span].T,
                    indices,
                    values,
                    starts[own.start :],
                )
            row += columns.shape[1]
        matrix = sparse.csr_array((values[: starts[-1]], indices[: starts[-1]], starts), (rows, coding.width))
        if coding.hash_bits is not None:
            matrix.sum_duplicates()
        return matrix

    def _columns(self, part: Part) -> Array:
        """For each factor and row, the column that has the 1, or `_UNSEEN`."""
        bits, rows = self.coding.hash_bits, len(next(iter(part.values())).codes)
        columns = np.empty((len(self._indices), rows), np.int32)
        for place, factor in enumerate(self.coding.factors):
            codes, values = factor_levels(factor.inputs, part)
            levels = values.to_pylist()
            found = self._indices[place].places(levels) if bits is None else hashed(factor.name, levels, bits)
            np.where(found == _UNSEEN, found, found + self._starts[place]).take(codes, out=columns[place])
            self.unseen[place] += np.count_nonzero(columns[place] == _UNSEEN)
        return columns

    def report(self, comm: Communicator) -> None:
        """Collective. Say what was filled in, and what was not known."""
        filled, unseen = (comm.sum(*counts) if len(counts) else [] for counts in (self.filled, self.unseen))
        if comm.rank != 0:
            return
        note = logging.getLogger("hydra_torch").warning
        if any(filled):
            note(f"filled gaps with the column's training mean: {_cells(self.coding.numbers, filled)}")
        if any(unseen):
            names = [factor.name for factor in self.coding.factors]
            note(f"levels that were not seen in training are all zeros: {_cells(names, unseen)}")


def _put(measured: Array, columns: Array, indices: Array, values: Array, starts: Array) -> None:
    """Write some rows' entries from `starts[0]` on, and their ends after it."""
    (rows, first), at = measured.shape, int(starts[0])
    if not first and columns.min() > _UNSEEN:
        indices[at : at + columns.size].reshape(columns.shape)[:] = columns
        values[at : at + columns.size] = 1
        starts[1 : rows + 1] = at + columns.shape[1] * np.arange(1, rows + 1)
        return
    kept = np.hstack([measured != 0, columns != _UNSEEN])
    starts[1 : rows + 1] = at + np.cumsum(kept.sum(axis=1))
    own = slice(at, starts[rows])
    indices[own] = np.hstack([np.broadcast_to(np.arange(first, dtype=np.int32), measured.shape), columns])[
        kept
    ]
    values[own] = np.hstack([measured, np.ones(columns.shape, values.dtype)])[kept]


def _cells(names: Sequence[str], counts: Sequence[float]) -> str:
    found = [(name, int(count)) for name, count in zip(names, counts, strict=True) if count]
    return joined([f"{shown(name)} ({count:,} row{'s' * (count > 1)})" for name, count in found], 5)
