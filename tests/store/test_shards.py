import gzip
import shutil
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import safetensors.numpy
from cluster_support import command, example, flip_bit, trained, write_libsvm
from scipy import sparse
from sklearn.linear_model import Lasso

import hydra_torch as ht
from hydra_torch.comm import Solo, ThreadRanks
from hydra_torch.commands import shard as shard_command
from hydra_torch.formats import ReadOptions
from hydra_torch.placement.partition import PARTITIONS
from hydra_torch.store.shards import manifest, part, read_shard, sorting, write_within_budget


@pytest.fixture
def text(tmp_path):
    return write_libsvm(tmp_path / "data.svm", *example())


@pytest.fixture(params=["rows", "columns"])
def split(request):
    return request.param


@pytest.fixture
def folder(tmp_path, text, split):
    command("shard", 2, text, "--out", tmp_path / "shards", "--split", split)
    return tmp_path / "shards"


def assembled(folder, ranks, shape):
    """The matrix and targets that the ranks read between them."""
    A, y = np.zeros(shape), np.full(shape[0], None)
    read = ThreadRanks(ranks).run(lambda comm: read_shard(folder, comm)[:2])
    if isinstance(read[0][0], ht.RowShard):
        blocks = [sparse.csr_array(shard._matrix.operator()) for shard, _ in read]
        return sparse.vstack(blocks).toarray(), np.concatenate([targets for _, targets in read])
    for shard, targets in read:
        A[np.ix_(shard.rows.numpy(), shard.columns.numpy())] += shard.tensor.to_dense().numpy()
        y[shard.rows.numpy()] = targets
    return A, y


