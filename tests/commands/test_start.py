"""What happens before a command's work begins."""

import os
import subprocess
import sys

import pytest
from cluster_support import example, write_libsvm

import hydra_torch as ht
from hydra_torch import protocols
from hydra_torch.fit import progress
from hydra_torch.kernels import compiling
from hydra_torch.placement import partition
from hydra_torch.problem import losses
from hydra_torch.util import choices


@pytest.mark.parametrize(
    "arguments",
    [
        "hydra_torch --help",
        "hydra_torch --version",
        "hydra_torch shard --help",
        "hydra_torch.train --help",
        "hydra_torch.analyze -h",
    ],
)
def test_help_imports_neither_torch_nor_numba(arguments):
    job = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", *arguments.split()], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in job.stderr.splitlines()}
    assert job.returncode == 0
    assert "usage" in job.stdout or job.stdout.strip() == ht.__version__
    assert "argparse" in imported
    assert not imported & {"torch", "numba", "numpy"}


def test_the_help_names_what_there_is():
    for module, name in (
        (losses, "LOSSES"),
        (losses, "FAMILIES"),
        (partition, "PARTITIONS"),
        (protocols, "PROTOCOLS"),
    ):
        assert getattr(choices, name) == tuple(getattr(module, name))
    assert {name: default for name, (default, _) in choices.GENERATED_SIZES.items()} == vars(
        ht.BlockAngular()
    )


def test_the_package_analyze_never_hides_the_function():
    code = "import hydra_torch.analyze, hydra_torch as ht; from hydra_torch.analyze import analyze"
    checks = "ht.analyze is analyze and callable(analyze) and ht.optim.HydraOptimizer and 'solve' in dir(ht)"
    assert subprocess.run([sys.executable, "-c", f"{code}; assert {checks}"]).returncode == 0


def test_a_first_run_says_that_it_compiles(tmp_path):
    data, env = write_libsvm(tmp_path / "a.svm", *example()), os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "hydra_torch.train", data, "--cv", "3"]
    first, second = (
        subprocess.run(command, env=env, capture_output=True, text=True, check=True) for _ in "12"
    )
    assert (first.stderr.count("compiling"), second.stderr.count("compiling")) == (1, 0)
    assert first.stdout.splitlines()[1:] == second.stdout.splitlines()[1:]


def test_the_estimate_leaves_compiling_out(monkeypatch):
    now, shown = [0.0], []
    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    monkeypatch.setattr(compiling._WATCH, "seconds", 0.0)
    job = progress.Job(lambda done, text: shown.append(text))
    job.plan(3, 3)
    now[0], compiling._WATCH.seconds = 9.0, 8.0
    job.tick([1.0], 0)
    assert shown[0].endswith("9.0 s, about 2.0 s left")
