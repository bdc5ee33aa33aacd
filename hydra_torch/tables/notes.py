"""The few lines that say what an encoding has done."""

import unicodedata
from collections.abc import Iterator, Mapping, Sequence

from .coding import Coding
from .names import joined, listed, shown
from .request import Request

#: More levels than this are codes, in which letter case may well matter.
TYPED_LEVELS = 300


def encoding_notes(
    coding: Coding,
    request: Request,
    identifiers: list[str],
    empty: list[str],
    classes: Mapping[str, Sequence[str]],
) -> Iterator[str]:
    """`classes` has the labels of a target column of text."""
    if coding.hash_bits is not None:
        names = listed([factor.name for factor in coding.factors])
        yield f"hashed the levels of {names} into {1 << coding.hash_bits:,} columns"
    elif coding.factors:
        each = joined([f"{shown(factor.name)} ({factor.width:,})" for factor in coding.factors])
        rare = any(factor.rare != () for factor in coding.factors)
        shared = f". Levels in fewer than {request.min_count:,} rows share a column" * rare
        yield f"encoded levels as {coding.width - coding.starts()[0]:,} columns of 0 and 1: {each}{shared}"
    if identifiers:
        flags = (
            f"Encoding(drop={identifiers!r})"
            if request.for_frame and len(identifiers) > 1
            else " ".join(request.option("drop", name) for name in identifiers[:8])
        )
        yield (
            f"{listed(identifiers)}: different in nearly every row, like a name or an identifier, which is "
            f"of no use on new rows. Leave {'it' if len(identifiers) == 1 else 'them'} out with {flags}"
        )
    columns = {factor.name: factor.levels for factor in coding.factors if len(factor.inputs) == 1}
    twins = [
        f"{shown(pair[0])} and {shown(pair[1])} in {shown(name)}"
        for name, levels in {**classes, **columns}.items()
        if len(levels) <= TYPED_LEVELS and (pair := _twins(levels))
    ]
    if twins:
        yield f"values that differ only in letter case or a final stop are kept apart: {joined(twins, 3)}"
    if empty:
        yield f"{listed(empty)}: no number in any training row"


def _twins(levels: Sequence[str]) -> tuple[str, str] | None:
    """Two that look like one word, typed in two ways."""
    seen = dict[str, str]()
    for level in levels:
        first = seen.setdefault(unicodedata.normalize("NFKC", level).casefold().rstrip("."), level)
        if first != level and len(level) > 1:
            return first, level
    return None
