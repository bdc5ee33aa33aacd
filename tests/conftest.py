import subprocess
import sys
from pathlib import Path

import pytest

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def data():
    """The folder of real data sets, which a clone does not include."""
    if not DATA.is_dir():
        pytest.skip("the real data sets in ../shared/data are absent")
    return DATA


@pytest.fixture
def stepwise(monkeypatch):
    """Small problems go to the stepwise solver, as large ones do."""
    from inner_solvers import without_core

    without_core(monkeypatch)


@pytest.fixture(scope="session")
def torchrun():
    """torchrun(ranks, *arguments) runs real Gloo processes on a free loopback port."""

    def launch(ranks, *arguments, timeout=120):
        command = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}"]
        command += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
        with subprocess.Popen(
            [*command, *map(str, arguments)], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        ) as job:
            try:
                out, err = job.communicate(timeout=timeout)
            except subprocess.TimeoutExpired:
                job.terminate()  # torchrun then ends its workers
                raise
        return subprocess.CompletedProcess(job.args, job.returncode, out, err)

    return launch
