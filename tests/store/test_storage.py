"""Paths and URLs behave alike, and no credential is shown."""

import traceback
import uuid

import numpy as np
import pytest

from hydra_torch.errors import InputError, PeerError, redacted
from hydra_torch.store.files import check_writable, load_arrays, replacing, save_arrays
from hydra_torch.util.storage import locate

CONTENT = np.random.default_rng(0).bytes(3_000_000)


@pytest.fixture(params=["path", "file", "memory"])
def root(request, tmp_path):
    memory = f"memory://{uuid.uuid4().hex}"
    return {"path": str(tmp_path), "file": tmp_path.as_uri(), "memory": memory}[request.param]


def write(path, content):
    with replacing(path) as draft:
        draft.write_bytes(content)


def test_ranges_and_seeks_give_the_files_bytes(root):
    write(f"{root}/data", CONTENT)
    file = locate(f"{root}/data")
    assert (file.size(), file.name, file.is_file(), file.is_dir()) == (len(CONTENT), "data", True, False)
    for start, stop in [(0, None), (5, 5), (7, 100_000), (2_999_990, 4_000_000), (5_000_000, None)]:
        assert file.read(start, stop) == CONTENT[start:stop]
    with file.open() as stream:
        assert b"".join(iter(lambda: stream.read(9999), b"")) == CONTENT
        stream.seek(-70_000, 2)
        assert stream.read(10) + stream.read() == CONTENT[-70_000:]


def test_listing_and_patterns(root):
    folder = locate(root) / "days"
    (folder / "inner").make_folder()
    for name in ["day-1.csv", "day-2.csv", "other", "inner/x"]:
        write(folder / name, b"123")
    assert {entry.name: entry.is_dir() for entry in folder.iterdir()} == {
        "day-1.csv": False,
        "day-2.csv": False,
        "other": False,
        "inner": True,
    }
    pattern = locate(f"{root}/days/day-?.csv")
    assert pattern.is_pattern
    assert set(pattern.matches()) == {folder / "day-1.csv", folder / "day-2.csv"}
    assert str(folder / "other").endswith(root.removeprefix("file://") + "/days/other")
    with pytest.raises(InputError, match="it is a folder"):
        check_writable(folder)


def test_a_write_that_fails_leaves_the_old_file(root):
    def fail():
        with replacing(f"{root}/model") as draft:
            draft.write_bytes(b"half")
            raise OSError(28, "No space left on device")

    save_arrays(f"{root}/model", "model", 1, {"x": np.arange(3)}, {"a": 1})
    with pytest.raises(InputError, match=r"cannot write .*model: No space"):
        fail()
    arrays, facts = load_arrays(f"{root}/model", "model", 1)
    assert (arrays["x"].tolist(), facts) == ([0, 1, 2], {"a": 1})
    assert [entry.name for entry in locate(root).iterdir()] == ["model"]
    with pytest.raises(InputError, match="no such file"):
        load_arrays(f"{root}/missing", "model", 1)


def test_a_url_that_is_cut_short_while_it_is_read_is_an_error():
    url = f"memory://{uuid.uuid4().hex}/data"
    write(url, CONTENT)
    with locate(url).open() as stream:
        stream.read(10)
        write(url, CONTENT[:100_000])
        with pytest.raises(OSError, match="bytes arrived"):
            stream.read()


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("s3://key:se/cr+et@bucket/a", "s3://***@bucket/a"),
        ("sftp://me:p@ss@host:22/a", "sftp://***@host:22/a"),
        ("https://token@host/a", "https://***@host/a"),
        ("cannot read https://host/a.csv?sig=x%2F&e=1: gone", "cannot read https://host/a.csv?***: gone"),
        ("zip://a.csv::ftp://me:pw@host/a.zip", "zip://a.csv::ftp://***@host/a.zip"),
        ("http://host:8080/a@b.csv", None),
        ("s3://bucket/day-?/hour=1/*", None),
        ("/data/me:x@y?a=b", None),
    ],
)
def test_credentials_are_redacted(text, shown):
    assert redacted(text) == str(InputError(text)) == str(PeerError(text)) == (shown or text)


def test_an_unknown_scheme_is_named_without_its_password():
    url = "nowhere://me:hunter2@host/a"
    with pytest.raises(InputError, match=r"nowhere://\*\*\*@host/a.*not known") as caught:
        locate(url)
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))
