"""Telling a column of numbers from one of text, by counts that add up over blocks and ranks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..util.arrays import Array
from .cells import as_text, matching, trimmed
from .levels import Levels
from .notation import Notation
from .spelling import NO_NUMBER, NUMERAL

#: Words in up to this share of the cells, or in this many, are slips in a column of numbers.
_FEW_SHARE, _FEW_CELLS = 0.1, 3
#: So are up to this many different words, such as "unknown", among more than this many different numbers.
_FEW_WORDS, _FEW_NUMBERS = 10, 20


@dataclass(frozen=True)
class Tally:
    """A column's cells that are not missing."""

    numbers: int = 0
    #: Those that are meant as numbers but cannot be read as such, like 5% and inf.
    numerals: int = 0
    words: int = 0
    #: Enough different ones to tell few from many.
    some_numbers: tuple[str, ...] = ()
    some_words: tuple[str, ...] = ()

    @classmethod
    def of(cls, column: Levels, notation: Notation) -> "Tally":
        cells, counts = trimmed(as_text(column.values)), column.counts()
        word = ~matching(cells, f"{NUMERAL}|{NO_NUMBER}|true|false")  # one look settles most text
        number, numeral, rest = np.zeros_like(word), np.zeros_like(word), np.flatnonzero(~word)
        number[rest] = np.isfinite(notation.numbers(column.values.take(rest)))
        numeral[rest] = ~number[rest] & matching(cells.take(rest), NUMERAL)

        def some(chosen: Array, few: int) -> tuple[str, ...]:
            first = np.flatnonzero(chosen & (counts > 0))[: 64 * few]
            return tuple(cells.take(first).unique()[: few + 1].to_pylist())

        numbers, numerals, words = (int(counts[chosen].sum()) for chosen in (number, numeral, word))
        return cls(numbers, numerals, words, some(number | numeral, _FEW_NUMBERS), some(word, _FEW_WORDS))

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.numbers + other.numbers,
            self.numerals + other.numerals,
            self.words + other.words,
            tuple({*self.some_numbers, *other.some_numbers})[: _FEW_NUMBERS + 1],
            tuple({*self.some_words, *other.some_words})[: _FEW_WORDS + 1],
        )

    @property
    def may_be_text(self) -> bool:
        """From the counts alone, which is all that is known of a column that was read as numbers."""
        meant = self.numbers + self.numerals
        few = self.words <= _FEW_SHARE * (meant + self.words) or self.words <= min(_FEW_CELLS, meant - 1)
        return not few

    @property
    def is_text(self) -> bool:
        return self.may_be_text and (
            len(self.some_words) > _FEW_WORDS or len(self.some_numbers) <= _FEW_NUMBERS
        )


def not_gaps(array: Any, rows: Array) -> Array:
    """Those of some rows whose cells do not stand for a missing number."""
    if (cells := array.take(rows)).null_count == len(rows):
        return rows[:0]
    codes, values = Levels.joined([Levels.of(cells)])
    return np.asarray(rows[~matching(trimmed(as_text(values)), NO_NUMBER)[codes]])
