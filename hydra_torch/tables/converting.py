"""From a block of Arrow columns to its numbers, its text and its targets."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..util.arrays import Array
from .cells import BadCell, written
from .kinds import Tally, not_gaps
from .levels import Levels, labels
from .names import shown
from .notation import Notation
from .request import Request


@dataclass(frozen=True)
class Manner:
    """What a table's reader has found out about it."""

    notation: Notation = field(default_factory=Notation)
    dtype: Any = np.float64
    #: The column for each of "target", "weights", "offset" and "exposure" that the table has. Further
    #: targets are "target 2" and so on.
    roles: Mapping[str, str] = field(default_factory=dict)
    text_target: bool = False
    #: Whether rows without a target are left out. Otherwise they get NaN, or "" among labels.
    labelled_only: bool = True

    def no_vectors(self) -> dict[str, Array]:
        """`Cells.vectors` for no rows."""
        vectors = {_VECTORS[role]: np.empty(0) for role in self.roles if not is_target(role)}
        if count := sum(map(is_target, self.roles)):
            vectors["y"] = np.empty(0 if count == 1 else (0, count), str if self.text_target else float)
        return vectors


#: The rows and columns of a first look for text.
_GLANCE = 64
_VECTORS = {"weights": "weights", "offset": "offset", "exposure": "offset"}


def is_target(role: str) -> bool:
    return role.startswith("target")


@dataclass(frozen=True)
class Cells:
    """Consecutive rows."""

    #: With NaN in the gaps.
    numbers: Array
    #: The columns that are needed as levels, as they are written.
    texts: dict[str, Levels]
    #: Of "y", "weights" and "offset", those that the table has.
    vectors: dict[str, Array]

    @property
    def nbytes(self) -> int:
        """About what the matrix will take."""
        return int(self.numbers.nbytes + 12 * len(self.texts) * len(self.numbers))


