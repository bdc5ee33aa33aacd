"""The commands against a real S3 server on loopback, with made-up credentials."""

import json
import runpy
import signal
import threading
import uuid
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pytest
from cluster_support import command, example, trained, write_libsvm

import hydra_torch as ht
from hydra_torch.comm import ThreadRanks
from hydra_torch.commands import predict, shard, train
from hydra_torch.store.shards import read_shard
from hydra_torch.util.storage import locate, remote
from hydra_torch.util.storage.remote import Remote

SERVER = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "s3_server.py"))
KEY, SECRET, BUCKET = SERVER["KEY"], SERVER["SECRET"], SERVER["BUCKET"]


@pytest.fixture(scope="module")
def running():
    if reason := SERVER["why_unavailable"]():
        pytest.skip(reason)
    import s3fs

    with SERVER["s3_server"]() as server, pytest.MonkeyPatch.context() as patch:
        # Without retries, a server that is down costs no time.
        for name, value in (server.environment | {"AWS_MAX_ATTEMPTS": "1"}).items():
            patch.setenv(name, value)
        patch.setattr(s3fs.S3FileSystem, "retries", 1)
        yield server
        s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture
def server(running):
    if running.process.poll() is not None:
        running.start()
    yield running
    running.process.send_signal(signal.SIGCONT)


@pytest.fixture
def root(server):
    return f"s3://{BUCKET}/{uuid.uuid4().hex}"


@pytest.fixture
def text(tmp_path):
    return write_libsvm(tmp_path / "data.svm", *example())


def upload(url, content):
    with locate(url).replacing() as draft:
        draft.write_bytes(content)
    return url


def names(url):
    return sorted(entry.name for entry in locate(url).iterdir())


@pytest.mark.parametrize("split", ["rows", "columns"])
def test_data_shards_checkpoints_model_and_report_at_urls(tmp_path, root, text, split):
    flags = "--loss", "logistic", "--l1", 0.1, "--tol", 1e-9, "--split", split
    local = trained(tmp_path, 1, text, *flags, "--out", tmp_path / "model")
    command(
        "shard", 3, upload(f"{root}/data.svm", text.read_bytes()), "--out", f"{root}/shards", "--split", split
    )
    flags += "--checkpoint", f"{root}/c"
    first = trained(tmp_path, 3, f"{root}/data.svm", *flags, "--tol", 1e-2)
    outputs = "--out", f"{root}/model", "--report", f"{root}/report.json"
    command("train", 2, f"{root}/shards", *flags, *outputs, "--quiet")
    report = json.loads(locate(f"{root}/report.json").read())
    assert (report["split"], report["resumed_from_round"]) == (split, first["rounds"])
    assert report["objective"] == pytest.approx(local["objective"], 1e-8)
    assert sum(bool(names(f"{root}/c/{name}")) for name in names(f"{root}/c")) == 2
    command("predict", 2, f"{root}/model", f"{root}/data.svm", "--out", f"{root}/predictions")
    predictions = np.array(locate(f"{root}/predictions").read().split(), float)
    np.testing.assert_array_equal(predictions, ht.load(tmp_path / "model").predict(example()[0]))
    assert names(root) == ["c", "data.svm", "model", "predictions", "report.json", "shards"]


@pytest.fixture
def large(root):
    """5 MB, in which a row's target is its number."""
    lines = (f"{row} " + " ".join(f"{c}:0.{row % 9 + 1}" for c in range(1, 60)) for row in range(12_000))
    return upload(f"{root}/large.svm", "\n".join(lines).encode())


def test_each_rank_fetches_its_own_range(root, large, monkeypatch):
    fetch, fetched = Remote._fetch, Counter()

    def counted(file, start, stop):
        fetched[threading.get_ident()] += stop - start
        return fetch(file, start, stop)

    def require_quarters(size):
        assert len(fetched) == 4
        assert all(size / 4 <= own < size / 2 for own in fetched.values())
        fetched.clear()

    upload(large, b"\n".join([locate(large).read()] * 4))
    monkeypatch.setattr(Remote, "_fetch", counted)
    command("shard", 4, large, "--out", f"{root}/shards", "--split", "rows")
    require_quarters(locate(large).size())
    ThreadRanks(4).run(lambda comm: read_shard(f"{root}/shards", comm))
    require_quarters(0.99 * sum(part.size() for part in locate(f"{root}/shards").iterdir()))


