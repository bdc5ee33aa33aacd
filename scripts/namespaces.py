"""Several hosts on one Linux machine: network namespaces, joined by a bridge in one more namespace.

    with cluster(4) as hosts:
        agents = [host.torchrun(hosts[0], "4", "-m", "hydra_torch.train") for host in hosts]

It needs `ip`, `unshare` and `nsenter`, but not root. The machine's own network is never touched, the
hosts have no route to it, and each namespace ends with the last process in it. The hosts are node001,
node002 and so on, and know each other from an /etc/hosts of their own. They ask no name server.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

#: Each host's one interface.
INTERFACE = "eth0"
#: Any port is free on a new host.
RENDEZVOUS_PORT = 29400

_OWN = ("--net", "--uts", "--mount")
_ENVIRONMENT = {"PATH": f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin", "GLOO_SOCKET_IFNAME": INTERFACE}
#: What the manual's launch line sets, so that a job survives a change of its nodes.
LAUNCH_ENVIRONMENT = {"TORCH_DISABLE_SHARE_RDZV_TCP_STORE": "1"}


def descendants(pid: int) -> list[int]:
    """A process's children, and theirs."""
    children = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            children += map(int, listing.read_text().split())
    return [found for child in children for found in (child, *descendants(child))]


def is_running(pid: int) -> bool:
    """False also for a process that has ended, and whose parent has not yet noticed."""
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


def kill_tree(process: subprocess.Popen) -> None:
    """SIGKILL a process and all that it started. torchrun's workers are not in its process group."""
    if process.poll() is None:
        process.send_signal(signal.SIGSTOP)  # so that it starts no more
        for pid in [*descendants(process.pid), process.pid]:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        process.wait()