class Converter:
    """Converts the blocks of one pass over a table, and tallies the cells that are not numbers.

    Args:
        text: the features to read as text. With `guess`, the first block adds those that look so.
        strict: the features in which a cell that is neither a number nor missing is an error.
        gaps: whether they may have missing cells.
    """

    def __init__(
        self,
        request: Request,
        manner: Manner,
        text: Collection[str],
        *,
        guess: bool = False,
        strict: Collection[str] = (),
        gaps: bool = True,
    ) -> None:
        self.request, self.manner, self._guess, self._strict, self._gaps = (
            request,
            manner,
            guess,
            strict,
            gaps,
        )
        self._read_as_text(set(text))
        self.faults = defaultdict[str, Tally](Tally)
        self.rows = self.unlabelled = 0

    def _read_as_text(self, text: set[str]) -> None:
        self.text, self.numbers = text, [name for name in self.request.features if name not in text]
        self._as_levels = text.union(*self.request.crosses)
        #: The cells in each of `numbers` that hold none.
        self.lacking = np.zeros(len(self.numbers), np.int64)

    def only_numbers(self) -> set[str]:
        """The columns whose text is of no use, if a reader can make numbers of all their cells."""
        roles = {
            name
            for role, name in self.manner.roles.items()
            if role != "target" or not self.manner.text_target
        }
        return (
            set()
            if self._guess
            else {*self.numbers, *roles} - self._as_levels - set(self.manner.notation.units)
        )

    def __call__(self, inputs: Sequence[Any], by_role: Mapping[str, Any]) -> Cells:
        """`inputs` are the arrays of the request's inputs."""
        arrays, count = dict(zip(self.request.inputs, inputs, strict=True)), len(inputs[0])
        vectors, rows = dict[str, Array](), np.arange(count)
        if "target" in by_role:
            roles = filter(is_target, by_role)
            each = [targets(by_role[role], self.manner.roles[role], self.manner) for role in roles]
            y = vectors["y"] = each[0] if len(each) == 1 else np.column_stack(each)
            known = y != "" if self.manner.text_target else ~np.isnan(each).any(axis=0)
            if self.manner.labelled_only and not known.all():
                rows, vectors["y"] = rows[known], y[known]
        for role, array in by_role.items():
            if not is_target(role):
                column = self.manner.roles[role]
                vectors[_VECTORS[role]] = row_values(role, array, column, self.manner.notation, rows)
        if self._guess and len(rows) > _GLANCE:  # trying all of a text column as numbers is slow
            self._guess_text(arrays, rows[:_GLANCE], self.numbers[:_GLANCE])
        numbers = self._numbers(arrays, rows, count)
        self.rows, self.unlabelled = self.rows + len(rows), self.unlabelled + count - len(rows)
        return Cells(
            numbers, {name: Levels.of(arrays[name]).picked(rows) for name in self._as_levels}, vectors
        )

    def _guess_text(self, arrays: dict[str, Any], rows: Array, names: Iterable[str]) -> bool:
        """Read as text from now on those columns that look so in some rows. False if none does."""
        notation, text = self.manner.notation, set()
        for name in set(names) - self.request.numeric:
            cells = arrays[name].take(rows)
            if np.isnan(notation.numbers(cells, name)).any() and Tally.of(Levels.of(cells), notation).is_text:
                text.add(name)
        self._read_as_text(self.text | text)
        return bool(text)

    def _numbers(self, arrays: dict[str, Any], rows: Array, count: int) -> Array:
        """Those in some of the `count` rows."""
        notation = self.manner.notation
        values = notation.table({name: arrays[name] for name in self.numbers}, count)
        values = values if len(rows) == count else values.take(rows, axis=1)
        lacking = ~np.isfinite(values)
        odd = {
            self.numbers[line]: rows[lacking[line]]
            for line in np.flatnonzero(lacking.any(axis=1))
            if self.numbers[line] not in self.request.numeric
        }
        if self._gaps:
            odd = {name: found for name in odd if len(found := not_gaps(arrays[name], odd[name]))}
        if self._guess and len(rows):
            self._guess = False
            if self._guess_text(arrays, rows, odd):
                return self._numbers(arrays, rows, count)
        if refused := [name for name in odd if name in self._strict]:
            name = min(refused, key=lambda name: odd[name][0])
            raise notation.fault(arrays[name], odd[name][0], name, True, self.request.for_frame)
        for name, found in odd.items():
            self.faults[name] += Tally.of(Levels.of(arrays[name].take(found)), notation)
        numbers = np.array(values.T, self.manner.dtype, order="C")
        if lacking.any():
            self.lacking += lacking.sum(axis=1)
            numbers[lacking.T] = np.nan
        return numbers


def targets(array: Any, column: str, manner: Manner) -> Array:
    """With NaN or "" for those that are missing."""
    if manner.text_target:
        return labels(array, column)
    y = manner.notation.numbers(array, column)
    if len(lacking := np.flatnonzero(~np.isfinite(y))) and len(bad := not_gaps(array, lacking)):
        raise manner.notation.fault(array, bad[0], column, is_feature=False)
    return y


def row_values(
    role: str, array: Any, column: str, notation: Notation, rows: Array | slice = slice(None)
) -> Array:
    """The weights or offsets of some rows. An exposure gives its logarithm."""
    values = notation.numbers(array, column)
    allowed, needed = {
        "weights": (values >= 0, "a weight must be a number of at least 0"),
        "offset": (True, "an offset must be a finite number"),
        "exposure": (values > 0, "an exposure must be a number above 0"),
    }[role]
    if len(bad := np.arange(len(values))[rows][~(np.isfinite(values) & allowed)[rows]]):
        found = shown(cell) if (cell := written(array, bad[0])) else "missing"
        raise BadCell(bad[0], column, f"{needed}, not {found}. Correct or remove the row")
    return np.log(values[rows]) if role == "exposure" else values[rows]
