"""A real S3 server for tests and scripts: SeaweedFS, with made-up credentials and one bucket.

It needs `weed` on the PATH, which conda-forge's package seaweedfs provides. It listens on one address
only, and neither it nor a client with its `environment` looks for any other host.
"""

import http.client
import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

KEY, SECRET, BUCKET = "MADEUPKEY", "made/up+secret", "bucket"
_SERVICES = ("master", "volume", "filer", "s3")


def why_unavailable() -> str | None:
    if shutil.which("weed") is None:
        return "SeaweedFS's weed is not on the PATH"
    return None if find_spec("s3fs") else "s3fs is not installed"


def _free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


class S3Server:
    def __init__(self, folder: Path, address: str, launch: Callable[..., subprocess.Popen]) -> None:
        self._folder, self._launch, self.process = folder, launch, None
        identity = {"name": "tester", "credentials": [{"accessKey": KEY, "secretKey": SECRET}]}
        (folder / "s3.json").write_text(json.dumps({"identities": [identity | {"actions": ["Admin"]}]}))
        names = [f"{service}.port{kind}" for service in _SERVICES for kind in ("", ".grpc")]
        ports = dict(zip(names, _free_ports(len(names)), strict=True))
        flags = ports | {"dir": folder, "ip": address, "ip.bind": address, "s3.config": folder / "s3.json"}
        flags |= {"master.telemetry": "false", "master.peers": "none", "s3.port.iceberg": 0}
        flags |= {"master.volumeSizeLimitMB": 256, "volume.max": 32, "volume.minFreeSpace": 0}
        flags |= {"filer.localSocket": folder / "filer.sock", "s3.localSocket": folder / "s3.sock"}
        self._command = ["weed", "server", "-s3", *(f"-{name}={value}" for name, value in flags.items())]
        self._ports, self.port = ports, ports["s3.port"]
        self.environment = {
            "AWS_ENDPOINT_URL": f"http://{address}:{self.port}",
            "AWS_ENDPOINT_URL_S3": f"http://{address}:{self.port}",
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "NO_PROXY": address,
            "no_proxy": address,
        }

    def start(self, seconds: float = 120) -> None:
        """Also after `kill`, with the objects that it had."""
        with (self._folder / "log").open("a") as log:
            self.process = self._launch(self._command, stdout=log, stderr=log, cwd=self._folder)
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline and self.process.poll() is None:
            with suppress(OSError, http.client.HTTPException):
                self._ask("s3", "GET", "/healthz")
                self._ask("filer", "PUT", f"/buckets/{BUCKET}/ready", b"yes")
                return
            time.sleep(0.1)
        raise OSError(f"SeaweedFS did not start:\n{(self._folder / 'log').read_text()[-3000:]}")

    def kill(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.wait()
            for service in _SERVICES:  # no flag moves these
                port = self._ports[f"{service}.port.grpc"]
                Path(f"/tmp/seaweedfs-{service}-grpc-{port}.sock").unlink(missing_ok=True)

    def _ask(self, service: str, method: str, path: str, body: bytes | None = None) -> bytes:
        """Over a Unix socket, which needs no signature and crosses network namespaces."""
        connection = http.client.HTTPConnection("localhost")
        with socket.socket(socket.AF_UNIX) as connection.sock:
            connection.sock.settimeout(30)
            connection.sock.connect(str(self._folder / f"{service}.sock"))
            connection.request(method, path, body, {"Accept": "application/json"})
            with connection.getresponse() as response:
                if response.status >= 300:
                    raise (FileNotFoundError if response.status == 404 else OSError)(response.reason)
                return response.read()

    def put(self, name: str, content: bytes) -> None:
        self._ask("filer", "PUT", f"/buckets/{BUCKET}/{name}", content)

    def listdir(self, url: str) -> list[str]:
        """As `os.listdir`, for an s3:// URL."""
        listing = self._ask("filer", "GET", f"/buckets/{url.removeprefix('s3://')}/?limit=100000")
        return [entry["FullPath"].rpartition("/")[2] for entry in json.loads(listing)["Entries"] or []]


@contextmanager
def s3_server(
    address: str = "127.0.0.1", launch: Callable[..., subprocess.Popen] = subprocess.Popen
) -> Iterator[S3Server]:
    with tempfile.TemporaryDirectory() as name:
        server = S3Server(Path(name), address, launch)
        try:
            server.start()
            yield server
        finally:
            server.kill()
