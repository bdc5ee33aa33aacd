"""Tables for a terminal, a notebook and a spreadsheet. A cell's text never acts in any of them."""

import html
import re
from collections.abc import Iterable, Sequence

from ..util.text import inert

Rows = Iterable[Sequence[str]]

#: Notebooks would typeset whatever lies between two dollar signs.
_PLAIN = 'class="tex2jax_ignore mathjax_ignore"'
_FORMULA = re.compile(r"\s*[-+=@＋－＝＠]")


def text_table(header: Sequence[str], rows: Rows, aligned: str) -> list[str]:
    """`aligned` has < or > for each column."""
    lines = [[inert(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["  ".join(map("{:{}{}}".format, line, aligned, widths)).rstrip() for line in lines]


def _escaped(text: str) -> str:
    return html.escape(inert(text))


def html_table(header: Sequence[str] | None, rows: Rows, aligned: str, caption: str = "") -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        sides = ("left" if side == "<" else "right" for side in aligned)
        return "".join(
            f'<{tag} style="text-align:{side};padding:2px 10px">{_escaped(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )

    head = "" if header is None else f"<thead><tr>{line('th', header)}</tr></thead>"
    body = "".join(f"<tr>{line('td', row)}</tr>" for row in rows)
    note = f'<div style="font-size:smaller;opacity:0.7">{_escaped(caption)}</div>' * bool(caption)
    return f'<table style="margin:6px 0">{head}<tbody>{body}</tbody></table>{note}'


def html_page(title: str, *tables: str) -> str:
    return f"<div {_PLAIN}><b>{_escaped(title)}</b>{''.join(tables)}</div>"


def spreadsheet_text(text: str) -> str:
    """An apostrophe keeps a spreadsheet from reading the cell as a formula."""
    text = inert(text)
    return "'" + text if _FORMULA.match(text) else text
