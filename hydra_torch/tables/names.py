"""Finding a table's columns by name, and showing names in messages."""

import difflib
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

from ..errors import InputError


def shown(text: str | bytes, limit: int = 40) -> str:
    """Text from a file, made short and safe for a terminal."""
    if isinstance(text, bytes):
        text = text[: 4 * limit + 4].decode(errors="replace")
    return repr(text if len(text) <= limit else text[:limit] + "…")


def joined(items: Sequence[str], limit: int = 8) -> str:
    return ", ".join(items[:limit]) + f" and {len(items) - limit} more" * (len(items) > limit)


def listed(names: Sequence[str], limit: int = 8) -> str:
    return joined([*map(shown, names[:limit]), *names[limit:]], limit)


def tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).split())


def folded(name: str) -> str:
    return tidy(name).casefold()


class Names:
    """The column names of one table. An exact match wins over one with other spaces or letter case."""

    def __init__(self, file: str, names: Iterable[str]) -> None:
        self.file, self.names = file, list(names)
        self.places = defaultdict[str, list[int]](list)
        for place, name in enumerate(self.names):
            self.places[folded(name)].append(place)

    def matches(self, name: str) -> list[int]:
        similar = self.places.get(folded(name), [])
        for spelling in (name, tidy(name)):
            if len(similar) > 1 and (exact := [place for place in similar if self.names[place] == spelling]):
                return exact
        return similar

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

    def spelt_out(self, items: Iterable[str]) -> list[str]:
        """Names that were given one by one, or joined with commas."""
        return [name for item in items for name in ([item] if self.matches(item) else item.split(","))]
