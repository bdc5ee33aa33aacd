"""Every file in examples/ is executed, in an empty folder."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = sorted(path for path in (ROOT / "examples").iterdir() if path.is_file())


def run_notebook(path):
    notebook = nbformat.read(path, 4)
    manager = AsyncKernelManager(kernel_name="python3", transport="ipc", ip="kernel")
    NotebookClient(notebook, km=manager, timeout=120).execute(cleanup_kc=True)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 4
    return "".join(output.get("text", "") for output in outputs)


def run_under_mock_slurm(path, folder):
    """One node, on loopback."""
    for name, body in (("scontrol", "echo 127.0.0.1"), ("srun", 'shift 2; exec "$@"')):
        (folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (folder / name).chmod(0o755)
    job = {"JOB_NODELIST": "node", "JOB_NUM_NODES": "1", "JOB_ID": "7", "CPUS_ON_NODE": "2"}
    env = os.environ | {f"SLURM_{name}": value for name, value in job.items()}
    env |= {"PORT": "0", "RANKS_PER_NODE": "1", "PET_LOCAL_ADDR": "127.0.0.1"}
    env["PATH"] = os.pathsep.join([str(folder), str(Path(sys.executable).parent), env["PATH"]])
    command = ["bash", path, "--columns=500", "--local-rows=1000", "--shared-rows=50"]
    return subprocess.run(command, env=env, check=True, stdout=subprocess.PIPE, text=True, timeout=120).stdout


def accuracy(output):
    return float(re.findall(r"test accuracy ([\d.]+)%", output)[-1])


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_example(path, tmp_path, monkeypatch, capsys, torchrun):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    if path.suffix == ".ipynb":
        output = run_notebook(path)
        assert "Warning" not in output
        assert "| fit 80 of 80" in output  # the live bar
        assert accuracy(output) > 75
    elif path.suffix == ".sbatch":
        assert ": converged" in run_under_mock_slurm(path, tmp_path)
        assert list(tmp_path.glob("checkpoints-7/checkpoint-*"))
    elif path.name == "linear_probe.py":
        job = torchrun(2, path)
        assert job.returncode == 0, job.stderr
        assert accuracy(job.stdout) > 85
    else:
        assert path.suffix == ".py", "this test must be told how to run a new kind of example"
        monkeypatch.setattr(sys, "argv", [str(path)])
        runpy.run_path(str(path), run_name="__main__")
        output = capsys.readouterr().out
        assert output
    if path.name == "motor_insurance.py":  # the generated portfolio has 1.083 for a step of the record
        assert 1.06 < float(re.findall(r"([\d.]+) for each unit of bm", output)[0]) < 1.1
        assert 85 < float(re.findall(r"cover ([\d.]+)%", output)[0]) < 115
    if path.name == "tensorboard_log.py":
        assert b"objective" in next(tmp_path.glob("runs/hydra/events.*")).read_bytes()
