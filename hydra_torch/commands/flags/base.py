"""The flags that several commands have."""

import argparse
from typing import Any, NoReturn

from ...errors import redacted


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Without the usage, which every rank would print."""
        self.exit(2, f"error: {redacted(message)}. See {self.prog} --help\n")


def new_parser(name: str, description: str | None) -> argparse.ArgumentParser:
    # With abbreviations allowed, any new flag could break a user's script.
    parser = _Parser(f"hydra-torch {name}", description=description, allow_abbrev=False)
    parser.add_argument(
        "--timeout",
        type=float,
        default=600,
        metavar="SECONDS",
        help="how long to wait for a peer (default: 600)",
    )
    return parser


def add_read_flags(parser: argparse.ArgumentParser, fitting: bool = True) -> None:
    """Without `fitting`, the flags that a model has settled already are left out."""
    add = parser.add_argument_group("reading").add_argument
    add("--target", metavar="NAME", help="a table's target column (or several, as a,b), or a file of them")
    add(
        "--index-base",
        choices=["auto", "0", "1"],
        default="auto",
        help="the number of a LIBSVM file's first column (auto: 1, unless an index 0 occurs)",
    )
    add(
        "--drop",
        metavar="NAME",
        action="append",
        default=[],
        help="a table column to leave out; repeat the flag, or join names with commas",
    )
    add("--separator", metavar="MARK", help="between a table's cells, such as ';' or tab (default: detected)")
    add("--decimal", metavar="MARK", help="a table's decimal mark, '.' or ',' (default: detected)")
    add("--encoding", metavar="NAME", help="of a text file, such as cp1252 (default: UTF-8, -16 or -32)")
    add("--header", metavar="LINE", type=int, help="the line of column names, 0 if none (default: detected)")
    add("--weights", metavar="COLUMN", help="a table's column with each row's weight")
    add("--offset", metavar="COLUMN", help="a table's column that is added to each row's score")
    add("--exposure", metavar="COLUMN", help="the same with the column's logarithm, for counts and costs")

    add = parser.add_argument_group("encoding a table").add_argument
    several: dict[str, Any] = {"metavar": "NAME", "action": "append", "default": []}
    add("--numeric", **several, help="a column in which whatever is no number counts as missing")
    if fitting:
        add("--categorical", **several, help="a column of numbers that are codes, such as a postcode")
        add(
            "--cross", metavar="A:B", action="append", default=[], help="add a column for each pair of levels"
        )
        add("--min-count", metavar="N", type=int, help="a column's levels in fewer rows share one column")
        add("--hash-bits", metavar="B", type=int, help="hash the levels into 2^B columns")
