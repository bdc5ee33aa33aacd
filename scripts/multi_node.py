"""Real multi-node jobs on one Linux machine: a network namespace and a torchrun agent for each node."""

import argparse
import json
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from forked_ranks import train_here
from namespaces import Host, cluster, descendants, is_running, why_unavailable
from synthetic import write_libsvm

TOL = 1e-9
#: Each needs thousands of rounds here, which leaves time to break something.
FLAGS = {
    "rows": ("--l1=0.003", "--intercept", "--split=rows", f"--tol={TOL}", "--quiet"),
    "columns": ("--l1=1", "--l2=5", "--intercept", "--tau=2", f"--tol={TOL}", "--quiet"),
}
#: torchrun's defaults wait 30 s for late nodes, and 15 s before they call one dead.
RENDEZVOUS = "last_call_timeout=3,keep_alive_interval=1,keep_alive_max_attempt=5,read_timeout=20"
#: What a job may take beyond --timeout to end.
GRACE = 5


@dataclass
class Job:
    folder: Path
    hosts: list[Host]
    agents: list[subprocess.Popen]

    def log(self, node: int) -> str:
        return (self.folder / f"node{node}.log").read_text()

    def require(self, holds: object, what: str) -> None:
        if not holds:
            logs = "".join(f"\n--- node {node}\n{self.log(node)[-3000:]}" for node in range(len(self.hosts)))
            raise SystemExit(f"expected {what}{logs}")

    def wait_until(self, holds, what: str, seconds: float = 120) -> None:
        deadline = time.monotonic() + seconds
        while not holds():
            self.require(time.monotonic() < deadline, f"{what} within {seconds} s")
            time.sleep(0.02)

    def wait_for_checkpoint_of_all(self) -> None:
        """Late nodes make an elastic job start again, so wait until all take part."""
        last = f"part-{len(self.hosts) - 1:05}.safetensors"

        def saved() -> bool:
            places = [file.parent for file in self.folder.glob("c/*/checkpoint.safetensors")]
            return any((place / last).exists() and int(place.name[-6:]) > 1 for place in places)

        self.wait_until(saved, "a checkpoint of all nodes, past the one of round 0")

    def worker(self, node: int) -> int:
        return descendants(self.agents[node].pid)[0]

    def finish(self, nodes: int, optimum: float, resumed: bool) -> str:
        agents = self.agents[:nodes]
        self.wait_until(lambda: all(agent.poll() is not None for agent in agents), "the job to end")
        self.require(not any(agent.returncode for agent in agents), "every node to succeed")
        report = json.loads((self.folder / "report.json").read_text())
        error, first = abs(report["objective"] / optimum - 1), report["resumed_from_round"]
        self.require(report["converged"] and error <= TOL, f"the one-rank optimum, not an error of {error}")
        self.require(report["ranks"] == nodes, f"{nodes} ranks at the end, not {report['ranks']}")
        self.require(0 < first < report["rounds"] if resumed else first == 0, f"no start from round {first}")
        return (
            f"rounds {first} to {report['rounds']} on {nodes} nodes, {error:.0e} from the one-rank objective"
        )

    def fail(self, nodes: range, timeout: float) -> str:
        """The ranks of these nodes must say why they end, in time, and their agents must end too."""
        began, workers = time.monotonic(), [self.worker(node) for node in nodes]
        self.wait_until(lambda: not any(map(is_running, workers)), "the ranks to end", timeout + GRACE)
        seconds = time.monotonic() - began
        self.require(all("lost contact with another rank" in self.log(node) for node in nodes), "a message")
        self.wait_until(lambda: all(self.agents[node].poll() for node in nodes), "the agents to fail")
        self.require(not (self.folder / "report.json").exists(), "no report")
        return (
            f"with --timeout {timeout:g}, the ranks said so and ended in {seconds:.1f} s, "
            f"and torchrun in {time.monotonic() - began:.1f} s"
        )


@contextmanager
def started(problem: list, count: int, nodes: str, restarts: int, timeout: float) -> Iterator[Job]:
    with tempfile.TemporaryDirectory() as name, ExitStack() as logs, cluster(count) as hosts:
        folder = Path(name)
        arguments = [f"--max-restarts={restarts}", "-m", "hydra_torch.train", *problem, "--threads=1"]
        arguments += [f"--checkpoint={folder / 'c'}", "--checkpoint-seconds=0", f"--timeout={timeout}"]
        arguments += [f"--report={folder / 'report.json'}"]
        agents = []
        for node, host in enumerate(hosts):
            log = logs.enter_context((folder / f"node{node}.log").open("w"))
            agents.append(
                host.torchrun(hosts[0], nodes, *arguments, rendezvous=RENDEZVOUS, stdout=log, stderr=log)
            )
        yield Job(folder, hosts, agents)


def play(scenario: str, problem: list, count: int, optimum: float, timeout: float) -> str:
    shrinks, restarts = scenario in ("node-killed", "node-preempted"), scenario == "rank-killed"
    nodes = f"{count - 1}:{count}" if shrinks else str(count)
    with started(problem, count, nodes, 3 * (shrinks or restarts), timeout) as job:
        if scenario == "healthy":
            return job.finish(count, optimum, resumed=False)
        job.wait_for_checkpoint_of_all()
        if scenario == "link-cut":
            # The agent that is cut off waits in torchrun's store until TCP gives up: by default 15 minutes,
            # and with this setting of its own namespace 25 s, which is still longer than --timeout.
            job.hosts[-1].run("sh", "-c", "echo 6 >/proc/sys/net/ipv4/tcp_retries2")
            job.hosts[-1].cut()
            return job.fail(range(count), timeout)
        if scenario == "rank-hangs":
            os.kill(job.worker(-1), signal.SIGSTOP)
            return job.fail(range(count - 1), timeout)
        if scenario == "rank-killed":
            os.kill(job.worker(-1), signal.SIGKILL)
        elif scenario == "node-killed":
            job.hosts[-1].kill()
        else:
            job.agents[-1].terminate()
        return job.finish(count - shrinks, optimum, resumed=True)


SCENARIOS = ("healthy", "rank-killed", "node-killed", "node-preempted", "rank-hangs", "link-cut")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=4)
    parser.add_argument("--timeout", type=float, default=15, help="train's --timeout")
    parser.add_argument("--split", choices=FLAGS, default="columns", help="columns are for the method Hydra")
    parser.add_argument("--only", nargs="+", choices=SCENARIOS, default=SCENARIOS)
    args = parser.parse_args()
    if reason := why_unavailable():
        raise SystemExit(reason)
    with tempfile.TemporaryDirectory() as name:
        data = write_libsvm(Path(name, "data.svm"), 400, 1000, 20)
        problem = [data, *FLAGS[args.split]]
        optimum = train_here(Path(name, "report.json"), *problem)["objective"]
        for scenario in args.only:
            print(f"{scenario}: {play(scenario, problem, args.nodes, optimum, args.timeout)}", flush=True)


if __name__ == "__main__":
    main()
