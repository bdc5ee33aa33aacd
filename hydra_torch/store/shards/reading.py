"""Reading a rank's part of a shard folder, on any number of ranks."""

import numpy as np

from ...comm import Communicator
from ...data.matrices import check_compressed
from ...errors import InputError
from ...inputs.shard import Loaded, RowShard
from ...util.arrays import Array
from ...util.storage import StrPath, locate
from .column_parts import joined_columns
from .manifest import Manifest
from .part import ROW_VECTORS
from .ranges import Range, blank, filled, joined_starts, joined_values, ranges_of


def read_shard(folder: StrPath, comm: Communicator) -> Loaded:
    """Collective. This rank's rows, or its columns on the rows that they touch; and those rows' targets."""
    with comm.together():
        folder = locate(folder)
        manifest = Manifest.load(folder)
    comm.require_same({"the shards": manifest.identity()})
    with comm.together():
        ranges = ranges_of(manifest.files(folder), comm.rank, comm.size)
        try:
            shard, vectors = (_joined_rows if manifest.split == "rows" else joined_columns)(manifest, ranges)
            return Loaded(shard, manifest.as_given(vectors), *map(vectors.get, ROW_VECTORS))
        except InputError as error:
            if str(folder) in str(error):
                raise
            raise InputError(f"cannot use the shards in {folder}: {error}") from error


def _joined_rows(manifest: Manifest, ranges: list[Range]) -> tuple[RowShard, dict[str, Array]]:
    """They are stored as the solver needs them, so what lies in one file is mapped."""
    starts = joined_starts(ranges)
    if len(ranges) == 1:
        columns = ranges[0].file.mapped("columns", ranges[0].entries)
    else:
        pieces = (piece for part in ranges for piece in part.file.pieces("columns", part.entries))
        columns = filled(blank(starts[-1], np.int32), pieces)
    values = joined_values(ranges, {part.dtype for part in manifest.parts})
    matrix = check_compressed(starts, columns, values, (len(starts) - 1, manifest.width), True)
    vectors = {}
    for name in ("targets", *manifest.parts[0].vectors):
        pieces = (piece for part in ranges for piece in part.file.pieces(name, part.lines))
        vectors[name] = filled(np.empty(len(starts) - 1), pieces)
    return RowShard((matrix, manifest.schema)), vectors
