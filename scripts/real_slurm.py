"""Submit examples/slurm.sbatch to a real Slurm, requeue it in mid-run, and check that it resumes.

The cluster is private: a controller and two nodes, in network namespaces. It needs
root, and Debian's slurm-wlm, munge and iproute2. The machine's own Slurm settings are not used.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import namespaces
from multi_node import FLAGS, fault_in, problem_in, summary
from watched_checkpoints import WatchedCheckpoints

EXAMPLE = Path(__file__).resolve().parents[1] / "examples" / "slurm.sbatch"
NODES, NODE_MEGABYTES = 2, 4000
#: As at many sites, a job that asks for no memory gets too little for torch.
SETTINGS = """
ClusterName=private
SlurmctldHost={head}
SlurmUser=root
AuthInfo=socket={folder}/munge.sock
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/head.pid
SlurmdPidFile={folder}/%n.pid
PlugStackConfig=/dev/null
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
DefMemPerCPU=100
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MessageTimeout=60
NodeName={nodes} CPUs=1 RealMemory={megabytes}
PartitionName=all Nodes=ALL Default=YES
"""


class Slurm:
    def __init__(self, folder: Path, hosts: list[namespaces.Host]) -> None:
        self.folder, self.head = folder, hosts[0]
        self.environment = {"SLURM_CONF": str(folder / "slurm.conf"), "RANKS_PER_NODE": "1"}
        self.environment["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin"
        nodes = ",".join(host.name for host in hosts[1:])
        (folder / "slurm.conf").write_text(
            SETTINGS.format(folder=folder, head=self.head.name, nodes=nodes, megabytes=NODE_MEGABYTES)
        )
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        self._serve(
            "munge", self.head, "munged", "--foreground", "--force", f"--socket={folder}/munge.sock", *files
        )
        self.wait_until((folder / "munge.sock").exists, "munge to start")
        for host in hosts:
            self._serve(host.name, host, "slurmctld" if host is self.head else "slurmd", "-D")
        self.wait_until(lambda: self.ask("sinfo", "-h", "-o", "%t %D") == f"idle {NODES}", "idle nodes")

    def _serve(self, name: str, host: namespaces.Host, *command: str) -> None:
        with (self.folder / f"{name}.log").open("w") as log:
            host.start(*command, env=self.environment, stdout=log, stderr=log)

    def ask(self, *command: object) -> str:
        # Unlike the other scripts, the job must find its interface by the host's name, as the example does.
        plain = ["env", "--unset=GLOO_SOCKET_IFNAME", f"--chdir={self.folder}", *command]
        process = self.head.start(
            *plain, env=self.environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        )
        return process.communicate()[0].strip()

    def state(self, job: str) -> str:
        return self.ask("squeue", "-h", "--states=all", "-j", job, "-o", "%T")

    def require(self, holds: object, what: str) -> None:
        if not holds:
            files = sorted([*self.folder.glob("*.log"), *self.folder.glob("*.out")])
            logs = "".join(f"\n--- {file.name}\n{file.read_text()[-3000:]}" for file in files)
            raise SystemExit(f"expected {what}{logs}")

    def wait_until(self, holds: Callable[[], object], what: str, seconds: float = 200) -> None:
        deadline = time.monotonic() + seconds
        while not holds():
            self.require(time.monotonic() < deadline, f"{what} within {seconds} s")
            time.sleep(0.1)


def play(slurm: Slurm, problem: list, optimum: float) -> str:
    folder, flags = slurm.folder, ["--checkpoint-seconds=0", "--report=report.json"]
    job = slurm.ask("sbatch", "--parsable", f"--nodes={NODES}", EXAMPLE, *problem, *flags)
    slurm.require(job.isdigit(), f"a job's number, not {job}")

    def ended() -> bool:
        return slurm.state(job) not in ("PENDING", "RUNNING", "COMPLETING")

    checkpoints = WatchedCheckpoints(str(folder / f"checkpoints-{job}"))
    slurm.wait_until(lambda: checkpoints.has_one_of(NODES) or ended(), "a checkpoint")
    facts = slurm.ask("scontrol", "show", "job", job)
    slurm.ask("scontrol", "requeue", job)
    slurm.require(f"mem={NODES * NODE_MEGABYTES}M" in facts, f"all memory of the nodes, not\n{facts}")
    slurm.wait_until(lambda: slurm.state(job) == "PENDING", "the job to be queued again")
    slurm.require(not (folder / "report.json").exists(), "a job that had not finished")
    slurm.ask("scontrol", "update", f"JobId={job}", "StartTime=now+2")  # Slurm would wait two minutes
    slurm.wait_until(ended, "the job to end")
    slurm.require(slurm.state(job) == "COMPLETED", "the job to succeed")
    report = json.loads((folder / "report.json").read_text())
    slurm.require(not (fault := fault_in(report, optimum, NODES, resumed=True)), fault)
    stops = re.findall(r"stopped by SIGTERM after round (\d+)", (folder / f"slurm-{job}.out").read_text())
    slurm.require(
        str(report["resumed_from_round"]) in stops, "a start from the round in which it was stopped"
    )
    return f"{slurm.ask('sinfo', '--version')}, after a requeue: {summary(report, optimum)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--split", choices=FLAGS, default="columns")
    args = parser.parse_args()
    if reason := namespaces.why_unavailable(("slurmctld", "slurmd", "sbatch", "munged"), as_root=True):
        raise SystemExit(reason)
    with tempfile.TemporaryDirectory() as name:
        problem, optimum = problem_in(Path(name), args.split)
        with namespaces.cluster(1 + NODES, as_root=True) as hosts:
            print(play(Slurm(Path(name), hosts), problem, optimum))


if __name__ == "__main__":
    main()
