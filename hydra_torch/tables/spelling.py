"""How people write numbers, labels and missing values in cells."""

import logging
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .names import listed, shown
from .request import option

MAX_LABEL_CHARACTERS = 256

# These patterns serve both Python and Arrow, and ignore letter case.
NO_VALUE = r"|n/?a|[-+]?nan|null|<na>|#n/a|#[a-z/0]+[!?]|[?.]"
NO_LEVEL = NO_VALUE + r"|missing|n\.a\.?|\\n|#nv"
#: In a column of text, these are ordinary levels.
NO_NUMBER = NO_LEVEL + r"|none|nil|[-–—]+|\.\.+"
#: Meant as a number, though it may not be a plain and finite one: 5%, (5), $1,200, inf.
NUMERAL = (
    "[-+−($€£¥ ]*(([0-9]{1,3}([.,' \u00a0\u202f][0-9]{3})+|[0-9]+)([.,][0-9]*)?|[.,][0-9]+)"
    "(e[-+−]?[0-9]+)?[-)%$€£¥ \u00a0\u202f]*|[-+]?inf(inity)?"
)

BLANKS = "[ \u00a0\u202f]*"

_MISSING, _GAP, _NUMERAL = (re.compile(text, re.IGNORECASE) for text in (NO_VALUE, NO_NUMBER, NUMERAL))
_NUMBER = re.compile(r"[-+−]?(?=[.,]?[0-9])[0-9.,]*+([ '\u00a0\u202f][0-9]{3}[0-9.,]*+)*([eE][-+−]?[0-9]++)?")
_AMOUNT = re.compile(r"[-+−($€£¥\s]*+\d[\d.,\s]*+[-)%$€£¥]*+")
_GROUPED = re.compile(r"[ '\u00a0\u202f]|\.[0-9]{3},|,[0-9]{3}\.")

NOT_UTF8 = "the text is not UTF-8. Give the file's --encoding, such as cp1252, cp1251, gbk or shift_jis"
#: Western languages have few accented letters in a row, and other scripts have many.
_WESTERN = re.compile("(?<![\udc80-\udcff])[\udc80-\udcff]{1,3}(?![\udc80-\udcff])")


def as_western(text: str) -> str:
    """With the bytes that were not UTF-8 taken for Windows-1252, where they look like it."""
    if text.isascii():
        return text
    return _WESTERN.sub(
        lambda run: run[0].encode(errors="surrogateescape").decode("cp1252", "surrogateescape"), text
    )


def is_undecoded(text: str) -> bool:
    return re.search("[\ud800-\udfff]", text) is not None


def bare(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.rstrip("\0").strip())


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_gap(cell: str) -> bool:
    """Whether it stands for a missing number."""
    return _GAP.fullmatch(cell) is not None


def is_numeral(cell: str) -> bool:
    return _NUMERAL.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    """Whether it looks like one, with either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def are_labels(cells: Iterable[str]) -> bool:
    """Whether targets are text. Among several numbers or amounts, a word is a fault and not a class."""
    distinct = {cell for cell in cells if not is_missing(cell)}
    numbers = sum(is_number(cell) or bool(_AMOUNT.fullmatch(cell)) for cell in distinct)
    return numbers < 2 and len(distinct) > numbers


def label_fault(label: str) -> str | None:
    if is_missing(label):
        return f"the target is missing ({shown(label)}). Fill it in, or remove the row"
    if len(label) > MAX_LABEL_CHARACTERS:
        return f"the label {shown(label)} is longer than the limit of {MAX_LABEL_CHARACTERS} characters"
    if is_undecoded(label):
        return NOT_UTF8
    if re.search(r"[\0\n\r]", label):
        return f"the label {shown(label)} holds a line break or a NUL"
    return None


def is_grouped(cell: str) -> bool:
    """Whether a number shows beyond doubt that its thousands are grouped, as 1,234.5 and 1 234 do."""
    return _GROUPED.search(cell) is not None and is_number(cell)


def number_fault(cell: str, decimal: str, column: str | None, for_frame: bool = False) -> str:
    """Why a cell is no number, and the ways out. `column` is None unless it is a feature."""
    if is_gap(cell):
        why = "" if column is None else ", and the model has no mean to put there"
        return f"the value is missing{f' ({shown(cell)})' * bool(cell)}{why}. Fill it in, or remove the row"
    if not for_frame and (is_grouped(cell) or (is_number(cell) and ("," if decimal == "." else ".") in cell)):
        cause = (
            f"{shown(cell)} is not a number with the decimal mark {decimal!r}. State the mark with "
            "--decimal, which also allows grouped thousands"
        )
    elif is_number(cell) or cell.lstrip("+-").lower() in ("inf", "infinity"):
        cause = f"{shown(cell)} is not a finite number. Correct it"
    elif column is None:
        cause = f"{shown(cell)} is not a number, and the targets are not class names. Write it as one"
    else:
        cause = f"{shown(cell)} is not a number, in a column of numbers. Write it as a plain one"
    if column is None:
        return cause
    numeric, categorical, drop = (
        option(name, column, for_frame) for name in ("numeric", "categorical", "drop")
    )
    return (
        f"{cause}, or give {numeric} to count such cells as missing. When training, {categorical} makes each "
        f"value a category, and {drop} leaves the column out"
    )


def unlabelled_note(count: int, rows: int) -> str:
    return f"left out {count:,} of {rows:,} rows, which {'has' if count == 1 else 'have'} no target"


def is_real(cell: Any) -> bool:
    return hasattr(cell, "__float__") and not isinstance(
        cell, str | bytes | np.datetime64 | np.timedelta64 | np.complexfloating
    )


def note_numeric_categories(names: Sequence[str]) -> None:
    if names:
        logging.getLogger("hydra_torch").warning(
            f"the categories of {listed(names)} are numbers, and are used as such. To encode them, "
            f"give {option('categorical', names[0], for_frame=True)}"
        )
