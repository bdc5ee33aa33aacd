import io
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io
from formats_support import assert_same_bits, in_chunks, model_of, on_ranks, write
from scipy import sparse

from hydra_torch import InputError
from hydra_torch.comm import ThreadRanks
from hydra_torch.formats import ReadOptions, read, read_part, zip_members

COORDINATE = "%%MatrixMarket matrix coordinate real general\n"
SQUARE = np.array([[1.0, 2, 0], [2, 0, -3], [0, -3, 4]])


def saved(save, *arrays, **named):
    save(stream := io.BytesIO(), *arrays, **named)
    return stream.getvalue()


def csr_file(**changes):
    arrays = {"format": b"csr", "shape": [2, 2], "data": [1.0, 2], "indices": [0, 1], "indptr": [0, 1, 2]}
    return saved(np.savez, **{**arrays, **changes})


def zipped(name, content):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr(name, content)
    return stream.getvalue()


@pytest.mark.parametrize("kind", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize(
    ("matrix", "symmetry"),
    [
        (SQUARE[:2], "general"),
        (SQUARE, "symmetric"),
        (np.tril(SQUARE, -1) - np.triu(SQUARE, 1), "skew-symmetric"),
    ],
)
def test_matrix_market_gives_the_full_matrix(tmp_path, kind, matrix, symmetry):
    path = write(tmp_path / "data", saved(scipy.io.mmwrite, kind(matrix), symmetry=symmetry))
    assert sparse.issparse(read(path)[0]) == (kind is sparse.coo_array)
    for found, y in (on_ranks(path, 4), in_chunks(path, 1)):
        assert_same_bits(found, matrix)
        assert y is None


def test_matrix_market_spellings(tmp_path):
    pattern = "%%MatrixMarket matrix coordinate pattern symmetric\r\n% c\r\n\r\n2 2 2\r\n1 1\r\n\r\n2 1"
    assert_same_bits(read(write(tmp_path / "data", pattern.encode("utf-16")))[0], [[1.0, 1], [1, 0]])
    repeats = COORDINATE + "1 2 3\n1 2 1.5D+02\n% note\n 1\t1  +2\n1 1 1\n"
    assert_same_bits(read(write(tmp_path / "data", repeats))[0], [[3.0, 150]])


BAD_FILES = {
    **{
        f"line 4: expected a row from 1 to 2.*{line}": COORDINATE + f"2 2 3\n1 1 1\n{line}\n2 2 1\n"
        for line in ("1 2 1,5", "1 2 1x", "1 2 3 4", "1 2", "1 1.5 2", "3 1 1", "1 0 1", "1 2 nan")
    },
    "has 1 of its 2 entries": COORDINATE + "2 2 2\n1 1 1\n",
    "more than the 1 entries": COORDINATE + "2 2 1\n1 1 1\n2 2 1\n",
    "no line of sizes": COORDINATE,
    "expected the banner": COORDINATE.replace("real", "complex") + "1 1 1\n1 1 1 1\n",
    "both sides": COORDINATE.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n",
    "9,000,000,000 entries need more": COORDINATE + "9 9 9000000000\n",
    "claims 2,000,000,000 rows": COORDINATE + "2000000000 1 1\n1 1 1\n",
    "claims 2,000,000,000 columns": csr_file(shape=[2, 2 * 10**9]),
    "cut short: an array of shape": saved(np.save, SQUARE).replace(
        b"(3, 3), }" + b" " * 9, b"(3000000000, 3), }"
    ),
    "index outside its shape": csr_file(indices=[0, 2]),
    "damaged: it has an index": csr_file(indices=[-1, 0], format=b"csc"),
    "offsets do not ascend": csr_file(indptr=[0, 3, 2]),
    "'indptr' should hold 3 integers": csr_file(indptr=[0, 2]),
    "cut short or damaged": csr_file()[:-30],
    "row 2, column 2 .*nan is not a finite": csr_file(data=[1, np.nan]),
    "row 1, column 2 .*inf is not a finite": saved(np.save, [[0, np.inf]]),
    "Save A.tocsr": saved(sparse.save_npz, sparse.dia_array(SQUARE)),
    "holds the arrays 'X', 'y'": saved(np.savez, X=SQUARE, y=SQUARE[0]),
    "holds 'object'": saved(np.save, np.array([[None]])),
    "holds 'complex128'": saved(np.save, [[1j]]),
    "a matrix has rows and columns": saved(np.save, [1.0]),
    "a workbook": zipped("xl/workbook.xml", "<workbook/>"),
    "a pickle": pickle.dumps([1]),
    "is JSON": '[{"a": 1}]',
    "binary data": bytes(range(256)),
}


@pytest.mark.parametrize("cause", BAD_FILES)
def test_a_bad_file_names_its_cause(tmp_path, cause):
    with pytest.raises(InputError, match=f"data.*{cause}"):
        on_ranks(write(tmp_path / "data", BAD_FILES[cause]), 2)


@pytest.mark.parametrize(
    ("stored", "loaded"), [("i1", "f8"), ("?", "f8"), (">f8", "f8"), ("f4", "f4"), ("f2", "f4")]
)
def test_npy_types(tmp_path, stored, loaded):
    matrix = SQUARE.astype(stored)
    for save in (np.save, np.savez_compressed):
        path = write(tmp_path / "data", saved(save, np.asfortranarray(matrix[:2])))
        assert_same_bits(on_ranks(path, 3)[0], matrix[:2].astype(loaded))


def test_npz_with_unsorted_and_repeated_entries(tmp_path):
    path = write(tmp_path / "data", csr_file(data=[1, 2, 4], indices=[1, 0, 1], indptr=[0, 3, 3]))
    matrix = read(path)[0]
    assert (matrix.indices.tolist(), matrix.data.tolist()) == ([0, 1], [2, 5])


def test_entries_in_any_order_are_sorted_through_a_file(tmp_path):
    matrix = sparse.random_array(
        (1000, 400), density=0.5, format="csc", random_state=np.random.default_rng(0)
    )
    path = write(tmp_path / "data", saved(sparse.save_npz, matrix, compressed=False))
    for found, _ in (on_ranks(path, 2), in_chunks(path, 50_000)):
        assert_same_bits(found, matrix)


def test_widths_must_agree(tmp_path):
    model = model_of(read(write(tmp_path / "0", saved(np.save, SQUARE)))[0])
    with pytest.raises(InputError, match="has 2 columns, but the model has 3"):
        read(write(tmp_path / "1", saved(np.save, SQUARE[:, :2])), like=model)
    with pytest.raises(InputError, match="with 2 columns, but the first file is dense float64 with 3"):
        read(tmp_path)


NUMBERS, LABELS = [1.5, -2, 0], ["ham", "spam", "spam"]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1.5\n-2\n\n0", NUMBERS),
        ('"price"\r\n 1.5\r\n-2\r\n0\r\n'.encode("utf-16"), NUMBERS),
        ("ham\nspam\nspam\n", LABELS),
        ("label\nham\nspam\nspam\n", LABELS),
        (saved(np.save, NUMBERS), NUMBERS),
        (saved(np.save, np.c_[NUMBERS]), NUMBERS),
        (saved(np.save, LABELS), LABELS),
        (saved(scipy.io.mmwrite, np.c_[NUMBERS]), NUMBERS),
        (pd.DataFrame({"y": LABELS}, index=[4, 2, 7]).to_parquet(), LABELS),
    ],
    ids=range(9),
)
def test_a_file_of_targets(tmp_path, content, expected):
    target = str(write(tmp_path / "y", content))
    for data in (saved(np.save, SQUARE), "a\n1\n2\n3\n", "1:1\n2:1\n1:1\n"):
        path = write(tmp_path / "data", data)
        assert on_ranks(path, 2, target=target)[1].tolist() == expected
        assert in_chunks(path, 1, target=target)[1].tolist() == expected


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1\n2\n", "has 3 rows, but .*y has 2 targets"),
        ("1\n2\n3\n4\n", "has 3 rows, but .*y has 4 targets"),
        ("1\nNA\n3\n", "line 2: the value is missing"),
        ("1\n2\nx\n", "line 3: 'x' is not a number"),
        (",y\n0,1\n1,0\n2,1\n", "expected one target"),
        ("0,1\n1,0\n2,1\n", "commas between digits"),
        (saved(np.save, SQUARE), "targets are one column"),
        (saved(np.save, [1, np.nan, 2]), "row 2: nan"),
    ],
    ids=range(8),
)
def test_a_bad_file_of_targets(tmp_path, content, cause):
    path, target = write(tmp_path / "data", saved(np.save, SQUARE)), str(write(tmp_path / "y", content))
    for attempt in (on_ranks, in_chunks):
        with pytest.raises(InputError, match=cause):
            attempt(path, 2, target=target)
    with pytest.raises(InputError, match="there is no file price"):
        read(path, "price")


def test_ranks_read_only_their_rows_of_an_npz_and_check_it_together(tmp_path, monkeypatch):
    A, path = sparse.random_array((900, 40), density=0.5, format="csr", rng=0), tmp_path / "A.npz"
    sparse.save_npz(path, A, compressed=False)
    np.save(tmp_path / "y.npy", np.arange(900))
    options, read, counts = ReadOptions(target=str(tmp_path / "y.npy")), zip_members.Window.read, []
    monkeypatch.setattr(
        zip_members.Window, "read", lambda self, size: counts.append(size) or read(self, size)
    )
    parts = ThreadRanks(3).run(lambda comm: read_part(path, comm, options))
    assert (sparse.vstack([part.matrix for part in parts]) != A).nnz == 0
    assert np.concatenate([part.y for part in parts]).tolist() == list(range(900))
    assert 0.98 < sum(counts) / path.stat().st_size < 1.02
    whole = path.read_bytes()
    for array in (A.data[9000:9004], A.indices[9000:9016], A.indptr[400:416]):
        damaged = bytearray(whole)
        damaged[whole.index(array.tobytes())] ^= 1
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            ThreadRanks(3).run(lambda comm: read_part(path, comm, options))
