import bz2
import gzip
import io
import lzma
import os
import threading
from decimal import Decimal, localcontext

import numpy as np
import pyarrow as pa
import pytest
from formats_support import assert_same_bits, in_chunks, model_of, on_ranks, write
from scipy import sparse

from hydra_torch import InputError
from hydra_torch.comm import ThreadRanks
from hydra_torch.formats import ReadOptions, limits, read, read_chunks, read_part
from hydra_torch.tables.schema import Schema, schema_of

CLEAN = "1 1:2 3:1\n-1 2:0.5\n2\n"
A, Y = np.array([[2, 0, 1], [0, 0.5, 0], [0, 0, 0]]), np.array([1.0, -1, 2])
PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda text: pa.compress(text, "zstd", asbytes=True),
}
SPELLINGS = {
    "clean": CLEAN,
    "unsorted, comments": "# comment, 5:5\n1 3:1 1:2 # row 7\n-1 2:0.5#9:9\n2 # é\n",
    "qid": "1 qid:90000000000000001 1:2 3:1\n-1 qid:2 2:0.5\n2 qid:2\n",
    "blanks": "\n\n  1\t1:2  3:1 \n \t\n-1 2:0.5\n\n2",
    "numbers": "+1 01:2. 3:1E0\n-1.0 2:+.5\n20e-1\n",
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": "# comment\r" + CLEAN.replace("\n", "\r"),
    "legacy comment": "# é\n".encode("cp1252") + CLEAN.encode(),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")},
    **{name: pack(CLEAN.encode()) for name, pack in PACKERS.items()},
    **{
        f"two {name} frames": pack(CLEAN[:7].encode()) + pack(CLEAN[7:].encode())
        for name, pack in PACKERS.items()
    },
    "UTF-16 in gzip": gzip.compress(CLEAN.encode("utf-16")),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_the_clean_matrix(tmp_path, spelling):
    path = write(tmp_path / "data", SPELLINGS[spelling])
    for matrix, y in (read(path), on_ranks(path, 4), in_chunks(path, 5)):
        assert_same_bits(matrix, A)
        assert_same_bits(y, Y)
    matrix = read(path)[0]
    assert (matrix.format, matrix.indices.dtype, matrix.indices.tolist()) == ("csr", np.int32, [0, 2, 1])


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 2:1 2:3", "index 2 is repeated"),
        ("1 2:1 5:1 2:3", "index 2 is repeated"),
        ("1 3000000000:1", "above the limit of 2,147,483,646"),
        ("1 18446744073709551615:1", "above the limit"),
        ("1 -2:1", "index of 0 or more"),
        ("1 2", "expected index:value"),
        ("1 qid:x 2:1", "expected index:value"),
        ("1 2:1,5", "has a comma"),
        ("1 2:1e999", "too large"),
        *[
            (f"1 2:{value}", "not a finite number")
            for value in ("abc", "nan", "inf", "", ".", "1e", "1:2", "1\0")
        ],
        ("1,3 2:1", "a row takes one label"),
        ("nan 2:1", "label 'nan' is not a finite number"),
        ("2:1 3:1", "has no label"),
    ],
)
def test_a_fault_has_file_line_and_cause(tmp_path, ranks, line, cause):
    path = write(tmp_path / "data", "1 1:1 2:1\n" * 90 + f"\n# note\n{line}\n1 1:1\n")
    with pytest.raises(InputError, match=f"data, line 93: .*{cause}"):
        on_ranks(path, ranks)


@pytest.mark.parametrize("line", ["1 2:abc", "1,3 2:1", "1 2:1 2:3", "ham 1:1", "1 2:1:3", "1 x:1"])
def test_a_fault_in_the_only_line_is_still_a_libsvm_fault(tmp_path, line):
    with pytest.raises(InputError, match="data, line 1: "):
        read(write(tmp_path / "data", line))


def test_a_late_change_of_line_ends_loses_no_row_silently(tmp_path):
    with pytest.raises(InputError, match="line 20001: this line ends in CR alone"):
        read(write(tmp_path / "data", "1 1:1\n" * 20_000 + "# appended\r1 2:1\r"))


