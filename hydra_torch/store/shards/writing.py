"""Writing a shard folder from memory: each rank reads some rows, and writes one part."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...comm import Communicator
from ...errors import InputError
from ...formats import ReadOptions, read_part
from ...formats.options import Like
from ...inputs.examples import deal_out_columns
from ...inputs.shard import Examples
from ...inputs.source import Source
from ...kernels.columns import Columns
from ...kernels.workers import Workers, even_cuts
from ...placement.choosing import cheaper_split
from ...util.arrays import Array, spans
from ...util.storage import Location
from .manifest import MOST_LABELS, Manifest, new_part, stored_vectors, target_vectors
from .part import ONES, ROW_VECTORS, Outline, write_part


def in_precision(matrix: Any, dtype: str | None) -> Any:
    """A reader's matrix, with values of this type. None keeps them as they were read."""
    values = matrix.data if sp.issparse(matrix) else matrix
    if dtype is None or values.dtype == dtype:
        return matrix
    try:
        with np.errstate(over="raise"):
            values = values.astype(dtype)
    except FloatingPointError:
        raise InputError(f"the data has a value too large for {dtype}: leave out --dtype") from None
    return (
        sp.csr_array((values, matrix.indices, matrix.indptr), matrix.shape) if sp.issparse(matrix) else values
    )


def label_list(seen: Iterable[str]) -> list[str]:
    """The distinct labels, in order of appearance."""
    labels = list(dict.fromkeys(seen))
    if len(labels) > MOST_LABELS:
        raise InputError(f"the targets have more than {MOST_LABELS:,} different labels: check --target")
    return labels


def label_codes(labels: list[str], y: Array) -> Array:
    known = np.array(labels, str)
    order = np.argsort(known)
    return order[np.searchsorted(known, y, sorter=order)]


def write_together(
    comm: Communicator,
    data: str,
    options: ReadOptions,
    folder: Location,
    dtype: str | None,
    split: str,
    partition: str,
    seed: int,
    like: Like | None = None,
) -> Manifest:
    """Collective. Convert a data file to one part for each rank."""
    with new_part(comm, folder) as name:
        part = read_part(data, comm, options, like)
        y, schema, height, labels = part.y, part.schema, part.total_rows, None
        has_targets = y is not None
        if y is None:
            y = np.zeros(part.matrix.shape[0])
        elif y.dtype.kind == "U":
            told = comm.gather_json(np.unique(y)[: MOST_LABELS + 1].tolist())
            labels = label_list(label for own in told for label in own)
            y = label_codes(labels, y)
        with comm.together():
            examples = Examples(in_precision(part.matrix, dtype), part.first_row, schema)
            weights, offset = part.weights, part.offset
            del part
            source = Source.unlabelled(examples, Workers())
            source.targets = replace(source.targets, y=y.astype(np.float64), offset=offset)
            if weights is not None:
                source.targets = replace(source.targets, weights=weights)
        if split == "auto":
            split = cheaper_split(comm, source.matrix, max(2, comm.size))
        if split == "columns":
            deal_out_columns(comm, source, partition, seed)
        with comm.together():
            outline, checksums = (_write_rows if split == "rows" else _write_columns)(source, folder, name)
        outlines = [Outline(**told) for told in comm.gather_json(asdict(outline))]
        manifest = Manifest(
            height, source.width, schema, has_targets, labels, outlines, comm.all_gather(checksums)
        )
        with comm.together():
            if comm.rank == 0:
                manifest.save(folder)
    return manifest


def _stored_type(columns: Columns) -> str:
    return ONES if columns.nnz == columns.scan(slice(0, columns.width))[2] else columns.dtype.name


def _row_vectors(source: Source) -> dict[str, Array]:
    vectors = dict(
        zip((*target_vectors(source.schema), *ROW_VECTORS), source.targets.vectors(), strict=False)
    )
    return {name: vectors[name] for name in ("targets", *stored_vectors(source.schema))}


def _write_rows(source: Source, folder: Location, name: str) -> tuple[Outline, Array]:
    examples = source.matrix.turned(by_rows=True).stored.without_zeros()
    outline = Outline(
        name,
        0,
        examples.width,
        0,
        examples.nnz,
        _stored_type(examples),
        "rows",
        stored_vectors(source.schema),
    )
    cuts = even_cuts(examples.starts, 1 + examples.nnz // 2**20)

    def pieces(field: int) -> Iterator[Array]:
        return (examples.take(span).entries()[field] for span in map(slice, cuts, cuts[1:]))

    arrays: dict[str, Iterable[Array]] = {
        "starts": [examples.starts],
        **{field: [vector] for field, vector in _row_vectors(source).items()},
        "columns": pieces(0),
        "values": pieces(1),
    }
    return outline, write_part(folder, outline, arrays)


def _write_columns(source: Source, folder: Location, name: str) -> tuple[Outline, Array]:
    """The source's matrix is put in order in place."""
    assert source.row_ids is not None and source.column_ids is not None  # noqa: PT018
    matrix, order = source.matrix.stored.scipy(), np.argsort(source.row_ids)
    place = np.argsort(order)
    for span in spans(matrix.nnz):
        matrix.indices[span] = place[matrix.indices[span]]
    matrix.sort_indices()
    matrix.eliminate_zeros()
    columns = Columns.of(matrix)
    rows, values = columns.entries()
    empty = np.flatnonzero(columns.row_counts() == 0)
    outline = Outline(
        name,
        columns.width,
        columns.height,
        len(empty),
        columns.nnz,
        _stored_type(columns),
        "columns",
        stored_vectors(source.schema),
    )
    arrays = {
        "column_ids": source.column_ids,
        "starts": columns.starts,
        "row_ids": source.row_ids[order],
        **{field: vector[order] for field, vector in _row_vectors(source).items()},
        "values": values,
        "rows": rows,
        "empty_rows": empty,
    }
    return outline, write_part(folder, outline, {field: [array] for field, array in arrays.items()})
