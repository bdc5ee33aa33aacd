"""A model's coefficients, by name."""

import csv
import math
from typing import Any, NamedTuple, TextIO

from ..tables.schema import Schema
from ..util.text import inert, value_text
from .display import html_page, html_table, spreadsheet_text, text_table

#: So many are shown in a terminal or a notebook.
_SHOWN = 20
SIZE_MEANING = "size: |coefficient| times its column's standard deviation"


class Coefficient(NamedTuple):
    name: str
    coefficient: float
    #: How far one standard deviation of the column moves the score. NaN if that is not known.
    size: float
    #: The class, or the name or number of the output, in a model that has coefficients for several.
    output: Any = None


class Coefficients(list[Coefficient]):
    """A list, largest first, that shows as a table."""

    @property
    def _has_outputs(self) -> bool:
        return bool(self) and self[0].output is not None

    @property
    def _has_sizes(self) -> bool:
        return bool(self) and not math.isnan(self[0].size)

    def to_pandas(self) -> Any:
        import pandas

        frame = pandas.DataFrame(self, columns=Coefficient._fields)
        return frame if self._has_outputs else frame.drop(columns="output")

    def _write_csv(self, file: TextIO) -> None:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerow(Coefficient._fields[: 3 + self._has_outputs])
        for name, value, size, output in self:
            cells = [name, value, "" if math.isnan(size) else size, *[output] * self._has_outputs]
            writer.writerow(spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in cells)

    def _table(self, most: int | None) -> tuple[list[str], list[list[str]], str]:
        """The header, the rows and their alignment. The name comes last, as it may be long."""
        rows = [
            [
                f"{row.coefficient:+.6g}",
                *[f"{row.size:.4g}"] * self._has_sizes,
                inert(row.name, most and 60)
                + ("" if row.output is None else f", for {_output_text(row.output, most and 30)}"),
            ]
            for row in self[:most]
        ]
        header = ["coefficient", *["size"] * self._has_sizes, "column"]
        return header, rows, ">" * (len(header) - 1) + "<"

    def _lines(self, most: int | None = None) -> list[str]:
        return text_table(*self._table(most))

    def _html(self, total: int) -> str:
        if not self:
            return ""
        notes = [f"The largest {min(_SHOWN, len(self))} of {total:,}"] * (total > min(_SHOWN, len(self)))
        return html_table(*self._table(_SHOWN), "; ".join(notes + [SIZE_MEANING] * self._has_sizes))

    def __repr__(self) -> str:
        more = [f"... and {len(self) - _SHOWN:,} more"] * (len(self) > _SHOWN)
        return "\n".join(self._lines(_SHOWN) + more) if self else "no nonzero coefficients"

    def _repr_html_(self) -> str:
        return html_page(f"{len(self):,} nonzero coefficients", self._html(len(self)))


class OutputNumber(int):
    """Tells an output of a regression from a class whose label is a number."""


class OutputName(str):
    """The same for a target column and a class whose label is text."""


def _output_text(output: Any, most: int | None) -> str:
    kind = (
        "output " if isinstance(output, OutputNumber) else "" if isinstance(output, OutputName) else "class "
    )
    return kind + inert(value_text(output), most)


def column_name(schema: Schema, column: int) -> str:
    """Without names, a column goes by its index in its LIBSVM file, or else by its place in x."""
    if (names := schema.column_names) is not None:
        return names[column]
    return f"x[{column}]" if schema.index_base is None else f"feature {column + schema.index_base}"
