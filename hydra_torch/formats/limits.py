"""How much a file may claim. docs/formats.md states these limits."""

from ..errors import InputError
from ..util.memory import require_memory

MAX_LINE_BYTES = 256 << 20
MAX_TABLE_COLUMNS = 1_000_000
MAX_INDEX = 2**31 - 2
#: Empty rows and columns cost a file nothing, but each costs the solver memory.
FREE_EXTENT = 2**24
EXTENT_PER_ENTRY = 1000


def check_extent(name: str, what: str, extent: int, entries: int) -> None:
    """Refuse a number of rows or columns that is out of all proportion to the data."""
    limit = min(FREE_EXTENT + EXTENT_PER_ENTRY * entries, MAX_INDEX + 1)
    if extent > limit:
        raise InputError(
            f"{name} claims {extent:,} {what} but has at most {entries:,} entries, for which the limit is "
            f"{limit:,}. Renumber the {what}, or hash them into a smaller range"
        )


def check_memory(name: str, needed: int) -> None:
    """Refuse what plainly cannot fit, before the system kills the process without a word."""
    try:
        require_memory(needed, f"reading {name} in one process")
    except InputError as error:
        raise InputError(f"{error}. Use more nodes, or the shard command") from None
