"""Applying a `Coding`: from numbers and levels straight to the matrix."""

import logging
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from itertools import repeat
from typing import Any

import numpy as np
from scipy import sparse

from ..comm import Communicator
from ..util.arrays import Array, spans
from ..util.memory import require_memory
from .coding import JOINT, Coding, Factor
from .names import joined, shown
from .row_kernel import put_rows
from .vocabulary import Part, factor_levels

_UNSEEN = -1
_CELLS_AT_ONCE = 1 << 17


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
        places = np.fromiter(map(self._places.get, levels, repeat(_UNSEEN)), np.int32, len(levels))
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
        most = int(np.count_nonzero(numbers) + np.count_nonzero(flags)) + rows * len(coding.factors)
        require_memory(12 * most, "the encoded table")
        indices, values = np.empty(most, np.int32), np.empty(most, numbers.dtype)
        starts, row = np.zeros(rows + 1, np.int64), 0
        for part in parts:
            for columns in self._columns(part):
                own = slice(row, row := row + columns.shape[1])
                measured = np.hstack([numbers[own], flags[own]])
                put_rows(measured, columns, indices, values, starts[1:][own], starts[own.start])
        starts = starts.astype(np.int32 if most < 2**31 else np.int64, copy=False)
        matrix = sparse.csr_array((values[: starts[-1]], indices[: starts[-1]], starts), (rows, coding.width))
        if coding.hash_bits is not None:
            matrix.sum_duplicates()
        return matrix

    def _columns(self, part: Part) -> Iterator[Array]:
        """For each factor and row, the column that has the 1, or `_UNSEEN`. A few rows at a time."""
        bits, factors = self.coding.hash_bits, []
        for place, factor in enumerate(self.coding.factors):
            own = factor_levels(factor.inputs, part)
            levels = own.values.to_pylist()
            found = self._indices[place].places(levels) if bits is None else hashed(factor.name, levels, bits)
            if (unseen := found == _UNSEEN).any():
                self.unseen[place] += own.counts()[unseen].sum()
            factors.append((own.codes, np.where(unseen, found, found + self._starts[place])))
        size = max(256, _CELLS_AT_ONCE // (self._starts[0] + len(factors)))
        for span in spans(len(own.codes), size=size):
            yield np.array([columns.take(codes[span]) for codes, columns in factors], np.int32)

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


def _cells(names: Sequence[str], counts: Sequence[float]) -> str:
    found = [(name, int(count)) for name, count in zip(names, counts, strict=True) if count]
    return joined([f"{shown(name)} ({count:,} row{'s' * (count > 1)})" for name, count in found], 5)
