"""CSV, TSV and other text tables. Arrow splits the cells."""

import io
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from ..comm import Communicator
from ..errors import InputError, import_extra
from ..tables.cells import BadCell, Notation, pa, pc
from ..tables.converting import Cells, Converter
from ..tables.encoding import HeldOut
from ..tables.names import shown
from ..tables.schema import Schema
from ..tables.spelling import (
    NOT_UTF8,
    are_labels,
    decimal_mark,
    group_marks,
    is_gap,
    is_missing,
    is_numeral,
    is_undecoded,
)
from .blocks import Block, Share
from .files import DataFile
from .header import choose_columns, names_in
from .layout import Layout, find_layout
from .lines import CUT_IN_QUOTES, Fault, parsed_blocks, text_ranges
from .options import Like, ReadOptions
from .table_reader import TableReader

csv = import_extra("pyarrow.csv", "tables")


class Delimited(TableReader):
    def __init__(self, sources: list[DataFile], options: ReadOptions, like: Like | None) -> None:
        super().__init__(sources, options, like)
        known = Schema() if like is None else like.origin
        stated = options.target, *(options.target or "").split(",")
        self.hints = [name for name in (*stated, known.target, *(known.names or ())) if name]
        for source in sources:
            if (layout := find_layout(source, options, self.hints)) and layout.sample:
                break
        else:
            raise InputError(f"{sources[0].name} has no rows of data below its first line")
        self.first, self.layout, self._from_start = source, layout, False
        names = names_in(source.name, layout.names)
        columns = choose_columns(names, options, like)
        sample = [cells for cells in layout.sample if len(cells) == len(layout.names)]
        if not layout.names[0] and any(cells[0] for cells in sample) and columns.count is not None:
            note = f"{source.name}: the first column has no name, so it is left out as a row index"
            columns = replace(columns, note=note)

        wanted = [*columns.request.inputs, *columns.roles.values()]
        cells = {
            name: [row[place] for row in sample]
            for name, place in zip(wanted, columns.places(names), strict=True)
        }
        targets = cells.get(columns.roles.get("target", ""), [])
        if options.target is None and all(map(is_missing, targets)):  # a test file's column to fill in
            columns = columns.without_target()
        coded = (
            columns.request.categorical
            if known.coding is None
            else set(known.coding.inputs) - set(known.coding.numbers)
        )
        used = [
            cell for name in cells if name not in coded and _are_numbers(cells[name]) for cell in cells[name]
        ]
        decimal = options.decimal or decimal_mark(source.name, used, layout.dialect.separator)
        notation = Notation(decimal, group_marks(used, decimal, stated=options.decimal is not None))
        self._settle(columns, are_labels(targets), notation, np.float64, named=layout.has_header)

    def part(self, comm: Communicator, size: int, held_out: HeldOut | None) -> Block:
        """A rank that starts inside a cell may fail in any way, but the ranks raise the first one's error."""
        try:
            return super().part(comm, size, held_out)
        except InputError as error:
            if str(error) != CUT_IN_QUOTES:
                raise
        self._from_start = True
        return super().part(comm, size, held_out)

    def scan(self, share: Share, size: int, converter: Converter) -> Iterator[Cells]:
        for source, begin, end in text_ranges(self.sources, share):
            layout = self.layout if source is self.first else find_layout(source, self.options, self.hints)
            if layout is None:
                continue
            places = self.columns.places(names_in(source.name, layout.names))
            # Arrow's work for each column of a block must stay small beside that for its cells.
            step = max(size, 256 * len(layout.names) * (size >= 1 << 20))
            blocks = parsed_blocks(
                *(source, begin, end, step, partial(self._parse, converter, layout, places)),
                start=layout.start,
                in_quotes=layout.dialect.in_quotes,
                kept=share.kept,
                from_start=self._from_start,
            )
            yield from filter(None, blocks)

    def _parse(self, converter: Converter, layout: Layout, places: list[int], text: bytes) -> Cells | None:
        cleaned = layout.dialect.cleaned(text)
        if not cleaned.strip(b"\r\n"):
            return None
        strict = self.columns.count is not None
        unnamed = [place for place, name in enumerate(layout.names) if place and not name and strict]
        try:
            arrays = _split(cleaned, layout, places + unnamed)
        except pa.ArrowInvalid as error:
            raise _misshapen_row(layout, places + unnamed, text, error) from None
        try:
            for place, array in zip(unnamed, arrays[len(places) :], strict=True):
                if (row := pc.index(pc.equal(pc.utf8_trim_whitespace(array), ""), False).as_py()) >= 0:
                    raise BadCell(row, str(place + 1), "it has values but no name. Give it one")
            return self.converted(converter, arrays[: len(places)])
        except BadCell as bad:
            found = next(islice(layout.dialect.rows(text.splitlines(keepends=True)), bad.row, None), None)
            raise Fault(found.begin if found else 0, str(bad)) from None


def _are_numbers(cells: list[str]) -> bool:
    """Dates, addresses and codes say nothing of the decimal mark."""
    return 2 * sum(is_numeral(cell) or is_gap(cell) for cell in cells) > len(cells)


def _split(text: bytes, layout: Layout, places: list[int]) -> list[Any]:
    """The cells of some columns, as text."""
    keys = [str(place) for place in range(len(layout.names))]
    wanted = [keys[place] for place in places]
    # Arrow takes a byte-order mark off the start, which must not depend on where a block begins.
    table = csv.read_csv(
        pa.BufferReader(b"\n" + text),
        csv.ReadOptions(column_names=keys, use_threads=False, block_size=len(text) + 2),
        csv.ParseOptions(delimiter=layout.dialect.separator, newlines_in_values=True),
        csv.ConvertOptions(
            include_columns=list(dict.fromkeys(wanted)),
            column_types=dict.fromkeys(wanted, pa.string()),
            null_values=["", "NA"],
            strings_can_be_null=True,
        ),
    )
    columns = {
        key: column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        for key, column in zip(table.column_names, table.columns, strict=True)
    }
    return [columns[key] for key in wanted]


def _misshapen_row(layout: Layout, places: list[int], text: bytes, error: Exception) -> Fault:
    for row in layout.dialect.rows(io.BytesIO(text)):
        if len(row.cells) != len(layout.names):
            return Fault(
                row.begin,
                f"expected {len(layout.names)} cells, separated by {layout.dialect.separator!r}, but found "
                f"{len(row.cells)}, beginning with {shown(row.cells[0])}. Correct or remove the line, or "
                "state the layout with --separator and --header",
            )
        if any(is_undecoded(row.cells[place]) for place in places):
            return Fault(row.begin, NOT_UTF8)
    return Fault(0, f"a row from here on cannot be split into cells: {shown(str(error), 200)}")
