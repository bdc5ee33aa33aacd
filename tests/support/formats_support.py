"""Shared by the tests of the file readers."""

from types import SimpleNamespace

import numpy as np
from scipy import sparse

from hydra_torch.comm import ThreadRanks
from hydra_torch.formats import ReadOptions, read_chunks, read_part


def write(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def model_of(matrix):
    return SimpleNamespace(origin=matrix.hydra_origin, width=matrix.shape[1])


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def assert_same_bits(found, expected):
    found, expected = dense(found), dense(expected)
    assert (found.shape, found.dtype.kind) == (expected.shape, expected.dtype.kind)
    if found.dtype.kind == "f":
        assert found.dtype == expected.dtype
        found, expected = (part.view(f"u{part.itemsize}") for part in (found, expected))
    np.testing.assert_array_equal(found, expected)


def _joined(pieces, matrices):
    lengths = [matrix.shape[0] for matrix in matrices]
    assert [piece.first_row for piece in pieces] == np.cumsum([0, *lengths[:-1]]).tolist()
    y = None if pieces[0].y is None else np.concatenate([piece.y for piece in pieces])
    return np.vstack(matrices), y


def on_ranks(path, ranks, like=None, **options):
    """The whole matrix and targets, put together from each rank's part."""
    parts = ThreadRanks(ranks).run(lambda comm: read_part(path, comm, ReadOptions(**options), like))
    assert len({(part.schema, part.total_rows) for part in parts}) == 1
    assert parts[0].total_rows == sum(part.matrix.shape[0] for part in parts)
    return _joined(parts, [dense(part.matrix) for part in parts])


def in_chunks(path, size, like=None, **options):
    """The same from chunks, moved as `read_chunks` describes."""
    chunks = list(read_chunks(path, ReadOptions(**options), like, chunk_bytes=size))
    last, matrices = chunks[-1], []
    for chunk in chunks:
        shift = (chunk.schema.index_base or 0) - (last.schema.index_base or 0)
        padding = (shift, last.matrix.shape[1] - chunk.matrix.shape[1] - shift)
        matrices.append(np.pad(dense(chunk.matrix), ((0, 0), padding)))
    return _joined(chunks, matrices)
