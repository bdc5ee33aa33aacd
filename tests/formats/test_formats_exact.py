"""Reading gives back the very bits: of real files as other readers see them, and of whatever was written."""

import gzip
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import scipy.io
from formats_support import assert_same_bits, dense, in_chunks, on_ranks, write
from scipy import sparse
from sklearn.datasets import load_svmlight_file

from hydra_torch.formats import ReadOptions, read
from hydra_torch.formats.blocks import Share, stacked
from hydra_torch.formats.detect import open_reader


def assert_same_entries(found, expected):
    assert found.shape == expected.shape
    for name in ("indptr", "indices", "data"):
        assert_same_bits(getattr(found, name), getattr(expected, name))


def test_real_libsvm_files(data):
    paths = list((data / "libsvm").iterdir())
    assert paths
    for path in paths:
        (matrix, y), (expected, expected_y) = read(path), load_svmlight_file(str(path))
        assert_same_entries(matrix, expected)
        assert_same_bits(y, expected_y)


def test_real_matrix_market_files(data):
    paths = data / "mtx" / "well1850.mtx.gz", data / "mtx" / "well1850_rhs1.mtx.gz"
    matrix, y = read(*paths)
    assert_same_entries(matrix, scipy.io.mmread(paths[0], spmatrix=False).tocsr())
    assert_same_bits(y, scipy.io.mmread(paths[1]).ravel())


@pytest.mark.parametrize(("name", "target"), [("prostate.csv", "lpsa"), ("Sonar.csv", "Class")])
def test_real_tables(data, name, target):
    matrix, y = read(data / "csv" / name, target)
    frame = pd.read_csv(data / "csv" / name)
    assert y.tolist() == frame.pop(target).tolist()
    assert_same_bits(matrix, frame.to_numpy(float))
    assert matrix.hydra_origin.names == tuple(frame.columns)


def random_data(rng):
    """Values of any size, with empty rows and columns. The first and last columns are never empty."""
    shape = rng.integers(1, 12), rng.integers(2, 8)
    matrix = rng.normal(size=shape) * 10.0 ** rng.choice([0, 0, 5, -30, 300, -315], shape)
    matrix[(rng.random(shape) < 0.5) | (rng.random((shape[0], 1)) < 0.2)] = 0
    matrix[rng.integers(shape[0]), [0, -1]] = rng.normal(size=2)
    return matrix, rng.normal(size=shape[0])


def write_libsvm(path, matrix, y, rng):
    base, end = rng.integers(2), rng.choice(["\n", "\r\n", " # note\n\n"])
    lines = [
        " ".join([repr(label), *(f"{j + base}:{row[j]!r}" for j in rng.permutation(len(row)) if row[j])])
        for label, row in zip(y.tolist(), matrix.tolist(), strict=True)
    ]
    write(path, end.join(lines))


def frame_of(matrix, y):
    return pd.DataFrame(matrix).add_prefix("x").assign(y=y)


def write_csv(path, matrix, y, rng):
    separator, decimal = rng.choice([",.", ";,", "\t.", "\t,"])
    frame_of(matrix, y).to_csv(
        path, index=False, sep=separator, decimal=decimal, quoting=rng.choice([0, 1]).item()
    )


def with_targets(save):
    def write_both(path, matrix, y, rng):
        with path.open("wb") as file:
            save(file, matrix, rng)
        np.savetxt(path.with_name("y"), y)

    return write_both


#: Each writer, and the target to read it with.
WRITERS = {
    "libsvm": (write_libsvm, None),
    "csv": (write_csv, "y"),
    "parquet": (
        lambda path, A, y, rng: frame_of(A, y).to_parquet(path, row_group_size=rng.integers(1, 6)),
        "y",
    ),
    "mtx": (with_targets(lambda file, A, rng: scipy.io.mmwrite(file, sparse.csc_array(A))), "file"),
    "npy": (with_targets(lambda file, A, rng: np.save(file, A.copy(order=rng.choice(["C", "F"])))), "file"),
    **{
        f"npz {kind}": (
            with_targets(
                lambda file, A, rng, kind=kind: sparse.save_npz(file, sparse.coo_array(A).asformat(kind))
            ),
            "file",
        )
        for kind in ("csr", "csc", "coo")
    },
}


@pytest.mark.parametrize("name", WRITERS)
def test_writing_then_reading_is_exact(tmp_path, name):
    writer, target = WRITERS[name]
    path, target = tmp_path / "data", str(tmp_path / "y") if target == "file" else target
    for seed in range(12):
        rng = np.random.default_rng(seed)
        matrix, y = random_data(rng)
        writer(path, matrix, y, rng)
        if seed % 3 == 0:
            write(path, gzip.compress(path.read_bytes()))
        ranks, size = int(rng.integers(1, 7)), int(rng.integers(1, 200))
        for found, found_y in (on_ranks(path, ranks, target=target), in_chunks(path, size, target=target)):
            assert_same_bits(found, matrix)
            assert_same_bits(found_y, y)


class Range(Share):
    def of(self, total):
        return self.rank


@pytest.mark.parametrize("name", ["libsvm", "csv"])
@pytest.mark.parametrize("seed", range(3))
def test_text_may_be_cut_at_any_byte(tmp_path, name, seed):
    rng = np.random.default_rng(seed)
    writer, target = WRITERS[name]
    matrix, y = random_data(rng)
    writer(path := tmp_path / "data", matrix[:4], y[:4], rng)
    with open_reader(str(path), ReadOptions(target), None) as reader:

        def joined(*cuts):
            blocks = (block for span in pairwise(cuts) for block in reader.blocks(Range(span, 2), 1000))
            return stacked("data", reader.empty(), blocks)

        size = path.stat().st_size
        whole = joined(0, size)
        for cut in range(size + 1):
            block = joined(0, cut, size)
            assert_same_bits(block.y, y[:4])
            assert dense(block.matrix).tobytes() == dense(whole.matrix).tobytes()
