"""Parquet tables. A rank reads only the row groups that hold its rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..errors import InputError, import_extra
from ..tables.cells import BadCell, is_numeric, is_text, is_usable, pa, simplified, written
from ..tables.converting import Cells, Converter, Manner, targets
from ..tables.names import shown
from ..tables.notation import Notation
from ..tables.spelling import number_fault
from ..util.arrays import Array
from ..util.storage import is_url
from .blocks import Share
from .files import DataFile
from .header import choose_columns, names_in
from .limits import check_memory
from .options import Like, ReadOptions
from .table_reader import TableReader

parquet = import_extra("pyarrow.parquet", "tables")

#: Each column has a buffer. At a URL they share far more, since each filling is a request.
_BUFFER_BYTES, _REMOTE_BYTES = 1 << 16, 1 << 26


class Parquet(TableReader):
    def __init__(self, sources: list[DataFile], options: ReadOptions, like: Like | None) -> None:
        super().__init__(sources, options, like)
        with _opened(sources[0]) as file:
            schema = file.schema_arrow
            names = names_in(sources[0].name, schema.names)
            columns = choose_columns(names, options, like, _index_columns(schema))
            kinds = [_kind(sources[0], schema.field(place)) for place in columns.places(names)]
        count = len(columns.request.inputs)
        single = all(kind == pa.float32() for kind in kinds[:count])
        text_target = "target" in columns.roles and _are_labels(kinds[count])
        self._settle(columns, text_target, Notation(), np.float32 if single else np.float64)

    def scan(self, share: Share, size: int, converter: Converter) -> Iterator[Cells]:
        row_bytes = len(self.columns.request.inputs) * np.dtype(self.manner.dtype).itemsize
        for source, begin, end in share.ranges(self.sources, _count_rows):
            with _opened(source) as file:
                end = file.metadata.num_rows if end is None else end
                check_memory(source.name, share.kept * (end - begin) * row_bytes)
                batch_rows = max(size // row_bytes, 64 if size >= 1 << 20 else 1)
                for row, arrays in self._batches(source, file, begin, end, batch_rows):
                    try:
                        yield self.converted(converter, arrays)
                    except BadCell as bad:
                        raise InputError(f"{source.name}, row {row + bad.row + 1}, {bad}") from None

    def _batches(
        self, source: DataFile, file: Any, begin: int, end: int, batch_rows: int
    ) -> Iterator[tuple[int, list[Any]]]:
        schema = file.schema_arrow
        fields = [schema.field(i) for i in self.columns.places(names_in(source.name, schema.names))]
        names, kinds = [field.name for field in fields], [_kind(source, field) for field in fields]
        if self.manner.dtype == np.float32 and set(kinds[: len(self.columns.request.inputs)]) != {
            pa.float32()
        }:
            raise InputError(f"{source.name} has columns that are not float32, unlike the first file")
        stop = 0
        for group in range(file.num_row_groups):
            row, stop = stop, stop + file.metadata.row_group(group).num_rows
            if max(row, begin) >= min(stop, end):
                continue
            for batch in file.iter_batches(
                batch_rows, [group], list(dict.fromkeys(names)), use_threads=False
            ):
                low, high = max(begin - row, 0), min(end - row, len(batch))
                if low < high:
                    arrays = batch.slice(low, high - low).select(names).columns
                    yield row + low, [_decoded(array) for array in arrays]
                if (row := row + len(batch)) >= end:
                    return
            if row != stop:
                raise InputError(f"{source.name} is damaged: row group {group} lacks some of its rows")


@contextmanager
def _opened(source: DataFile) -> Iterator[Any]:
    with source.random_access() as stream:
        try:
            metadata, far = parquet.read_metadata(stream), is_url(source.location)
            file = parquet.ParquetFile(
                stream,
                metadata=metadata,
                read_dictionary=_repetitive_columns(metadata),
                buffer_size=max(_BUFFER_BYTES, far * _REMOTE_BYTES // max(metadata.num_columns, 1)),
                pre_buffer=False,
                page_checksum_verification=True,
            )
            if file.metadata.num_rows != sum(
                file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)
            ):
                raise ValueError("its row counts disagree")
            yield file
        except InputError:
            raise
        except (pa.ArrowException, ValueError) as error:
            raise InputError(
                f"{source.name} is not a whole Parquet file: {shown(str(error), 200)}"
            ) from error


def _repetitive_columns(metadata: Any) -> list[int]:
    """The text columns that are best left as codes. Each batch would bring all levels of the others again."""
    texts = [
        place
        for place in range(metadata.num_columns)
        if metadata.schema.column(place).logical_type.type == "STRING"
    ]
    if not (texts and metadata.num_row_groups):
        return []
    group = metadata.row_group(0)
    return [place for place in texts if group.column(place).total_uncompressed_size < 2 * group.num_rows]


def _count_rows(source: DataFile) -> int:
    with _opened(source) as file:
        return int(file.metadata.num_rows)


def _decoded(array: Any) -> Any:
    if pa.types.is_dictionary(array.type) or is_text(array.type):
        array.validate(full=True)
    return array if array.type == pa.dictionary(pa.int32(), pa.string()) else simplified(array)


def _kind(source: DataFile, field: Any) -> Any:
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    if not is_usable(kind):
        raise InputError(
            f"{source.name}: column {shown(field.name)} holds {shown(str(kind))}, not numbers or text. "
            f"Convert it, or leave it out with --drop {shown(field.name)}"
        )
    return kind


def _are_labels(kind: Any) -> bool:
    return not (is_numeric(kind) or pa.types.is_null(kind))


def only_column(source: DataFile) -> Array:
    """The targets in a file of one column."""
    with _opened(source) as file:
        index = _index_columns(file.schema_arrow)
        fields = [field for place, field in enumerate(file.schema_arrow) if place not in index]
        if len(fields) != 1:
            raise InputError(f"{source.name} has {len(fields)} columns, but targets are one column")
        name = fields[0].name
        manner = Manner(text_target=_are_labels(_kind(source, fields[0])))
        check_memory(source.name, 8 * file.metadata.num_rows)
        array = _decoded(file.read([name], use_threads=False)[0].combine_chunks())
        try:
            y = targets(array, name, manner)
            if len(missing := np.flatnonzero(y == "" if manner.text_target else np.isnan(y))):
                raise BadCell(missing[0], name, number_fault(written(array, missing[0]), ".", None))
        except BadCell as bad:
            raise InputError(f"{source.name}, row {bad.row + 1}, {bad}") from None
        return y


def _index_columns(schema: Any) -> list[int]:
    """Those that pandas stored as a frame's index."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    return [place for place, name in enumerate(schema.names) if name in index]