class Namespace:
    """A network namespace, held open by a process that waits for its input to end.

    It has a host name and mounts of its own. With `as_root`, which only root can ask for, it keeps the
    machine's users.
    """

    def __init__(self, stack: ExitStack, inside: "Namespace | None" = None, as_root: bool = False) -> None:
        self.as_root = inside.as_root if inside else as_root
        users = [] if self.as_root or inside else ["--user", "--map-root-user"]
        make = [*(inside.enter if inside else []), "unshare", *users, *_OWN]
        holder = stack.enter_context(
            subprocess.Popen(
                [*make, "sh", "-c", "echo ready; exec cat"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
            )
        )
        if (answer := holder.stdout.readline().strip()) != "ready":
            raise OSError(f"cannot make a network namespace: {answer}")
        self.pid = holder.pid
        users = [] if self.as_root else ["--user", "--preserve-credentials"]
        self.enter = ["nsenter", f"--target={self.pid}", "--wd", *users, *_OWN]
        self._started: list[subprocess.Popen] = []
        stack.callback(self.kill)

    def start(self, *command: object, env: dict[str, str] | None = None, **options) -> subprocess.Popen:
        """Start a command here, with `Popen`'s options. `env` adds to the environment."""
        environment = {**os.environ, **_ENVIRONMENT, **(env or {})}
        process = subprocess.Popen([*self.enter, *map(str, command)], env=environment, text=True, **options)
        self._started.append(process)
        return process

    def run(self, *command: object) -> str:
        """Run a command here to its end, and return its output."""
        process = self.start(*command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        output = process.communicate()[0]
        if process.returncode:
            raise OSError(f"{' '.join(map(str, command))} failed: {output.strip()}")
        return output

    def kill(self) -> None:
        """End everything that was started here, without warning."""
        for process in self._started:
            kill_tree(process)


class Host(Namespace):
    """A host with one interface, plugged into the port `port` of the namespace `switch`."""

    def __init__(self, stack: ExitStack, switch: Namespace, number: int) -> None:
        super().__init__(stack, switch)
        self.switch, self.port, self.address = switch, f"port{number}", f"10.0.0.{number + 1}"
        self.name = f"node{number + 1:03}"
        self.run("hostname", self.name)
        switch.run(*f"ip link add {self.port} type veth peer name {INTERFACE} netns {self.pid}".split())
        switch.run(*f"ip link set dev {self.port} master bridge0 up".split())
        self.run(*f"ip address add {self.address}/24 dev {INTERFACE}".split())
        for name in ("lo", INTERFACE):
            self.run(*f"ip link set dev {name} up".split())

    def cut(self) -> None:
        """Lose every packet to and from this host, with no sign to either side."""
        self.switch.run(*f"ip link set dev {self.port} nomaster".split())

    def delay(self, milliseconds: int, folder: Path) -> None:
        """Hold up every packet on this host's link, in one direction. So a packet between two such hosts is
        held up once. `folder` is a new one, for sockets.

        It needs vde_switch and wirefilter, which work on kernels without netem too.
        """
        switch, (near, far, bridge) = self.switch, (f"{self.port}{end}" for end in ("near", "far", "bridge"))
        switch.run(*f"ip link add {bridge} up type bridge".split())
        for tap in (near, far):
            switch.run(*f"ip tuntap add {tap} mode tap".split())
        for device, master in ((self.port, bridge), (near, bridge), (far, "bridge0")):
            switch.run(*f"ip link set dev {device} master {master} up".split())
        # Both programs end with their input, so it is a pipe that stays open.
        options = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        for tap, command in (
            (near, ["vde_switch", "--hub", "--tap", near, "--sock", folder]),
            (far, ["wirefilter", "-v", f"{folder}:tap://{far}", "-d", f"LR{milliseconds}"]),
        ):
            process = switch.start(*command, **options)
            while "NO-CARRIER" in switch.run("ip", "link", "show", tap) or not (folder / "ctl").exists():
                if process.poll() is not None:
                    raise OSError(f"{command[0]} failed: install Debian's vde-switch and vde-wirefilter")

    def torchrun(
        self,
        leader: "Host",
        nodes: str,
        *arguments: object,
        rendezvous: str = "",
        env: dict[str, str] | None = None,
        **options,
    ) -> subprocess.Popen:
        """Start this host's agent as the manual does, with one rank. `rendezvous` is a --rdzv-conf."""
        return self.start(
            *(sys.executable, "-m", "torch.distributed.run", f"--nnodes={nodes}", "--nproc-per-node=1"),
            *("--rdzv-backend=c10d", f"--rdzv-endpoint={leader.name}:{RENDEZVOUS_PORT}", "--rdzv-id=job"),
            *[f"--rdzv-conf={rendezvous}"] * bool(rendezvous),
            *arguments,
            env=LAUNCH_ENVIRONMENT | (env or {}),
            **options,
        )


@contextmanager
def cluster(count: int, as_root: bool = False) -> Iterator[list[Host]]:
    """`count` hosts that reach each other. On leaving, all that was started on them is killed."""
    with ExitStack() as stack:
        switch = Namespace(stack, as_root=as_root)
        switch.run("ip", "link", "add", "bridge0", "up", "type", "bridge")
        files = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (files / "hosts").write_text("127.0.0.1 localhost\n")
        (files / "nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: files\n")
        for file in files.iterdir():  # the hosts inherit these mounts
            if Path("/etc", file.name).exists():
                switch.run("mount", "--bind", file, f"/etc/{file.name}")
        hosts = [Host(stack, switch, number) for number in range(count)]
        with (files / "hosts").open("a") as names:
            names.writelines(f"{host.address} {host.name}\n" for host in hosts)
        yield hosts


def why_unavailable(programs: Sequence[str] = (), as_root: bool = False) -> str | None:
    """The reason that this machine cannot make such hosts and run these programs on them, if there is one."""
    for program in programs:
        if shutil.which(program, path=_ENVIRONMENT["PATH"]) is None:
            return f"{program} is not installed"
    if as_root and os.geteuid():
        return "this needs root"
    try:
        with cluster(1, as_root):
            return None
    except OSError as error:
        return str(error)
