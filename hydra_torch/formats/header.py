"""Choosing a table's feature and target columns by name."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace

from ..errors import InputError
from ..tables.converting import is_target
from ..tables.names import Names, listed, shown, tidy
from ..tables.request import Request, resolved
from ..tables.schema import Schema
from .files import exists
from .limits import MAX_TABLE_COLUMNS
from .options import Like, ReadOptions


def names_in(file: str, header: list[str]) -> Names:
    if len(header) > MAX_TABLE_COLUMNS:
        raise InputError(f"{file} has more than {MAX_TABLE_COLUMNS:,} columns, the limit for a table")
    return Names(file, map(tidy, header))


@dataclass(frozen=True)
class ChosenColumns:
    """The columns to read. They are chosen from the first file, and found by name in the others."""

    request: Request
    #: As in `Manner`.
    roles: dict[str, str]
    #: The number of named columns in the first file, or None if other files may have more.
    count: int | None
    note: str | None = None

    @property
    def wanted(self) -> tuple[str, ...]:
        """The inputs, and then the roles, which may repeat one."""
        return (*self.request.inputs, *self.roles.values())

    def places(self, names: Names) -> list[int]:
        """The positions of `wanted`."""
        count, why = sum(map(bool, names.names)), "which the first file has"
        if self.count is not None and count > self.count:
            raise InputError(f"{names.file} has {count} columns, but the first file has {self.count}")
        wanted = list(dict.fromkeys(self.wanted))
        place = dict(zip(wanted, names.find_all(wanted, why), strict=True))
        return [place[name] for name in self.wanted]

    def without_target(self) -> "ChosenColumns":
        return replace(self, roles={role: name for role, name in self.roles.items() if not is_target(role)})

    def announce(self, rank: int) -> None:
        if self.note and rank == 0:
            logging.getLogger("hydra_torch").warning(self.note)


def choose_columns(
    names: Names, options: ReadOptions, like: Like | None, skip: Iterable[int] = ()
) -> ChosenColumns:
    """Without a model's names, the features are the named columns with no role, less `drop` and `skip`."""
    known = Schema() if like is None else like.origin
    places = _roles(names, options, known)
    left_out = {*places.values(), *skip, *(place for place, name in enumerate(names.names) if not name)}
    roles = {role: names.names[place] for role, place in places.items()}
    if like is not None and options.features_only:
        roles = {role: name for role, name in roles.items() if is_target(role)}

    if known.names is not None:
        used = set(names.find_all(known.names, "which the model needs"))
        if any(is_target(role) and place in used for role, place in places.items()):
            raise InputError(f"{shown(options.target or '')} is a feature of the model, not its target")
        left_out.update(used, *map(names.matches, names.spelt_out(options.drop)))
        unseen = [name for place, name in enumerate(names.names) if place not in left_out]
        note = f"{names.file}: ignoring columns that the model does not have: {listed(unseen)}"
        lenient = {place for name in names.spelt_out(options.numeric) for place in names.matches(name)}
        numeric = frozenset(name for name in known.names if lenient.intersection(names.matches(name)))
        return ChosenColumns(
            Request(known.names, known.names, numeric=numeric), roles, None, note if unseen else None
        )

    request = resolved(names, options.wishes, places.get("target"), left_out)
    if not request.inputs:
        raise InputError(
            f"{names.file} has no feature columns. Found {listed(names.names)}; if that is a whole row, "
            "give its --separator"
        )
    needed = None if like is None else like.width if known.coding is None else len(known.coding.inputs)
    if needed not in (None, len(request.inputs)):
        raise InputError(
            f"{names.file} has {len(request.inputs)} feature columns, but the model has {needed}, and no "
            "names to match them by. Name the others with --target and --drop"
        )
    return ChosenColumns(request, roles, sum(map(bool, names.names)))


def _roles(names: Names, options: ReadOptions, known: Schema) -> dict[str, int]:
    """The options' columns, or else those that the model remembers."""
    targets = _targets(names, options, known)
    places = {"target" + f" {n + 1}" * (n > 0): place for n, place in enumerate(targets)}
    for role in ("weights", "offset", "exposure"):
        stated, remembered = getattr(options, role), getattr(known, role)
        if stated is not None:
            places[role] = names.find(stated, f"which --{role} names")
            if places[role] in targets:
                raise InputError(f"{shown(stated)} is the target, so --{role} cannot name it")
        elif remembered is not None and (role == "weights" or not (options.offset or options.exposure)):
            needed = role != "weights" and not options.features_only
            if needed or names.matches(remembered):
                places[role] = names.find(remembered, f"which the model needs as its {role}")
    return places


def _targets(names: Names, options: ReadOptions, known: Schema) -> list[int]:
    if options.target is not None:
        if not names.matches(options.target) and exists(options.target):
            return []
        why = "which --target names, and there is no such file either"
        places = [names.find(name, why) for name in names.spelt_out([options.target])]
        if len(set(places)) < len(places):
            raise InputError(f"--target {shown(options.target)} names a column twice")
        return places
    if not all(map(names.matches, known.targets)):
        return []
    places = [names.find(name, "") for name in known.targets]
    found = {names.names[place] for place in places}.difference(known.targets)
    return places if found.isdisjoint(known.names or ()) else []