def test_a_listing_of_more_than_a_thousand_objects(server, root):
    for row in range(1010):
        server.put(f"{root.split('/')[-1]}/part-{row}.svm", f"{row} 1:1\n".encode())
    assert len(locate(root).iterdir()) == len(locate(f"{root}/part-*.svm").matches()) == 1010
    _, y = ht.read(f"{root}/part-*9.svm")[:2]
    np.testing.assert_array_equal(y, np.arange(9, 1010, 10))


def test_a_login_in_a_url_is_used_and_never_shown(root, text, monkeypatch, capsys):
    upload(f"{root}/data.svm", text.read_bytes())
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "not the one")
    url, quoted = (root.replace("://", f"://{KEY}:{secret}@") for secret in (SECRET, quote(SECRET, safe="")))
    flags = ["--l1=1", f"--checkpoint={url}/c", f"--out={quoted}/model", f"--report={quoted}/report"]
    assert shard.main([f"{quoted}/data.svm", f"--out={quoted}/shards"]) == 0
    for data in ("data.svm", "shards"):
        assert train.main([f"{url}/{data}", *flags]) == 0
    assert predict.main([f"{url}/model", f"{url}/data.svm", f"--out={url}/predictions"]) == 0
    assert train.main([f"{quoted}/missing.svm"]) == train.main([f"{url}/data.svm", *flags, "--l1=2"]) == 2
    assert train.main([f"{root.replace('://', f'://{KEY}:hunter2@')}/data.svm"]) == 2
    with suppress(SystemExit):
        train.main([f"{url}/data.svm", f"{url}/more.svm"])
    said = "".join(capsys.readouterr())
    assert f"s3://***@{BUCKET}" in said
    stored = b"".join(file.read() for file in locate(f"{url}/**").matches() if file.is_file())
    for secret in (KEY, SECRET, quote(SECRET, safe=""), "hunter2"):
        assert secret not in said
        assert secret.encode() not in stored


def test_a_file_that_is_replaced_while_it_is_read_is_refused(root):
    url = upload(f"{root}/data", bytes(500_000))
    file = locate(url).open()
    file.read(10)
    upload(url, b"1" * 500_000)
    file.read()
    with pytest.raises(OSError, match="changed while it was read"):
        file.close()


def test_a_server_that_stops_in_mid_checkpoint_costs_only_that_one(
    tmp_path, server, root, text, monkeypatch, caplog
):
    replacing = Remote.replacing

    def stopping(file):
        if str(file).endswith("checkpoint-000003/checkpoint.safetensors"):  # its parts are there already
            server.kill()
        return replacing(file)

    flags = text, "--l1", 1, "--tol", 1e-10, "--checkpoint", f"{root}/c", "--checkpoint-seconds", 0
    with monkeypatch.context() as patch:
        patch.setattr(Remote, "replacing", stopping)
        first = trained(tmp_path, 2, *flags)
    assert (first["converged"], first["checkpoints"]) == (True, 2)
    assert "no checkpoint of round" in caplog.text
    with pytest.raises(ht.InputError, match=r"cannot .*s3://.*(?i:connect)"):
        trained(tmp_path, 2, *flags)
    server.start()
    second = trained(tmp_path, 3, *flags)
    assert "checkpoint-000003 was not finished" in caplog.text
    assert second["resumed_from_round"] == first["history"][1]["round"] > 0
    assert second["objective"] == pytest.approx(first["objective"], 1e-9)


@pytest.mark.parametrize(
    ("number", "reason"),
    [(signal.SIGSTOP, "did not answer in time"), (signal.SIGKILL, "(?i:connect|payload)")],
)
def test_a_server_that_stops_in_mid_read_ends_all_ranks(tmp_path, server, large, monkeypatch, number, reason):
    fetch, asking, size, turn = Remote._fetch, Remote._asking, locate(large).size(), threading.RLock()

    @contextmanager
    def in_turn(file):
        with turn, asking(file):
            yield

    def stopping(file, start, stop):
        with turn:  # so that no request with the long deadline is under way
            if start > size // 2 and stop - start > 200_000:
                server.process.send_signal(number)
                if number == signal.SIGSTOP:
                    monkeypatch.setattr(remote, "_PATIENCE", 0.2)
                    monkeypatch.setattr(remote, "_SLOWEST_RATE", 1e9)
            return fetch(file, start, stop)

    monkeypatch.setattr(Remote, "_asking", in_turn)
    monkeypatch.setattr(Remote, "_fetch", stopping)
    with pytest.raises(ht.InputError, match=f"cannot read s3://.*large.svm: .*{reason}"):
        command("train", 3, large, "--l1", 1, "--out", tmp_path / "model")
    assert not (tmp_path / "model").exists()
