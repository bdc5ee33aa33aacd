"""CSV, TSV and other text tables. Arrow splits the cells."""

import io
import logging
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from ..comm import Communicator
from ..errors import InputError, import_extra
from ..tables.cells import BadCell, pa, pc
from ..tables.coding import Coding
from ..tables.converting import Cells, Converter
from ..tables.encoding import HeldOut
from ..tables.names import listed, shown
from ..tables.notation import COMMON_GAPS, Notation
from ..tables.schema import Schema
from ..tables.spelling import NOT_UTF8, are_labels, as_western, is_missing, is_undecoded
from .blocks import Block, Share
from .files import DataFile
from .header import choose_columns, names_in
from .layout import Layout, find_layout
from .lines import CUT_IN_QUOTES, Fault, parsed_blocks, text_ranges
from .number_marks import decimal_mark, group_marks, numerals, unit_of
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
        #: Whether some text was taken for Windows-1252, and whether Arrow has read all numbers by itself.
        self._western, self._plain = layout.western, True
        names = names_in(source.name, layout.names)
        columns = choose_columns(names, options, like)
        sample = layout.wider_sample(source)
        if not layout.names[0] and any(cells[0] for cells in sample) and columns.count is not None:
            note = f"{source.name}: the first column has no name, so it is left out as a row index"
            columns = replace(columns, note=note)

        cells = {
            name: [as_western(row[place]) for row in sample]
            for name, place in zip(columns.wanted, columns.places(names), strict=True)
        }
        targets = cells.get(columns.roles.get("target", ""), [])
        if not all(map(is_missing, first := targets[: len(layout.sample)])):  # a later word is a slip
            targets = first
        if options.target is None and all(map(is_missing, targets)):  # a test file's column to fill in
            columns = columns.without_target()
        coded = (
            columns.request.categorical
            if known.coding is None
            else set(known.coding.inputs) - set(known.coding.numbers)
        )
        meant = {name: own for name in cells if name not in coded and (own := numerals(cells[name]))}
        units = {name: unit for name in meant if (unit := unit_of(cells[name]))}
        decimal = options.decimal or decimal_mark(source.name, list(meant.values()), layout.dialect.separator)
        groups = group_marks(meant.values(), decimal, stated=options.decimal is not None)
        self._settle(
            columns,
            are_labels(targets),
            Notation(decimal, groups, units),
            np.float64,
            named=layout.has_header,
        )

    def _announce(self, comm: Communicator, coding: Coding) -> None:
        super()._announce(comm, coding)
        note, units = logging.getLogger("hydra_torch").warning, self.manner.notation.units
        if comm.max(self._western)[0] and comm.rank == 0:
            note(
                f"{self.first.name} is not UTF-8, and was read as cp1252. If that garbles names, give its "
                "--encoding"
            )
        numbers = [*coding.numbers, *self.columns.roles.values()]
        if comm.rank == 0 and (percentages := [name for name in numbers if units.get(name) == "%"]):
            note(f"{listed(percentages)}: percentages are read as fractions, so 5% is 0.05")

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
        cleaned = layout.dialect.cleaned(text := layout.without_headings(text))
        if not re.search(rb"[^\r\n]", cleaned):
            return None
        strict = self.columns.count is not None
        unnamed = [place for place, name in enumerate(layout.names) if place and not name and strict]
        if self._plain and not unnamed and (numbers := converter.only_numbers()):
            numeric = {
                place for name, place in zip(self.columns.wanted, places, strict=True) if name in numbers
            }
            with suppress(pa.ArrowInvalid, BadCell):
                arrays = _split(cleaned, layout, places, numeric, self.manner.notation.decimal)
                return self.converted(converter, arrays)
            self._plain = False
        try:
            arrays = _split(cleaned, layout, places + unnamed)
        except pa.ArrowInvalid as error:
            repaired = as_western(text.decode(errors="surrogateescape")).encode(errors="surrogateescape")
            try:
                arrays = _split(layout.dialect.cleaned(repaired), layout, places + unnamed)
            except pa.ArrowInvalid:
                raise _misshapen_row(layout, places + unnamed, text, error) from None
            self._western = True
        try:
            for place, array in zip(unnamed, arrays[len(places) :], strict=True):
                if (row := pc.index(pc.equal(pc.utf8_trim_whitespace(array), ""), False).as_py()) >= 0:
                    raise BadCell(row, str(place + 1), "it has values but no name. Give it one")
            return self.converted(converter, arrays[: len(places)])
        except BadCell as bad:
            found = next(islice(layout.dialect.rows(text.splitlines(keepends=True)), bad.row, None), None)
            raise Fault(found.begin if found else 0, str(bad)) from None


def _split(
    text: bytes, layout: Layout, places: list[int], numeric: Collection[int] = (), decimal: str = "."
) -> list[Any]:
    """The cells of some columns as text. If some are `numeric`, the others come as codes."""
    other = pa.dictionary(pa.int32(), pa.string()) if numeric else pa.string()
    keys = [str(place) for place in range(len(layout.names))]
    wanted = [keys[place] for place in places]
    # Arrow takes a byte-order mark off the start, which must not depend on where a block begins.
    table = csv.read_csv(
        pa.BufferReader(b"\n" + text),
        csv.ReadOptions(column_names=keys, use_threads=False, block_size=len(text) + 2),
        csv.ParseOptions(delimiter=layout.dialect.separator, newlines_in_values=True),
        csv.ConvertOptions(
            include_columns=list(dict.fromkeys(wanted)),
            column_types={keys[place]: pa.float64() if place in numeric else other for place in places},
            null_values=COMMON_GAPS,
            decimal_point=decimal,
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
        if any(is_undecoded(as_western(row.cells[place])) for place in places):
            return Fault(row.begin, NOT_UTF8)
    return Fault(0, f"a row from here on cannot be split into cells: {shown(str(error), 200)}")
