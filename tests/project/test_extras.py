"""An installation with no extra, which the tests' own environment would hide."""

import os
import subprocess
import sys
from pathlib import Path

WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys(["pyarrow", "pandas", "polars", "sklearn", "matplotlib", "fsspec"]))
from hydra_torch.commands import analyze, inspect, predict, shard, train
assert not shard.main(["data.svm", "--out=shards"])
assert not train.main(["shards", "--loss=logistic", "--l1=0.1", "--out=model", "--quiet"])
assert not predict.main(["model", "data.svm", "--out=predictions"])
"""


def test_the_commands_need_no_extra_for_libsvm(tmp_path):
    (tmp_path / "data.svm").write_text("1 1:2 3:1\n-1 2:1\n1 1:1\n-1 2:2 3:1\n")
    env = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    command = [sys.executable, "-c", WITHOUT_EXTRAS]
    job = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert job.returncode == 0, job.stderr
    assert (tmp_path / "predictions").read_text().split() == ["1", "-1", "1", "-1"]
