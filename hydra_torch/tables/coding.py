"""The encoding that was learnt from a table: its means and levels, and the columns that they become."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, overload

from .encoding import MOST_HASH_BITS

#: Joins the levels of a cross. No level holds it.
JOINT = "\x1f"
#: The level of a missing cell.
MISSING = ""


@dataclass(frozen=True)
class Factor:
    """One categorical column, or a cross of several."""

    inputs: tuple[str, ...]
    #: Those with a column of their own, ascending. Hashed factors have none.
    levels: tuple[str, ...] = field(default=(), repr=False)
    #: Those that share a last column. None stands for all others, where they were too many to keep.
    rare: tuple[str, ...] | None = field(default=(), repr=False)

    @property
    def name(self) -> str:
        return ":".join(self.inputs)

    @property
    def width(self) -> int:
        return len(self.levels) + (self.rare != ())

    def column_name(self, place: int) -> str:
        if place == len(self.levels):
            return f"{self.name}=(rare)"
        return f"{self.name}={':'.join(part or 'missing' for part in self.levels[place].split(JOINT))}"


@dataclass(frozen=True)
class Coding:
    """The matrix has a column for each of `numbers`, then for each of `gaps`, then for each level."""

    #: The table's columns that are read, in order.
    inputs: tuple[str, ...]
    numbers: tuple[str, ...]
    #: What fills a gap in each of `numbers`. Without them, a gap is an error.
    means: tuple[float, ...] | None
    #: Those of `numbers` that had gaps in training.
    gaps: tuple[str, ...] = ()
    #: Those of `numbers` in which any cell that is no number is a gap.
    lenient: tuple[str, ...] = ()
    factors: tuple[Factor, ...] = ()
    hash_bits: int | None = None

    def starts(self) -> list[int]:
        """The first column of each factor, and the end of the last. Hashed ones all start together."""
        first = len(self.numbers) + len(self.gaps)
        return list(accumulate((factor.width for factor in self.factors), initial=first))

    @property
    def width(self) -> int:
        return self.starts()[-1] + (0 if self.hash_bits is None else 1 << self.hash_bits)

    def facts(self) -> dict[str, Any]:
        return vars(self) | {"factors": [vars(factor) for factor in self.factors]}


class ColumnNames(Sequence[str]):
    """The names of a coding's columns. Each is made when it is asked for, since there may be millions."""

    def __init__(self, coding: Coding) -> None:
        self._coding, self._starts, self._width = coding, coding.starts(), coding.width

    def __len__(self) -> int:
        return self._width

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        picked = range(self._width)[index]
        return list(map(self._name, picked)) if isinstance(picked, range) else self._name(picked)

    def __iter__(self) -> Iterator[str]:
        return map(self._name, range(self._width))

    def _name(self, column: int) -> str:
        coding, starts = self._coding, self._starts
        if column < len(coding.numbers):
            return coding.numbers[column]
        if column < starts[0]:
            return f"{coding.gaps[column - len(coding.numbers)]}=missing"
        if coding.hash_bits is not None:
            return f"hash={column - starts[0]}"
        factor = bisect_right(starts, column) - 1
        return coding.factors[factor].column_name(column - starts[factor])

    def __eq__(self, other: object) -> bool:
        if isinstance(other, str) or not isinstance(other, Sequence):
            return NotImplemented
        return len(self) == len(other) and all(a == b for a, b in zip(self, other, strict=True))

    def __repr__(self) -> str:
        more = f" and {self._width - 20:,} more" * (self._width > 20)
        return f"{self[:20]}{more}"


def texts(stored: Any) -> tuple[str, ...]:
    """A JSON list of distinct strings."""
    if (
        not isinstance(stored, list | tuple)
        or set(map(type, stored)) - {str}
        or len(set(stored)) < len(stored)
    ):
        raise ValueError("a list of names or levels is wrong")
    return tuple(stored)


def stored_means(stored: Any, count: int) -> tuple[float, ...]:
    means = tuple(map(float, stored))
    if len(means) != count or not all(map(math.isfinite, means)):
        raise ValueError("its columns' means are wrong")
    return means


def stored_coding(facts: Any, width: int) -> Coding:
    """The inverse of `Coding.facts`. Raises ValueError, KeyError or TypeError if they are none."""
    inputs, numbers, gaps, lenient = (texts(facts[key]) for key in ("inputs", "numbers", "gaps", "lenient"))
    factors = tuple(
        Factor(
            texts(one["inputs"]), texts(one["levels"]), None if one["rare"] is None else texts(one["rare"])
        )
        for one in facts["factors"]
    )
    bits = facts["hash_bits"]
    coding = Coding(inputs, numbers, stored_means(facts["means"], len(numbers)), gaps, lenient, factors, bits)
    if not (
        (bits is None or (type(bits) is int and 0 < bits <= MOST_HASH_BITS))
        and {*gaps, *lenient} <= set(numbers)
        and {*numbers, *(name for factor in factors for name in factor.inputs)} == set(inputs)
        and all(factor.inputs and not (bits and factor.width) for factor in factors)
        and coding.width == width
    ):
        raise ValueError("its encoding does not fit its columns")
    return coding
