"""Finding out how a text file writes its numbers, from a sample of each column."""

import re
from collections.abc import Iterable, Sequence

from ..errors import InputError
from ..tables.names import shown
from ..tables.spelling import BLANKS, is_gap, is_grouped, is_number, is_numeral

_UNIT = re.compile(f"{BLANKS}([%$€£¥]){BLANKS}")
_MAYBE_THOUSANDS = re.compile(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_THOUSANDS = re.compile(r"[-+−]?[1-9][0-9]{0,2}([.,])[0-9]{3}(\1[0-9]{3})*")
#: Where these currencies are written in front, a comma groups thousands.
_ENGLISH_AMOUNT = re.compile(r"[-(]?[$£¥] *[-(]?[1-9][0-9]{0,2}(,[0-9]{3})+\)?")


def numerals(cells: list[str]) -> list[str]:
    """A column's different numbers, without units. Dates, addresses and codes say nothing, and give none."""
    meant = {cell: is_numeral(cell) or is_gap(cell) for cell in dict.fromkeys(cells)}
    if 2 * sum(meant[cell] for cell in cells) <= len(cells):
        return []
    digits = (
        _UNIT.sub("", cell).strip("()-") + ".0" * bool(_ENGLISH_AMOUNT.fullmatch(cell))
        if _UNIT.search(cell)
        else cell
        for cell in meant
    )
    return list(filter(is_number, digits))


def unit_of(cells: list[str]) -> str | None:
    """The sign of a column of percentages, or of amounts in one currency."""
    units = _UNIT.findall("\n".join(cells))
    if len(set(units)) != 1 or 2 * len(units) < sum(is_numeral(cell) and cell != "0" for cell in cells):
        return None
    return str(units[0])


def decimal_mark(file: str, columns: Sequence[list[str]], separator: str) -> str:
    """The mark that a sample shows. 1,234 alone could be either, as could 1.234 between semicolons."""
    marked = {
        mark: [cell for cells in columns for cell in cells if mark in cell and is_number(cell)]
        for mark in ".,"
    }
    for mark, other in (".,", ",."):
        last = (
            cell for cell in marked[mark] if cell.count(mark) == 1 and cell.rfind(other) < cell.find(mark)
        )
        if not all(_MAYBE_THOUSANDS.fullmatch(cell) for cell in last):
            return mark
    mark, other = ",." if marked[","] else ".,"
    if not marked[mark] or (mark == "." and separator != ";"):
        return "."
    if any(_shows_thousands(cells, mark) for cells in columns):
        return other
    raise InputError(
        f"{file}: the mark in {shown(marked[mark][0])} may be a decimal mark or may group thousands. "
        "Say which is the decimal mark: --decimal '.' or --decimal ','"
    )


def _thousands(cells: list[str], mark: str) -> list[str]:
    """A column's cells that have the mark, if it may group thousands in all and is missing from none."""
    marked = [cell for cell in cells if mark in cell]
    ungrouped = any(re.match("[-+−]?[0-9]{4}", cell) for cell in cells) if marked else False
    return marked if all(map(_THOUSANDS.fullmatch, marked)) and not ungrouped else []


def _shows_thousands(cells: list[str], mark: str) -> bool:
    """1,234,567 does. So does 1,250 beside 950: a program that keeps the last 0 would write 950,000."""
    marked = _thousands(cells, mark)
    return any(cell.count(mark) > 1 for cell in marked) or (
        any(cell.endswith("0") for cell in marked)
        and any(re.fullmatch("[1-9][0-9]{2}", cell) for cell in cells)
    )


def group_marks(columns: Iterable[list[str]], decimal: str, stated: bool) -> str:
    """The marks that may group thousands: any, if the decimal mark was stated, or else those seen to.

    A single 2,125 in a column may be a slip for 2.125.
    """
    seen, other = "", "," if decimal == "." else "."
    for cells in columns:
        seen += "".join(filter(is_grouped, cells))
        seen += other * (len(_thousands(cells, other)) > 1 or _shows_thousands(cells, other))
    return "".join(mark for mark in ".,' \u00a0\u202f" if mark != decimal and (stated or mark in seen))
