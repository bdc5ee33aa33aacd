"""Small forms of the scripts that run real jobs and break them."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[2] / "scripts"

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the scripts need Linux")


def output_of(script, *arguments):
    env = os.environ | {"PYTHONPATH": str(SCRIPTS.parent)}
    job = subprocess.run(
        [sys.executable, SCRIPTS / script, *arguments], env=env, capture_output=True, text=True
    )
    assert job.returncode == 0, job.stderr
    return job.stdout


def test_the_first_of_two_nodes_is_killed_and_the_other_finishes():
    if reason := runpy.run_path(str(SCRIPTS / "namespaces.py"))["why_unavailable"]():
        pytest.skip(reason)
    assert "on 1 nodes" in output_of(
        "multi_node.py", "--nodes=2", "--split=columns", "--only=first-node-killed", "--impatient"
    )


def test_killed_runs_resume():
    assert "Every run resumed" in output_of("soak.py", "--kills=2")


def test_short_messages_are_reduced_alike_on_all_gloo_ranks():
    assert output_of("../tests/placement/reduce_on_gloo.py").split() == ["2", "3", "6"]


def test_the_slurm_example_resumes_after_a_requeue():
    programs = "slurmctld", "slurmd", "sbatch", "munged"
    if reason := runpy.run_path(str(SCRIPTS / "namespaces.py"))["why_unavailable"](programs, as_root=True):
        pytest.skip(reason)
    assert "after a requeue" in output_of("real_slurm.py")


def test_the_manual_and_the_example_launch_as_the_scenarios_do():
    for name, value in runpy.run_path(str(SCRIPTS / "namespaces.py"))["LAUNCH_ENVIRONMENT"].items():
        for file in ("docs/cluster.md", "examples/slurm.sbatch"):
            assert f"export {name}={value}" in (SCRIPTS.parent / file).read_text()
