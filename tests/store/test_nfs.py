"""Checkpoints and shards on a file system that remembers missing names, as a default NFS mount does."""

import builtins
import errno
import io
import os
import threading
import time

import pytest
from cluster_support import command, example, trained, write_libsvm

import hydra_torch as ht


class CachingMount:
    """Each thread is a node. A name that it found missing stays so until it makes that name itself, or
    opens the folder. The first node is slow to write, so that a node that asks too early always does.
    """

    def __init__(self, root, monkeypatch):
        self.root, self._missing = root, {}
        for module, name in ((os, "stat"), (os, "lstat"), (os, "open"), (io, "open"), (builtins, "open")):
            monkeypatch.setattr(module, name, self._looking_up(getattr(module, name)))
        for name in ("listdir", "scandir"):
            monkeypatch.setattr(os, name, self._opening_folder(getattr(os, name)))
        monkeypatch.setattr(os, "mkdir", self._making(os.mkdir, 0))
        monkeypatch.setattr(os, "replace", self._making(os.replace, 1))

    @property
    def missing(self):
        return self._missing.setdefault(threading.current_thread(), set())

    def _inside(self, path):
        text = os.fspath(path) if isinstance(path, str | os.PathLike) else ""
        return text if text.startswith(f"{self.root}/") else None

    def _looking_up(self, call):
        def cached(path, *more, **options):
            if (name := self._inside(path)) is None:
                return call(path, *more, **options)
            if "w" in str(more[:1]):
                self.missing.discard(name)
            if any(f"{name}/".startswith(f"{gone}/") for gone in self.missing):
                raise FileNotFoundError(errno.ENOENT, "No such file or directory", name)
            try:
                return call(path, *more, **options)
            except FileNotFoundError:
                self.missing.add(name)
                raise

        return cached

    def _opening_folder(self, call):
        def refreshing(path="."):
            self.missing.difference_update([n for n in self.missing if os.path.dirname(n) == str(path)])
            return call(path)

        return refreshing

    def _making(self, call, place):
        def made(*arguments, **options):
            name = self._inside(arguments[place])
            if name and threading.current_thread() is threading.main_thread():
                time.sleep(0.02)
            call(*arguments, **options)
            self.missing.discard(name)

        return made


@pytest.fixture
def mount(tmp_path, monkeypatch):
    (tmp_path / "nfs").mkdir()
    return CachingMount(tmp_path / "nfs", monkeypatch)


@pytest.fixture
def text(tmp_path):
    return write_libsvm(tmp_path / "data.svm", *example())


def made_by_another_node(folder):
    other = threading.Thread(target=os.mkdir, args=[folder])
    other.start()
    other.join()


def test_a_folder_that_a_node_holds_to_be_missing_can_be_used(tmp_path, mount, text):
    folder = mount.root / "checkpoints"
    assert not folder.exists()
    made_by_another_node(folder)
    assert not folder.exists()
    assert trained(tmp_path, 2, text, "--l1", 1, "--checkpoint", folder)["checkpoints"] > 0


def test_checkpoints_are_saved_and_resumed(tmp_path, mount, text, caplog):
    flags = text, "--l1", 0.1, "--checkpoint", mount.root / "new" / "c", "--checkpoint-seconds", 0
    first = trained(tmp_path, 3, *flags, "--tol", 1e-2)
    assert first["checkpoints"] == len(first["history"]) > 1
    assert trained(tmp_path, 2, *flags)["resumed_from_round"] == first["rounds"]
    assert "no checkpoint" not in caplog.text


@pytest.mark.parametrize("split", ["rows", "columns"])
def test_shards_are_written_and_read(tmp_path, mount, text, split):
    command("shard", 3, text, "--out", mount.root / "shards", "--split", split)
    objectives = [
        trained(tmp_path, 2, data, "--l1", 1)["objective"] for data in (text, mount.root / "shards")
    ]
    assert objectives[0] == pytest.approx(objectives[1], 1e-5)


@pytest.mark.parametrize(("name", "flag"), [("train", "--checkpoint"), ("shard", "--out")])
def test_a_folder_that_is_not_shared_is_refused(mount, text, name, flag):
    with pytest.raises(ht.InputError, match="rank 1 does not see what rank 0 writes"):
        command(name, 2, text, flag, mount.root / "a", of_rank={1: [text, flag, mount.root / "b"]})
