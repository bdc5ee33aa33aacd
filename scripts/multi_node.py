"""Real multi-node jobs on one Linux machine: a network namespace and a torchrun agent for each node."""

import argparse
import json
import math
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import s3_server
from forked_ranks import train_here
from namespaces import Host, cluster, descendants, is_running, why_unavailable
from synthetic import write_libsvm
from watched_checkpoints import WatchedCheckpoints

TOL = 1e-9
#: Each needs a dozen steps or more, which leaves time to break something. `Hydra` splits by columns.
FLAGS = {
    "rows": ("--l1=0.0001", "--intercept", "--split=rows", f"--tol={TOL}", "--quiet"),
    "columns": ("--l1=1", "--l2=5", "--intercept", "--tau=2", f"--tol={TOL}", "--quiet"),
}
#: torchrun's defaults wait 30 s for late nodes, and 15 s before they call one dead.
IMPATIENT = "last_call_timeout=3,keep_alive_interval=1,keep_alive_max_attempt=5"
#: What a job may take beyond --timeout to end.
GRACE = 5


class Job:
    """An elastic job of `nodes`, as torchrun spells them. The rendezvous is on `leader`."""

    def __init__(
        self,
        stack: ExitStack,
        hosts: list[Host],
        leader: Host,
        nodes: str,
        arguments: list,
        storage: Host | None,
        rendezvous: str,
    ) -> None:
        self.rendezvous = rendezvous
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.hosts, self.leader, self.nodes, self.agents = hosts, leader, nodes, list[subprocess.Popen]()
        self.checkpoints = WatchedCheckpoints(str(self.folder / "checkpoints"))
        self.environment = {"LOGLEVEL": "INFO"}  # so that the agents say when they see a new node
        if storage is not None:
            serving = s3_server.s3_server(
                storage.address, lambda command, **more: storage.start(*command, **more)
            )
            server = stack.enter_context(serving)
            self.checkpoints = WatchedCheckpoints(f"s3://{s3_server.BUCKET}/checkpoints", server.listdir)
            self.environment |= server.environment
        self.arguments = [*arguments, f"--checkpoint={self.checkpoints.place}", "--checkpoint-seconds=0"]
        self.arguments += ["--threads=1", f"--report={self.folder / 'report.json'}"]
        for host in hosts:
            stack.callback(host.kill)

    def start_nodes(self, count: int) -> None:
        """Those of the first `count` that have not started yet."""
        for node in range(len(self.agents), count):
            with (self.folder / f"node{node}.log").open("w") as log:
                options = {
                    "rendezvous": self.rendezvous,
                    "env": self.environment,
                    "stdout": log,
                    "stderr": log,
                }
                self.agents.append(
                    self.hosts[node].torchrun(self.leader, self.nodes, *self.arguments, **options)
                )

    def log(self, node: int) -> str:
        return (self.folder / f"node{node}.log").read_text()

    def require(self, holds: object, what: str) -> None:
        if not holds:
            logs = "".join(f"\n--- node {node}\n{self.log(node)[-3000:]}" for node in range(len(self.agents)))
            raise SystemExit(f"expected {what}{logs}")

    def wait_until(self, holds, what: str, seconds: float = 300) -> None:
        deadline = time.monotonic() + seconds
        while not holds():
            self.require(time.monotonic() < deadline, f"{what} within {seconds} s")
            time.sleep(0.02)

    def wait_for_checkpoint_of_all(self) -> None:
        """Late nodes make an elastic job start again, so wait until all take part."""
        self.wait_until(
            lambda: self.checkpoints.has_one_of(len(self.agents)) or self.agents[0].poll() is not None,
            "a checkpoint of all nodes",
        )
        self.require(self.agents[0].poll() is None, "a job that is still running")

    def worker(self, node: int) -> int:
        return descendants(self.agents[node].pid)[0]

    def finish(self, nodes: range, optimum: float, resumed: bool = True) -> str:
        agents = [self.agents[node] for node in nodes]
        self.wait_until(lambda: all(agent.poll() is not None for agent in agents), "the job to end")
        self.require(not any(agent.returncode for agent in agents), "every node to succeed")
        report = json.loads((self.folder / "report.json").read_text())
        self.require(not (fault := fault_in(report, optimum, len(nodes), resumed)), fault)
        return summary(report, optimum)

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


def fault_in(report: dict, optimum: float, ranks: int, resumed: bool) -> str:
    """What was expected of a job and is not in its report, if anything."""
    error, first = abs(report["objective"] / optimum - 1), report["resumed_from_round"]
    if not (report["converged"] and error <= TOL):
        return f"the one-rank optimum, not an error of {error}"
    if report["ranks"] != ranks:
        return f"{ranks} ranks at the end, not {report['ranks']}"
    return "" if (0 < first < report["rounds"] if resumed else first == 0) else f"no start from round {first}"


