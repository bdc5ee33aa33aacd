"""A job's limits, in copies of the layouts that Slurm and Docker make."""

import math

import pytest

from hydra_torch.util.cgroups import core_limit, memory_limit

GIB, NO_LIMIT = 2**30, 9223372036854771712
V2 = "30 23 0:26 {root} {at} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = """36 32 0:33 {root} {at}/memory rw - cgroup cgroup rw,memory
37 32 0:34 {root} {at}/cpuset rw - cgroup cgroup rw,cpuset
38 32 0:35 {root} {at}/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct
39 32 0:36 / {at}/unified rw - cgroup2 cgroup2 rw"""
LAYOUTS = {
    "Slurm, version 2": (
        "0::/slurm/job_7/step_0/task_0",
        V2,
        "/",
        {
            "slurm/memory.max": 64 * GIB,
            "slurm/job_7/memory.max": 4 * GIB,
            "slurm/job_7/cpu.max": "250000 100000",
            "slurm/job_7/step_0/task_0/memory.max": "max",
            "slurm/job_7/step_0/task_0/cpu.max": "max 100000",
            "slurm/job_8/memory.max": GIB,
        },
    ),
    "Slurm, version 1": (
        "4:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/batch\n2:cpuset:/other\n0::/",
        V1,
        "/",
        {
            "memory/memory.limit_in_bytes": NO_LIMIT,
            "memory/slurm/job_7/memory.limit_in_bytes": 4 * GIB,
            "memory/slurm/job_7/step_0/memory.limit_in_bytes": NO_LIMIT,
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/batch/cpu.cfs_quota_us": 250000,
            "cpu,cpuacct/batch/cpu.cfs_period_us": 100000,
        },
    ),
    "Docker, version 2": ("0::/", V2, "/", {"memory.max": 4 * GIB, "cpu.max": "250000 100000"}),
    "Docker, version 1": (
        "4:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc",
        V1,
        "/docker/abc",
        {
            "memory/memory.limit_in_bytes": 4 * GIB,
            "cpu,cpuacct/cpu.cfs_quota_us": 250000,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
        },
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_jobs_own_limits_are_found(tmp_path, layout):
    groups, mounts, root, files = LAYOUTS[layout]
    at = tmp_path / "control groups"
    (tmp_path / "cgroup").write_text(groups)
    (tmp_path / "mountinfo").write_text(mounts.format(root=root, at=str(at).replace(" ", r"\040")))
    for name, content in files.items():
        (at / name).parent.mkdir(parents=True, exist_ok=True)
        (at / name).write_text(f"{content}\n")
    assert (memory_limit(tmp_path), core_limit(tmp_path)) == (4 * GIB, 2.5)


def test_without_control_groups_there_is_no_limit(tmp_path):
    assert memory_limit(tmp_path) == core_limit(tmp_path) == math.inf