@pytest.mark.parametrize(
    ("writers", "partition"),
    [
        (1, "balanced"),
        (2, "random"),
        (3, "contiguous"),
        (3, "clustered"),
        (4, "balanced"),
        (1, None),
        (3, None),
    ],
)
@pytest.mark.parametrize("ones", ["no", "some", "all"])
def test_any_number_of_ranks_reads_the_same_matrix(tmp_path, writers, partition, ones, monkeypatch):
    monkeypatch.setattr(part, "BLOCK_BYTES", 512)
    monkeypatch.setattr("hydra_torch.placement.transpose.SMALLEST_CHUNK", 16)
    A, y = example()
    A.data[: {"no": 0, "some": A.nnz * 2 // 3, "all": A.nnz}[ones]] = 1
    how = ("--partition", partition) if partition else ("--split", "rows")
    command("shard", writers, write_libsvm(tmp_path / "data", A, y), "--out", tmp_path / "s", *how)
    stored = sum(safetensors.numpy.load_file(path)["values"].size for path in (tmp_path / "s").glob("part-*"))
    assert (stored == 0) == (ones == "all")
    for readers in (1, 2, 3, 4, 7):
        found, targets = assembled(tmp_path / "s", readers, A.shape)
        assert np.array_equal(found, A.toarray())
        assert np.array_equal(targets, y)


@pytest.mark.parametrize("budget", [2**12, 2**15, 2**23])
def test_sorting_on_disk_writes_the_same_part(tmp_path, budget, split, monkeypatch):
    monkeypatch.setattr(sorting, "_MOST_RUNS", 3)
    text = write_libsvm(tmp_path / "data.svm", *example())
    text.write_text(text.read_text() + "1 0:2 3:0\n")  # the index base shows only at the end
    command("shard", 1, text, "--out", tmp_path / "memory", "--dtype", "float32", "--split", split)
    write_within_budget(str(text), ReadOptions(), tmp_path / "disk", "float32", budget, split)
    first, second = (next((tmp_path / name).glob("part-*")) for name in ("memory", "disk"))
    assert first.read_bytes() == second.read_bytes()
    assert len(list((tmp_path / "disk").iterdir())) == 2
    first, second = (manifest.Manifest.load(tmp_path / name) for name in ("memory", "disk"))
    assert first.identity() == second.identity()


def test_a_part_is_a_safetensors_file_and_is_mapped(tmp_path, text):
    command("shard", 1, text, "--out", tmp_path / "s", "--split", "columns")
    (path,) = (tmp_path / "s").glob("part-*")
    arrays, (A, y) = safetensors.numpy.load_file(path), example()
    stored = sparse.csc_array((arrays["values"], arrays["rows"], arrays["starts"]), (90, 48))
    assert np.array_equal(stored.toarray(), A.toarray()[:, arrays["column_ids"]])
    assert np.array_equal(arrays["targets"], y)
    columns = read_shard(tmp_path / "s", Solo())[0]._matrix.stored
    with path.open("r+b") as file:  # only a map would see this
        file.seek(-4 * len(arrays["empty_rows"]) - 4 * A.nnz - 8, 2)
        file.write(np.float64(7).tobytes() + np.int32(5).tobytes())
    assert (columns.entries()[1][-1], columns.entries()[0][0]) == (7, 5)


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_text_and_shards_give_scikit_learns_model(tmp_path, text, folder, ranks):
    A, y = example()
    oracle = Lasso(0.5 / len(y), tol=1e-13, max_iter=10**5).fit(A.toarray(), y)
    for data in (text, folder):
        trained(tmp_path, ranks, data, "--l1", 0.5, "--intercept", "--tol", 1e-13, "--out", tmp_path / "m")
        model = ht.load(tmp_path / "m")
        assert model.x.numpy() == pytest.approx(oracle.coef_, abs=1e-5)
        assert model.intercept == pytest.approx(oracle.intercept_, abs=1e-5)
        assert model.origin.index_base == 1


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_ridge_problems_agree_in_either_orientation(tmp_path, text, folder, loss):
    whole = ht.solve(*example(), loss=loss, penalty=ht.L2(1), intercept=True, tol=1e-10)
    for data, ranks in ((text, 1), (text, 3), (folder, 3)):
        flags = "--loss", loss, "--l2", 1, "--intercept", "--tol", 1e-10, "--out", tmp_path / "m"
        assert trained(tmp_path, ranks, data, *flags)["objective"] == pytest.approx(whole.objective)
        assert ht.load(tmp_path / "m").x.numpy() == pytest.approx(whole.x.numpy(), abs=1e-3)


@pytest.mark.parametrize(
    ("penalty", "partition", "size"),
    [*(("--l1", name, 2) for name in PARTITIONS), ("--l2", "balanced", 1.5)],
)
def test_a_wide_file_costs_nothing_of_its_width(tmp_path, penalty, partition, size):
    """NumPy tells tracemalloc of every array, even of one whose pages are never touched."""
    for width in (6, 16_000_000):  # the first run compiles the kernels
        (tmp_path / "wide").write_text(f"3 {width}:1\n-3 5:1\n")
        if width > 6:
            tracemalloc.start()
        try:
            for ranks in (1, 3):
                flags = penalty, 1, "--partition", partition, "--out", tmp_path / "m"
                trained(tmp_path, ranks, tmp_path / "wide", *flags)
                model = ht.load(tmp_path / "m")
                assert model._columns.tolist() == [4, width - 1]
                assert model._values == pytest.approx([-size, size], abs=1e-2)
            assert tracemalloc.get_traced_memory()[1] < 8_000_000
        finally:
            tracemalloc.stop()


def test_a_hashed_index_of_two_billion_is_refused(tmp_path):
    (tmp_path / "wide").write_text("3 2000000000:1\n-3 5:1\n")
    for name, ranks, *flags in (("train", 3), ("shard", 2), ("shard", 1, "--memory", "8M")):
        with pytest.raises(ht.InputError, match="claims 2,000,000,000 columns"):
            command(name, ranks, tmp_path / "wide", "--out", tmp_path / "out", *flags)


@pytest.mark.parametrize("content", ["2 1:1 2:1\n", "2\n2\n", "1 1:0\n2 2:1\n"])
def test_less_data_than_ranks(tmp_path, content, split):
    (tmp_path / "few").write_text(content + "0 2:0\n")
    whole = ht.solve(*ht.read(tmp_path / "few"), penalty=ht.L1(0.1), tol=1e-10)
    command("shard", 4, tmp_path / "few", "--out", tmp_path / "s", "--split", split)
    whole.model.save(tmp_path / "m")
    for data, ranks in (("few", 4), ("s", 1), ("s", 4), ("s", 5)):
        command("predict", ranks, tmp_path / "m", tmp_path / data, "--out", tmp_path / "p")
        assert np.loadtxt(tmp_path / "p") == pytest.approx(whole.model.predict(ht.read(tmp_path / "few")[0]))
        report = trained(tmp_path, ranks, tmp_path / data, "--l1", 0.1, "--tol", 1e-10)
        assert report["objective"] == pytest.approx(whole.objective)


@pytest.mark.parametrize("how", [(3,), (1, "--memory", "8M")])
def test_a_table_keeps_its_names_and_labels(tmp_path, how, split, capsys):
    how = (*how, "--split", split)
    rows = [f"{k % 3},{k % 3 == 1:d},{k / 10},{('ham', 'spam', 'éggs')[k % 3]}" for k in range(30)]
    (tmp_path / "t.csv").write_text("\n".join(["a,b,c,kind", *rows]), "utf-8")
    command("shard", how[0], tmp_path / "t.csv", "--target", "kind", "--out", tmp_path / "s", *how[1:])
    flags = "--loss", "logistic", "--l2", 0.1, "--intercept", "--out", tmp_path / "m"
    trained(tmp_path, 2, tmp_path / "s", *flags)
    assert ht.load(tmp_path / "m").origin.names == ("a", "b", "c")
    for data, ranks in (("t.csv", 1), ("t.csv", 4), ("s", 1), ("s", 4)):
        capsys.readouterr()
        command("predict", ranks, tmp_path / "m", tmp_path / data)
        out, err = capsys.readouterr()
        assert out == "ham\nspam\néggs\n" * 10
        assert err.startswith("accuracy 100.0000% (30 of 30)\nlog_loss 0.044")
    with pytest.raises(ht.InputError, match="give --target to shard"):
        trained(tmp_path, 2, tmp_path / "s", "--target", "a")


@pytest.mark.parametrize("ranks", [1, 3])
def test_predictions_are_in_row_order_on_any_ranks(tmp_path, text, folder, ranks):
    A, _ = example()
    model = ht.solve(*ht.read(text), penalty=ht.L1(1), intercept=True).model
    model.save(tmp_path / "m")
    for data in (text, folder):
        command("predict", ranks, tmp_path / "m", data, "--out", tmp_path / "p")
        assert np.loadtxt(tmp_path / "p") == pytest.approx(A @ model.x.numpy() + model.intercept)


@pytest.mark.parametrize("how", [(2,), (1, "--memory", "8M")])
def test_the_split_follows_the_shape_of_the_data(tmp_path, text, how):
    blocks = sparse.block_diag([example(seed=seed)[0] for seed in range(4)], "csr")
    wide = sparse.hstack([example()[0], sparse.eye(90, 20_000, 19_910)], "csr")
    for A, split in ((example()[0], "rows"), (blocks, "columns"), (wide, "columns")):
        write_libsvm(text, A, np.ones(A.shape[0]))
        command("shard", how[0], text, "--out", tmp_path / "s", *how[1:])
        assert manifest.Manifest.load(tmp_path / "s").split == split
        assert trained(tmp_path, 2, text, "--l1", 1)["split"] == split


def test_the_papers_method_takes_row_shards_too(tmp_path, text):
    command("shard", 2, text, "--out", tmp_path / "s", "--split", "rows")
    report = trained(tmp_path, 3, tmp_path / "s", "--l1", 0.5, "--l2", 1, "--method", "hydra")
    assert report["split"] == "columns"
    assert report["objective"] == pytest.approx(
        trained(tmp_path, 1, text, "--l1", 0.5, "--l2", 1)["objective"], 2e-6
    )


def test_a_rank_reads_its_rows_of_billions_and_no_others(tmp_path, text):
    """Only the last part exists."""
    command("shard", 1, text, "--out", tmp_path / "s", "--split", "rows")
    listed = manifest.Manifest.load(tmp_path / "s")
    absent = part.Outline("part-00009-00000000.safetensors", 0, 2**31 - 1, 0, 2**33, part.ONES, "rows")
    checksums = np.concatenate([np.zeros(2 * absent.blocks, np.uint32), listed.checksums])
    replace(listed, height=2**32 + 88, parts=[absent, absent, *listed.parts], checksums=checksums).save(
        tmp_path / "s"
    )
    last = Solo()
    last.rank, last.size, last.gather_json = 2, 3, lambda value: [value]
    shard, y = read_shard(tmp_path / "s", last)[:2]
    assert np.array_equal(shard._matrix.operator().toarray(), example()[0].toarray())
    assert np.array_equal(y, example()[1])


def test_balanced_parts_are_even(tmp_path):
    rng = np.random.default_rng(0)
    A = sparse.csr_array(1.0 * (rng.random((300, 400)) < np.linspace(0, 0.6, 400) ** 2))
    write_libsvm(tmp_path / "skewed", A, np.ones(300))
    (tmp_path / "skewed.gz").write_bytes(gzip.compress((tmp_path / "skewed").read_bytes()))
    command("shard", 4, tmp_path / "skewed.gz", "--out", tmp_path / "s", "--split", "columns")
    entries = [part.entries for part in manifest.Manifest.load(tmp_path / "s").parts]
    assert entries == pytest.approx([A.nnz / 4] * 4, rel=0.15)


@pytest.mark.parametrize("name", ["part-00001-*", manifest.NAME])
def test_every_kind_of_damage_is_named(folder, name):
    (path,) = folder.glob(name)
    whole = path.read_bytes()

    def refused():
        with pytest.raises(ht.InputError, match=path.name):
            ThreadRanks(2).run(lambda comm: read_shard(folder, comm))
        path.write_bytes(whole)

    for at in range(0, len(whole), len(whole) // 40):
        if name != manifest.NAME or whole[at] != ord(" "):  # the padding of a header means nothing
            flip_bit(path, at)
            refused()
        path.write_bytes(whole[:at])
        refused()
    path.unlink()
    refused()


@pytest.mark.parametrize(
    ("field", "value"),
    [
        *(("rows", -1), ("rows", 10**6), ("starts", -5), ("starts", 10**9), ("values", np.nan)),
        *(
            ("row_ids", -1),
            ("row_ids", 10**9),
            ("column_ids", -1),
            ("column_ids", 10**9),
            ("targets", np.inf),
        ),
    ],
)
def test_nonsense_with_right_checksums_reaches_no_kernel(tmp_path, text, split, field, value):
    folder = tmp_path / "s"
    command("shard", 1, text, "--out", folder, "--split", split)
    listed = manifest.Manifest.load(folder)
    arrays = safetensors.numpy.load_file(folder / listed.parts[0].file)
    field = field if field in arrays else "columns"
    arrays[field][3] = value
    checksums = part.write_part(folder, listed.parts[0], {name: [array] for name, array in arrays.items()})
    replace(listed, checksums=checksums).save(folder)
    for ranks in (1, 2):
        with pytest.raises(ht.InputError):
            trained(tmp_path, ranks, folder, "--l1", 1)


def test_a_newer_format_is_refused(tmp_path, text, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(manifest, "FORMAT_VERSION", part.FORMAT_VERSION + 1)
        command("shard", 1, text, "--out", tmp_path / "s")
    with pytest.raises(ht.InputError, match="upgrade hydra_torch"):
        trained(tmp_path, 2, tmp_path / "s")


def test_old_shards_stay_until_new_ones_are_whole(tmp_path, text, folder):
    before = sorted(folder.iterdir())
    (tmp_path / "bad").write_text(text.read_text() + "1 2:abc\n")
    for how in ((2,), (1, "--memory", "8M")):
        with pytest.raises(ht.InputError, match="line 91"):
            command("shard", how[0], tmp_path / "bad", "--out", folder, *how[1:])
        assert sorted(folder.iterdir()) == before
    command("shard", 3, text, "--out", folder)
    assert len(list(folder.iterdir())) == 4
    assert not set(before) & set(folder.glob("part-*"))


def test_bad_requests_end_with_status_2(tmp_path, text, folder, capsys):
    (tmp_path / "huge").write_text("1 1:1e60\n")
    for arguments, cause in (
        ((text, "--out", tmp_path), "which is no shard"),
        ((text, "--out", text), "it is a file"),
        ((folder, "--out", tmp_path / "s"), "holds shards already"),
        ((tmp_path / "huge", "--out", tmp_path / "s", "--dtype", "float32"), "too large for float32"),
    ):
        assert shard_command.main(list(map(str, arguments))) == 2
        assert cause in capsys.readouterr().err
    assert not (tmp_path / "s").exists()


def test_ranks_with_other_data_say_so(tmp_path, text, folder):
    other = shutil.copy(text, tmp_path / "other.svm")
    command("train", 2, text, "--quiet", "--l1", 1, of_rank={1: (other, "--quiet", "--l1", 1)})
    other.write_text(text.read_text().replace(":1.5", ":2.5"))
    command("shard", 2, other, "--out", tmp_path / "other")
    for mine, theirs, cause in (
        (text, other, "the data's content"),
        (folder, tmp_path / "other", "the shards"),
        (folder, text, "the data: rank 0 has a shard folder"),
    ):
        with pytest.raises(ht.InputError, match=f"the ranks disagree on {cause}"):
            command("train", 2, mine, of_rank={1: (theirs,)})
    with pytest.raises(ht.InputError, match="a file system that all nodes share"):
        command("shard", 2, text, "--out", tmp_path / "a", of_rank={1: (text, "--out", tmp_path / "b")})
