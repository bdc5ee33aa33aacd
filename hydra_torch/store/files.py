"""Files that we write: replaced atomically, versioned, checksummed, and never pickled."""

import hashlib
import json
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from ..comm import Communicator
from ..errors import InputError
from ..util.arrays import Array
from ..util.storage import DRAFT as DRAFT
from ..util.storage import Local, Location, draft_name, locate
from ..util.storage import StrPath as StrPath


class NewerFormat(InputError):
    """A file is sound, but a later release wrote it."""


class Unreachable(InputError):
    """A file could not be read or written, which says nothing against the file."""


@contextmanager
def failing_to(action: str) -> Iterator[None]:
    """Turn an `OSError` into "cannot {action}: {its reason}"."""
    try:
        yield
    except OSError as error:
        raise Unreachable(f"cannot {action}: {error.strerror or error}") from error


def check_writable(path: StrPath) -> None:
    """Find out before a long run that its result could not be written."""
    with failing_to(f"write {path}"):
        locate(path).check_writable()


def make_folder(path: StrPath) -> None:
    with failing_to(f"make the folder {path}"):
        locate(path).make_folder()


def require_shared_folder(comm: Communicator, path: StrPath) -> None:
    """Collective. Make a folder, and find out before a long run that all ranks can write to the same one.

    NFS remembers for up to a minute that a name was missing. So no rank asks for the folder or the probe
    until rank 0 has made them.
    """
    name = comm.gather_json(draft_name())[0]
    probe: Location | None = None
    try:
        with comm.together():
            folder = locate(path)
            if comm.rank == 0:
                make_folder(folder)
                probe = folder / name
                with failing_to(f"write to {folder}"), probe.replacing() as draft:
                    draft.write_bytes(bytes(4096))
        with comm.together():
            if comm.rank != 0:
                make_folder(folder)
                with failing_to(f"write to {folder}"):
                    (folder / draft_name()).check_writable()
                    if not (folder / name).exists():
                        raise InputError(
                            f"rank {comm.rank} does not see what rank 0 writes to {folder}: "
                            "choose a URL, or a folder on a file system that all nodes share"
                        )
    finally:
        if probe is not None:
            with suppress(OSError):
                probe.unlink()


@contextmanager
def replacing(path: StrPath) -> Iterator[Path]:
    """Yield a local path to write to. It takes the place of `path` only once it is whole and stored."""
    with failing_to(f"write {path}"), locate(path).replacing() as draft:
        yield draft


def save_arrays(
    path: StrPath, kind: str, version: int, arrays: Mapping[str, Array], facts: Mapping[str, Any]
) -> None:
    """Write a safetensors file of the given kind, with `facts` as JSON in its header."""
    arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    text = json.dumps(facts, sort_keys=True)
    header = {
        "format": f"hydra_torch.{kind}",
        "version": str(version),
        "facts": text,
        "sha256": _digest(version, text, arrays),
    }
    with replacing(path) as draft:
        draft.write_bytes(safetensors.numpy.save(arrays, header))


def load_arrays(path: StrPath, kind: str, newest: int) -> tuple[dict[str, Array], dict[str, Any]]:
    """The arrays and facts of a file from `save_arrays`, of a version up to `newest`."""
    try:
        with (
            failing_to(f"read the {kind} {path}"),
            _on_disk(locate(path), kind) as local,
            safetensors.safe_open(local, "numpy") as file,
        ):
            header = file.metadata() or {}
            if header.get("format") != f"hydra_torch.{kind}":
                raise InputError(f"{path} is not a hydra_torch {kind}")
            version = int(header["version"])
            if version > newest:
                raise NewerFormat(
                    f"{path} has {kind} format {version}, and this release reads up to {newest}: "
                    "upgrade hydra_torch"
                )
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        if header["sha256"] != _digest(version, header["facts"], arrays):
            raise InputError(f"{path} is damaged: its checksum does not match")
        return arrays, dict(json.loads(header["facts"]))
    except InputError:
        raise
    except (safetensors.SafetensorError, KeyError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is cut short, damaged or not a hydra_torch {kind} ({error})") from error


@contextmanager
def _on_disk(file: Location, kind: str) -> Iterator[str]:
    """A path for a file, which for a URL is that of a temporary copy."""
    if not file.is_file():
        raise InputError(f"cannot read the {kind} {file}: there is no such file")
    if isinstance(file, Local):
        yield str(file)
        return
    with tempfile.NamedTemporaryFile(prefix="hydra_torch-") as copy:
        copy.write(file.read())
        copy.flush()
        yield copy.name


def _digest(version: int, facts: str, arrays: Mapping[str, Array]) -> str:
    digest = hashlib.sha256(f"{version} {facts}".encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()
