"""CSV, TSV and other text tables. Arrow splits the cells."""

import io
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

from ..errors import InputError, import_extra
from ..tables.schema import Schema
from .blocks import Block, Reader, Share
from .cells import BadCell, Converter, pa, pc
from .files import DataFile, shown
from .header import Names, choose_columns
from .layout import Layout, find_layout
from .lines import Fault, parsed_blocks, text_ranges
from .options import Like, ReadOptions
from .spelling import NOT_UTF8, are_labels, decimal_mark, group_marks, is_missing, is_undecoded

csv = import_extra("pyarrow.csv", "tables")


class Delimited(Reader):
    def __init__(self, sources: list[DataFile], options: ReadOptions, like: Like | None) -> None:
        super().__init__(sources, options, like)
        known = Schema() if like is None else like.origin
        self.hints = [name for name in (options.target, known.target, *(known.names or ())) if name]
        for source in sources:
            if (layout := find_layout(source, options, self.hints)) and layout.sample:
                break
        else:
            raise InputError(f"{sources[0].name} has no rows of data below its first line")
        self.first, self.layout = source, layout
        names = Names(source.name, layout.names)
        columns = choose_columns(names, options, like)
        sample = [cells for cells in layout.sample if len(cells) == len(layout.names)]
        if not layout.names[0] and any(cells[0] for cells in sample) and columns.count is not None:
            note = f"{source.name}: the first column has no name, so it is left out as a row index"
            columns = replace(columns, note=note)

        places = columns.places(names)
        targets = [] if columns.target is None else [cells[places[-1]] for cells in sample]
        if options.target is None and all(map(is_missing, targets)):  # a test file's column to fill in
            columns = replace(columns, target=None)
        used = [cells[place] for cells in sample for place in places]
        decimal = options.decimal or decimal_mark(source.name, used, layout.dialect.separator)
        groups = group_marks(used, decimal, stated=options.decimal is not None)
        self.converter = Converter(columns, are_labels(targets), decimal, groups)
        # Numbers in place of names would match the wrong columns of a file that lacks the target.
        self.schema = columns.schema() if layout.has_header else Schema()
        self.target_file = options.target if columns.target is None else None

    def empty(self) -> Block:
        return self.converter.empty()

    def blocks(self, share: Share, size: int) -> Iterator[Block]:
        self.converter.columns.announce(share.rank)
        for source, begin, end in text_ranges(self.sources, share):
            layout = self.layout if source is self.first else find_layout(source, self.options, self.hints)
            if layout is None:
                continue
            places = self.converter.columns.places(Names(source.name, layout.names))
            parse, in_quotes = partial(self._parse, layout, places), layout.dialect.in_quotes
            # Arrow's work for each column of a block must stay small beside that for its cells.
            step = max(size, 256 * len(layout.names) * (size >= 1 << 20))
            yield from parsed_blocks(
                source, begin, end, step, parse, start=layout.start, in_quotes=in_quotes, kept=share.kept
            )

    def _parse(self, layout: Layout, places: list[int], text: bytes) -> Block:
        cleaned = layout.dialect.cleaned(text)
        if not cleaned.strip(b"\r\n"):
            return self.empty()
        strict = self.converter.columns.count is not None
        unnamed = [place for place, name in enumerate(layout.names) if place and not name and strict]
        try:
            arrays = _split(cleaned, layout, places + unnamed)
        except pa.ArrowInvalid as error:
            raise _misshapen_row(layout, places + unnamed, text, error) from None
        try:
            for place, array in zip(unnamed, arrays[len(places) :], strict=True):
                if (row := pc.index(pc.equal(pc.utf8_trim_whitespace(array), ""), False).as_py()) >= 0:
                    raise BadCell(row, str(place + 1), "it has values but no name. Give it one")
            return self.converter.block(arrays[: len(places)])
        except BadCell as bad:
            found = next(islice(layout.dialect.rows(text.splitlines(keepends=True)), bad.row, None), None)
            raise Fault(found.begin if found else 0, str(bad)) from None


def _split(text: bytes, layout: Layout, places: list[int]) -> list[Any]:
    """The cells of some columns, as text."""
    keys = [str(place) for place in range(len(layout.names))]
    wanted = [keys[place] for place in places]
    # Arrow takes a byte-order mark off the start, which must not depend on where a block begins.
    table = csv.read_csv(
        pa.BufferReader(b"\n" + text),
        csv.ReadOptions(column_names=keys, use_threads=False, block_size=len(text) + 2),
        csv.ParseOptions(delimiter=layout.dialect.separator, newlines_in_values=True),
        csv.ConvertOptions(include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())),
    )
    return [
        column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns
    ]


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