def summary(report: dict, optimum: float) -> str:
    return (
        f"rounds {report['resumed_from_round']} to {report['rounds']} on {report['ranks']} nodes, split by "
        f"{report['split']}, {abs(report['objective'] / optimum - 1):.0e} from the one-rank objective"
    )


def problem_in(folder: Path, split: str) -> tuple[list, float]:
    """The arguments of train, and the objective that one rank reaches."""
    problem = [write_libsvm(folder / "data.svm", 400, 1000, 20), *FLAGS[split]]
    return problem, train_here(folder / "one-rank.json", *problem)["objective"]


@contextmanager
def prepared(scenario: str, problem: list, args: argparse.Namespace) -> Iterator[Job]:
    count, elastic = args.nodes, "node" in scenario
    arguments = [f"--max-restarts={3 * (elastic or scenario == 'rank-killed')}", "-m", "hydra_torch.train"]
    arguments += [*problem, f"--timeout={args.timeout}"]
    with cluster(count + args.s3) as hosts, ExitStack() as stack:
        # torchrun numbers the nodes by their names. No job survives the loss of its rendezvous.
        leader = hosts[1 if scenario == "first-node-killed" else 0]
        nodes = f"{count - 1}:{count}" if elastic else str(count)
        storage, rendezvous = hosts[-1] if args.s3 else None, IMPATIENT * args.impatient
        yield Job(stack, hosts[:count], leader, nodes, arguments, storage, rendezvous)


def play(scenario: str, job: Job, optimum: float, timeout: float) -> str:
    count = len(job.hosts)
    job.start_nodes(count - (scenario == "node-joins"))
    if scenario == "healthy":
        return job.finish(range(count), optimum, resumed=False)
    job.wait_for_checkpoint_of_all()
    match scenario:
        case "rank-killed":
            os.kill(job.worker(-1), signal.SIGKILL)
            return job.finish(range(count), optimum)
        case "node-killed":
            job.hosts[-1].kill()
            return job.finish(range(count - 1), optimum)
        case "first-node-killed":
            job.hosts[0].kill()
            return job.finish(range(1, count), optimum)
        case "node-preempted":
            job.agents[-1].terminate()
            return job.finish(range(count - 1), optimum)
        case "node-joins":
            # The job is held still meanwhile, or it might end before the new node has started.
            os.kill(held := job.worker(0), signal.SIGSTOP)
            job.start_nodes(count)
            job.wait_until(lambda: "new nodes" in job.log(0), "the new node to be noticed")
            os.kill(held, signal.SIGCONT)
            return job.finish(range(count), optimum)
        case "rank-hangs":
            os.kill(job.worker(-1), signal.SIGSTOP)
            return job.fail(range(count - 1), timeout)
    # The agent that is cut off waits in torchrun's store until TCP gives up: by default 15 minutes.
    # This setting of its own namespace brings that to between one and two times --timeout.
    retries = math.ceil(math.log2(timeout / 0.2 + 1)) - 1
    job.hosts[-1].run("sh", "-c", f"echo {retries} >/proc/sys/net/ipv4/tcp_retries2")
    job.hosts[-1].cut()
    return job.fail(range(count), timeout)


SCENARIOS = (
    "healthy",
    "rank-killed",
    "node-killed",
    "first-node-killed",
    "node-preempted",
    "node-joins",
    "rank-hangs",
    "link-cut",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=3)
    parser.add_argument("--timeout", type=float, default=10, help="train's --timeout")
    parser.add_argument("--split", nargs="+", choices=FLAGS, default=list(FLAGS))
    parser.add_argument("--s3", action="store_true", help="keep checkpoints on SeaweedFS, on one more host")
    parser.add_argument("--impatient", action="store_true", help="shorten torchrun's waits for nodes")
    parser.add_argument("--only", nargs="+", choices=SCENARIOS, default=SCENARIOS)
    args = parser.parse_args()
    if reason := why_unavailable() or (args.s3 and s3_server.why_unavailable()):
        raise SystemExit(reason)
    for split in args.split:
        with tempfile.TemporaryDirectory() as name:
            problem, optimum = problem_in(Path(name), split)
            for scenario in args.only:
                with prepared(scenario, problem, args) as job:
                    print(f"{scenario}: {play(scenario, job, optimum, args.timeout)}", flush=True)


if __name__ == "__main__":
    main()
