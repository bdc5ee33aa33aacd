"""Files of every format version still open. Add a folder for a new version, and never change an old one.

Each was made from its data.svm by `shard` on two ranks, and by `train` on two ranks with the flags below:
the model from a whole run, and each checkpoint from a run with --max-rounds 8.
"""

import shutil
from pathlib import Path

import numpy as np
import oracle
import pytest
from cluster_support import trained
from sklearn.datasets import load_svmlight_file

import hydra_torch as ht
from hydra_torch.store import model
from hydra_torch.store.checkpoints import folder
from hydra_torch.store.shards import part

STORED = Path(__file__).parents[1] / "stored"
PROBLEMS = {"primal": {"loss": "logistic", "l1": 0.5}, "dual": {"loss": "hinge", "l2": 1.0}}


def each_version(pattern):
    """A version has only the kinds of file that changed in it."""
    folders = [folder for folder in sorted(STORED.iterdir()) if any(folder.glob(pattern))]
    return pytest.mark.parametrize("stored", folders, ids=lambda path: path.name)


def flags(name):
    return ["--intercept", *(f"--{flag}={value}" for flag, value in PROBLEMS[name].items())]


def optimum(stored, name):
    A, y = load_svmlight_file(stored / "data.svm", zero_based=False)
    return oracle.optimum(A, np.where(y == y.max(), 1.0, -1.0), intercept=True, **PROBLEMS[name])


def test_the_newest_versions_have_files():
    for module, pattern in ((model, "model*"), (part, "shards*"), (folder, "checkpoints-*")):
        assert any((STORED / f"version-{module.FORMAT_VERSION}").glob(pattern))


@each_version("model.safetensors")
def test_a_model(stored):
    found, (_, x, b) = ht.load(stored / "model.safetensors"), optimum(stored, "primal")
    np.testing.assert_allclose([*found.x, found.intercept], [*x, b], atol=1e-3)
    A, _ = ht.read(stored / "data.svm", like=found)
    np.testing.assert_array_equal(found.predict(A), np.where(A @ x + b > 0, 4, 2))


@each_version("shards*")
@pytest.mark.parametrize("ranks", [1, 3])
def test_shards(stored, ranks, tmp_path):
    for shards in stored.glob("shards*"):
        report = trained(tmp_path, ranks, shards, *flags("primal"))
        assert report["objective"] == pytest.approx(optimum(stored, "primal")[0], 1e-6)


@each_version("checkpoints-*")
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_checkpoint(stored, name, tmp_path):
    copy = shutil.copytree(stored / f"checkpoints-{name}", tmp_path / "checkpoints")
    report = trained(tmp_path, 3, stored / "data.svm", *flags(name), "--checkpoint", copy)
    fresh = trained(tmp_path, 1, stored / "data.svm", *flags(name))
    assert report["resumed_from_round"] == 8
    assert report["history"][0]["objective"] < 0.8 * fresh["history"][0]["objective"]
    assert report["objective"] == pytest.approx(optimum(stored, name)[0], 1e-6)
