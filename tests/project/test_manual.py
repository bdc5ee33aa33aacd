"""The code in the README and the API page runs, in order, beside a train.svm and a test.svm."""

import os
import re
import subprocess
import sys
from pathlib import Path

import oracle
import pytest
from cluster_support import write_libsvm

from hydra_torch.commands import analyze, predict, shard, train

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    A, y = oracle.problem(n=200, labels=True)
    write_libsvm("train.svm", A.toarray()[:150], y[:150])
    write_libsvm("test.svm", A.toarray()[150:], y[150:])


@pytest.mark.parametrize("page", ["README.md", "docs/api.md"])
def test_python_code(page, capsys):
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    assert names["result"].converged
    assert ": converged" in capsys.readouterr().out


def test_the_readmes_commands():
    lines = [line for block in blocks("README.md", "sh") for line in block.replace("\\\n", "").splitlines()]
    chosen = [line for line in lines if line.startswith(("torchrun", "python -m"))]
    assert any("--method hydra --kernels torch --threads 2" in line for line in chosen)
    env = os.environ | {"PYTHONPATH": str(ROOT), "PET_RDZV_BACKEND": "c10d", "PET_LOCAL_ADDR": "127.0.0.1"}
    env |= {"PET_RDZV_ENDPOINT": "127.0.0.1:0", "PATH": f"{Path(sys.executable).parent}:{env['PATH']}"}
    for line in chosen:
        job = subprocess.run(line, shell=True, env=env, capture_output=True, text=True, timeout=120)
        assert job.returncode == 0, job.stderr
        assert ": converged" in job.stdout or "accuracy" in job.stderr


@pytest.mark.parametrize("command", [analyze, predict, shard, train])
def test_every_flag_is_documented(command, capsys):
    with pytest.raises(SystemExit):
        command.main(["--help"])
    flags = set(re.findall(r"^  (--[\w-]+)", capsys.readouterr().out, re.MULTILINE))
    assert flags
    assert flags <= set(re.findall(r"--[\w-]+", "".join(page.read_text() for page in PAGES)))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