@pytest.mark.parametrize("packer", PACKERS)
def test_a_cut_off_compressed_file(tmp_path, packer):
    packed = PACKERS[packer]("".join(f"{row} {row + 1}:1\n" for row in range(3000)).encode())
    for length in (12, len(packed) // 2, len(packed) - 1):
        with pytest.raises(InputError, match="data is cut short or damaged"):
            on_ranks(write(tmp_path / "data", packed[:length]), 2)


@pytest.mark.parametrize("content", ["", "\n \n", "# only a comment\n", gzip.compress(b"", mtime=0)])
def test_an_empty_file(tmp_path, content):
    path = write(tmp_path / "data", content)
    for attempt in (lambda: on_ranks(path, 2), lambda: in_chunks(path, 9)):
        with pytest.raises(InputError, match="data is empty"):
            attempt()


def test_paths_that_cannot_be_read(tmp_path):
    (tmp_path / "year=2020").mkdir()
    cases = {
        "absent": "No such file",
        "*.svm": "no file matches",
        "": "holds the folder",
        "year=2020": "empty",
    }
    for name, cause in cases.items():
        with pytest.raises(InputError, match=cause):
            read(tmp_path / name)


def test_numbers_are_rounded_correctly(tmp_path):
    rng = np.random.default_rng(0)
    floats = rng.integers(1, 0x7FE << 52, 4000).view(float).tolist() + rng.normal(size=4000).tolist()
    texts = [format(value, style) for value in floats for style in (".9g", ".15g", ".17g", ".18e", ".25g")]
    with localcontext(prec=1100):
        for value in floats[::4]:  # midpoints of neighbouring floats, exact and cut short
            middle = (Decimal(value) + Decimal(np.nextafter(value, np.inf))) / 2
            texts += [str(middle), *(f"{middle:.{digits}e}" for digits in (16, 17, 18, 19, 21))]
    texts += [str(2**power + step) for power in (53, 54, 60, 63, 64) for step in range(-3, 4)]
    texts += ["-0", "5e-324", "2e-324", "1e-400", "0e99999999999999999999", "1.7976931348623157e308"]
    texts += ["0." + "0" * 400 + "1e401", "1" + "0" * 400 + "e-400", "9" * 19, "9" * 19 + "e285", "1e-285"]
    matrix, y = read(write(tmp_path / "data", "".join(f"{text} 1:{text}\n" for text in texts)))
    assert_same_bits(y, np.array([float(text) for text in texts]))
    assert_same_bits(matrix.data, y)


def test_a_test_file_takes_the_models_width(tmp_path, caplog):
    model = model_of(read(write(tmp_path / "train", "1 1:1 3:1\n-1 2:1\n"))[0])
    assert_same_bits(read(write(tmp_path / "test", "1 1:1"), like=model)[0], [[1.0, 0, 0]])
    assert not caplog.records
    path = write(tmp_path / "test", "1 5:1\n1 0:7 2:1 9:1\n1 2000000000:1\n")
    for count, (matrix, _) in enumerate((on_ranks(path, 3, model), in_chunks(path, 4, model)), 1):
        assert_same_bits(matrix, [[0.0, 0, 0], [0, 1, 0], [0, 0, 0]])
        assert "ignored" in caplog.records[count - 1].message
    assert len(caplog.records) == 2


def test_part_files_share_one_index_base(tmp_path):
    folder = tmp_path / "parts"
    folder.mkdir()
    files = {
        "part-2": "-1 1:1 2:1\n",
        "part-10.gz": gzip.compress(b"1 0:1 2:1"),
        "part-1": gzip.compress(b"", mtime=0),
    }
    for name, content in {
        **files,
        "part-3": "",
        "_SUCCESS": "{}",
        ".part-2.crc": "x",
        "part-2.crc": "x",
    }.items():
        write(folder / name, content)
    for path in (folder, folder / "*"):
        for matrix, y in (in_chunks(path, 99), *(on_ranks(path, ranks) for ranks in (1, 2, 5))):
            assert_same_bits(matrix, [[0.0, 1, 1], [1, 0, 1]])
            assert y.tolist() == [-1, 1]
    model = model_of(read(folder)[0])
    assert_same_bits(read(write(tmp_path / "test", "1 1:5"), like=model)[0], [[0.0, 5, 0]])


def test_a_stated_index_base(tmp_path):
    path = write(tmp_path / "data", "1 1:5\n")
    assert_same_bits(read(path, index_base=0)[0], [[0.0, 5]])
    with pytest.raises(InputError, match="line 2: there is an index 0"):
        read(write(path, "1 1:5\n1 0:1\n"), index_base=1)


def test_chunks_for_a_model_without_a_base_agree_from_the_start(tmp_path):
    model = model_of(read(write(tmp_path / "data", "1 1:5\n1 0:1\n"))[0])
    model.origin = Schema()
    chunks = read_chunks(tmp_path / "data", ReadOptions(), model, chunk_bytes=1)
    assert [chunk.matrix.toarray().tolist() for chunk in chunks] == [[[0, 5]], [[1, 0]]]


def test_a_test_file_may_lack_labels(tmp_path):
    model = model_of(read(write(tmp_path / "train", CLEAN))[0])
    matrix, y = on_ranks(write(tmp_path / "test", "1:2 3:1\n2:0.5\n"), 3, model)
    assert_same_bits(matrix, A[:2])
    assert y is None
    with pytest.raises(InputError, match=r"line 2: .* the first row has no label"):
        read(write(tmp_path / "test", "1:2\n1 2:1\n"), like=model)


def test_a_rank_reads_only_its_own_bytes(tmp_path):
    path = write(tmp_path / "data", "1 1:1\n" * 400)
    parts = ThreadRanks(4).run(lambda comm: read_part(path, comm, ReadOptions()))
    assert [part.matrix.shape[0] for part in parts] == [100] * 4


def test_ranks_that_see_different_files(tmp_path):
    paths = [write(tmp_path / "a", CLEAN), write(tmp_path / "b", CLEAN * 2)]
    with pytest.raises(InputError, match="the ranks disagree on the size"):
        ThreadRanks(2).run(lambda comm: read_part(paths[comm.rank], comm, ReadOptions()))


def _npy():
    np.save(stream := io.BytesIO(), A)
    return stream.getvalue()


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
@pytest.mark.parametrize(
    ("content", "repeats"),
    [
        (CLEAN.encode() * 60_000, 60_000),
        (gzip.compress(CLEAN.encode("utf-16")), 1),
        (b"a,b,c\n2,0,1\n0,.5,0\n0,0,0\n", 1),
        (b"%%MatrixMarket matrix coordinate real general\n3 3 3\n1 1 2\n1 3 1\n2 2 .5\n", 1),
        (_npy(), 1),
    ],
    ids=["long", "packed", "table", "market", "npy"],
)
def test_a_pipe(tmp_path, content, repeats):
    os.mkfifo(path := tmp_path / "pipe")
    with pytest.raises(InputError, match="only one rank can read"):
        on_ranks(path, 2)
    writer = threading.Thread(target=path.write_bytes, args=[content], daemon=True)
    writer.start()
    assert_same_bits(read(path)[0], np.tile(A, (repeats, 1)))
    writer.join()


def test_limits(tmp_path, monkeypatch):
    assert read(write(tmp_path / "data", f"1 {2**24}:1"))[0].shape == (1, 2**24)
    path = write(tmp_path / "data", "1 2000000000:1")
    for attempt in (lambda: read(path), lambda: next(read_chunks(path, ReadOptions()))):
        with pytest.raises(InputError, match=r"claims 2,000,000,000 columns but has at most . entries"):
            attempt()
    monkeypatch.setattr(limits, "MAX_LINE_BYTES", 50)
    with pytest.raises(InputError, match="line 2: the line is longer than the limit of 50 bytes"):
        in_chunks(write(path, "1 1:1\n1" + " " * 60 + "1:1\n"), 8)


def test_a_file_that_cannot_fit_is_refused_at_its_first_block(tmp_path, monkeypatch):
    path = write(tmp_path / "data", "1 1:1 2:1\n" * 110_000)
    os.truncate(path, 1 << 30)  # reading on would meet the zeros, and give another error
    monkeypatch.setattr("hydra_torch.util.memory.machine_memory", lambda: 2**29)
    with pytest.raises(InputError, match="needs about 1 GiB of memory"):
        read(path)


@pytest.mark.parametrize("content", ["1 0:1 1:2\n1 0:3\n", "a,b\n1,2\n3,0\n"], ids=["sparse", "dense"])
def test_the_origin_survives_only_while_the_columns_stay(tmp_path, content):
    matrix = read(write(tmp_path / "data", content))[0]
    origin, mask = matrix.hydra_origin, np.array([True, False])
    assert origin != Schema()
    kept = [matrix[[1, 0]], matrix[:1], matrix[mask], matrix[mask, :], matrix.astype("f4").copy(), 2 * matrix]
    if sparse.issparse(matrix):
        kept += [matrix.tocsc()[:1].tocoo().tocsr(), matrix.toarray()]
    assert [schema_of(result) for result in kept] == [origin] * len(kept)
    lost = [matrix[:, ::-1], matrix[..., [1, 0]], matrix[:, :1], matrix.T, matrix @ np.eye(2)]
    assert [schema_of(result) for result in lost] == [Schema()] * len(lost)
    assert type(matrix.sum()) is np.float64
    assert type(matrix @ np.ones(2)) is np.ndarray
