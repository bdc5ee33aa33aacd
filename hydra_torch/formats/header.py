"""Choosing a table's feature and target columns by name."""

import difflib
import logging
import os
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ..errors import InputError
from ..tables.schema import Schema
from .files import shown
from .limits import MAX_TABLE_COLUMNS
from .options import Like, ReadOptions


def tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).split())


def folded(name: str) -> str:
    return tidy(name).casefold()


def listed(names: Sequence[str], limit: int = 8) -> str:
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(map(shown, names[:limit])) + more


class Names:
    """The column names of one file. An exact match wins over one in another letter case."""

    def __init__(self, file: str, names: Iterable[str]) -> None:
        self.file, self.names = file, [tidy(name) for name in names]
        if len(self.names) > MAX_TABLE_COLUMNS:
            raise InputError(f"{file} has more than {MAX_TABLE_COLUMNS:,} columns, the limit for a table")
        self.places = defaultdict[str, list[int]](list)
        for place, name in enumerate(self.names):
            if name:
                self.places[name.casefold()].append(place)

    def matches(self, name: str) -> list[int]:
        similar = self.places.get(folded(name), [])
        return [place for place in similar if self.names[place] == tidy(name)] or similar

    def find(self, name: str, why: str) -> int:
        places = self.matches(name)
        if len(places) > 1:
            raise InputError(
                f"{self.file}: columns {places[0] + 1} and {places[1] + 1} are both named {shown(name)}. "
                "Rename one"
            )
        if not places:
            close = difflib.get_close_matches(tidy(name)[:100], self.names[:1000], 1)
            hint = f"Did you mean {shown(close[0])}?" if close else f"Its columns are {listed(self.names)}"
            raise InputError(f"{self.file} has no column {shown(name)}, {why}. {hint}")
        return places[0]

    def find_all(self, names: Sequence[str], why: str) -> list[int]:
        places = [self.find(name, why) for name in names]
        if len(set(places)) < len(places):
            raise InputError(f"{self.file} lacks a column whose name differs from another only in case")
        return places


@dataclass(frozen=True)
class ChosenColumns:
    """The columns to read. They are chosen from the first file, and found by name in the others."""

    features: tuple[str, ...]
    target: str | None
    #: The number of named columns in the first file, or None if other files may have more.
    count: int | None
    note: str | None

    def schema(self) -> Schema:
        return Schema(names=self.features, target=self.target)

    def places(self, names: Names) -> list[int]:
        """The positions of the features, and then of the target."""
        count = sum(map(bool, names.names))
        if self.count is not None and count > self.count:
            raise InputError(f"{names.file} has {count} columns, but the first file has {self.count}")
        wanted = self.features if self.target is None else (*self.features, self.target)
        return names.find_all(wanted, "which the first file has")

    def announce(self, rank: int) -> None:
        if self.note and rank == 0:
            logging.getLogger("hydra_torch").warning(self.note)


def choose_columns(
    names: Names, options: ReadOptions, like: Like | None, skip: Iterable[int] = ()
) -> ChosenColumns:
    """Without a model's names, the features are all named columns but the target, `drop` and `skip`."""
    target = _target(names, options, like)
    left_out = {target, *skip, *(place for place, name in enumerate(names.names) if not name)}
    for item in options.drop:
        for name in [item] if names.matches(item) else item.split(","):
            if not names.matches(name) and (like is None or like.origin.names is None):
                names.find(name, "which --drop names")
            left_out.update(names.matches(name))
    rest = [place for place in range(len(names.names)) if place not in left_out]
    target_name = None if target is None else names.names[target]

    if like is not None and like.origin.names is not None:
        used = set(names.find_all(like.origin.names, "which the model needs"))
        if target in used:
            raise InputError(f"{shown(options.target or '')} is a feature of the model, not its target")
        unseen = [names.names[place] for place in rest if place not in used]
        note = f"{names.file}: ignoring columns that the model does not have: {listed(unseen)}"
        return ChosenColumns(like.origin.names, target_name, None, note if unseen else None)

    features = tuple(names.names[place] for place in rest)
    if not features:
        raise InputError(
            f"{names.file} has no feature columns. Found {listed(names.names)}; if that is a whole row, "
            "give its --separator"
        )
    if like is not None and len(features) != like.width:
        raise InputError(
            f"{names.file} has {len(features)} feature columns, but the model has {like.width}, and no "
            "names to match them by. Name the others with --target and --drop"
        )
    return ChosenColumns(features, target_name, sum(map(bool, names.names)), None)


def _target(names: Names, options: ReadOptions, like: Like | None) -> int | None:
    if options.target is not None:
        if not names.matches(options.target) and os.path.exists(options.target):
            return None
        return names.find(options.target, "which --target names, and there is no such file either")
    remembered = None if like is None else like.origin.target
    if like is None or remembered is None or not names.matches(remembered):
        return None
    place = names.find(remembered, "")
    taken = names.names[place] != remembered and names.names[place] in (like.origin.names or ())
    return None if taken else place
