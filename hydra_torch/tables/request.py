"""An `Encoding`, checked against the columns that a table really has."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

from ..errors import InputError
from .encoding import Encoding
from .names import Names, shown


def option(name: str, value: str | None = None, for_frame: bool = False) -> str:
    """How the user would give an option of `Encoding`."""
    if for_frame:
        return f"Encoding({name}={'...' if value is None else shown(value)})"
    return f"--{name.replace('_', '-')}" + ("" if value is None else f" {shown(value)}")


@dataclass(frozen=True)
class Request:
    #: The columns to read, in the table's order: the features, and those that only a cross uses.
    inputs: tuple[str, ...]
    features: tuple[str, ...]
    categorical: frozenset[str] = frozenset()
    numeric: frozenset[str] = frozenset()
    crosses: tuple[tuple[str, ...], ...] = ()
    hash_bits: int | None = None
    min_count: int = 1
    for_frame: bool = False

    def option(self, name: str, value: str | None = None) -> str:
        return option(name, value, self.for_frame)


def resolved(
    names: Names,
    wishes: Encoding,
    target: int | None = None,
    skip: Collection[int] = (),
    for_frame: bool = False,
) -> Request:
    """The features are all columns but the target, those to `skip` and those that are dropped."""

    def used(name: str, by: str) -> str:
        place = names.find(name, f"which {option(by, None, for_frame)} names")
        if place == target:
            raise InputError(f"{shown(name)} is the target, so {option(by, None, for_frame)} cannot name it")
        return names.names[place]

    left_out = {target, *skip}
    for name in names.spelt_out(wishes.drop):
        left_out.update(
            names.matches(name) or [names.find(name, f"which {option('drop', None, for_frame)} names")]
        )
    features = tuple(name for place, name in enumerate(names.names) if place not in left_out)
    categorical = frozenset(used(name, "categorical") for name in names.spelt_out(wishes.categorical))
    numeric = frozenset(used(name, "numeric") for name in names.spelt_out(wishes.numeric))
    if both := categorical & numeric:
        raise InputError(f"column {shown(min(both))} cannot be both categorical and numeric")
    crosses: dict[frozenset[str], tuple[str, ...]] = {}
    for members in _crosses(names, wishes):
        cross = tuple(used(name, "cross") for name in members)
        if len(set(cross)) < max(2, len(cross)):
            raise InputError(f"a cross joins different columns, as in 'a:b', not {shown(':'.join(members))}")
        crosses.setdefault(frozenset(cross), cross)
    crossed = frozenset[str]().union(*crosses)
    inputs = tuple(name for place, name in enumerate(names.names) if place not in left_out or name in crossed)
    return Request(
        inputs,
        features,
        categorical.intersection(features),
        numeric.intersection(features),
        tuple(crosses.values()),
        wishes.hash_bits,
        wishes.min_count,
        for_frame,
    )


def _crosses(names: Names, wishes: Encoding) -> Iterator[list[str]]:
    for item in wishes.cross:
        if not isinstance(item, str):
            yield list(item)
        else:
            whole = all(map(names.matches, item.split(":")))
            yield from (cross.split(":") for cross in ([item] if whole else item.split(",")))
