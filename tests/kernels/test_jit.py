"""The cache of compiled kernels, as several nodes meet it."""

import importlib.util
import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

SOURCE = """
from hydra_torch.kernels.jit import kernel

@kernel
def first(values):
    return values[0] + {}
"""

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")


@pytest.fixture
def node(tmp_path, monkeypatch):
    """Each call loads the same kernel anew, as another node would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    (tmp_path / "loops.py").write_text(SOURCE.format(0))

    def load():
        spec = importlib.util.spec_from_file_location("loops", tmp_path / "loops.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "loops", module)
        spec.loader.exec_module(module)
        return module.first

    return load


def test_nodes_that_compile_at_once_do_not_swap_their_code(tmp_path, node):
    assert node()(np.array([1.5])) == 1.5
    (index,) = tmp_path.rglob("*.nbi")
    written_by_first = index.read_bytes()
    index.unlink()  # the second node does not see it yet
    assert node()(np.array([7], np.int32)) == 7
    index.write_bytes(written_by_first)  # and the first one's write arrives last
    third = node()
    assert third(np.array([2.5])) == 2.5
    assert sum(third.stats.cache_hits.values()) == 1


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_file_that_a_crash_left_empty_is_compiled_again(tmp_path, node, pattern):
    node()(np.array([1.5]))
    next(tmp_path.rglob(pattern)).write_bytes(b"")
    assert node()(np.array([2.5])) == 2.5
    healed = node()
    assert (healed(np.array([3.5])), sum(healed.stats.cache_hits.values())) == (3.5, 1)


def test_an_edit_replaces_the_old_code(tmp_path, node):
    node()(np.array([1.5]))
    (tmp_path / "loops.py").write_text(SOURCE.format(10))
    assert node()(np.array([1.5])) == 11.5
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


def test_the_kernels_run_uncompiled(tmp_path):
    script = Path(__file__).with_name("small_fits.py")
    env = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": str(script.parents[2])}
    job = subprocess.run(
        [sys.executable, "-Werror", script, tmp_path], env=env, capture_output=True, text=True
    )
    assert job.returncode == 0, job.stderr
    assert json.loads(job.stdout) == pytest.approx(runpy.run_path(str(script))["objectives"](tmp_path), 1e-6)
