"""What a user may ask of a table's encoding."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from ..errors import InputError, require_number
from ..util.arrays import Array

MOST_HASH_BITS = 30
#: From a rank's first row, its number of rows and that of all ranks: which rows are not to be learnt from.
HeldOut = Callable[[int, int, int], Array]


@dataclass(frozen=True)
class Encoding:
    """How a table becomes a matrix, where the defaults do not suit it. docs/tables.md has the rules.

    Args:
        categorical: columns of numbers that are codes, and get a 0/1 column for each level.
        numeric: columns in which every cell that is no number counts as missing.
        cross: such as `["origin:dest"]` or `[("origin", "dest")]`, for a column for each pair of levels.
        hash_bits: hash all levels into 2**hash_bits columns, and keep no vocabulary.
        min_count: the levels of a column that occur in fewer rows share one 0/1 column.
        drop: columns to leave out. A cross may still use them.
    """

    categorical: str | Sequence[str] = ()
    numeric: str | Sequence[str] = ()
    cross: str | Sequence[str | Sequence[str]] = ()
    hash_bits: int | None = None
    min_count: int = 1
    drop: str | Sequence[str] = ()

    def __post_init__(self) -> None:
        for name in ("categorical", "numeric", "drop"):
            object.__setattr__(self, name, tuple(map(str, _items(name, getattr(self, name)))))
        crosses = (
            item if isinstance(item, str) else tuple(map(str, _items("each cross", item)))
            for item in _items("cross", self.cross)
        )
        object.__setattr__(self, "cross", tuple(crosses))
        object.__setattr__(self, "min_count", 1 if self.min_count is None else self.min_count)
        require_number("min_count", self.min_count, 1, whole=True)
        if self.hash_bits is not None:
            require_number("hash_bits", self.hash_bits, 1, whole=True)
            if self.hash_bits > MOST_HASH_BITS:
                raise InputError(f"hash_bits must be at most {MOST_HASH_BITS}, not {self.hash_bits}")
            if self.min_count > 1:
                raise InputError("hashed levels are not counted: give hash_bits or min_count, not both")
            object.__setattr__(self, "hash_bits", int(self.hash_bits))


def _items(name: str, value: object) -> Iterable[object]:
    if value is None or isinstance(value, str):
        return () if value is None else (value,)
    if not isinstance(value, Iterable):
        raise InputError(f"{name} must be a list of column names, not {value!r}")
    return value
