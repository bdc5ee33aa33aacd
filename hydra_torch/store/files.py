"""Files that we write: replaced atomically, versioned, checksummed, and never pickled."""

import hashlib
import json
import os
import re
import uuid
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

StrPath = str | os.PathLike[str]
#: The name of a file until it is whole. Only a process that is killed leaves one behind.
DRAFT = re.compile(r"\.[0-9a-f]{32}\.part")


class NewerFormat(InputError):
    """A file is sound, but a later release wrote it."""


def check_writable(path: StrPath) -> None:
    """Find out before a long run that its result could not be written."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {path.parent} does not exist")
    if not os.access(path if _is_stream(path) else path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: permission denied")


def make_folder(path: StrPath) -> None:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = "it is a file" if Path(path).is_file() else error.strerror
        raise InputError(f"cannot make the folder {path}: {cause}") from error


def sync_folder(folder: Path) -> None:
    """Make the names in a folder survive a power cut, where the file system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def require_shared_folder(comm: Communicator, folder: Path) -> None:
    """Collective. Make a folder, and find out before a long run that all ranks can write to the same one."""
    probe = folder / f".{comm.gather_json(uuid.uuid4().hex)[0]}.part"
    try:
        with comm.together():
            make_folder(folder)
            check_writable(probe)
            if comm.rank == 0:
                with replacing(probe) as draft:
                    draft.write_bytes(bytes(4096))
        with comm.together():
            if not probe.exists():
                raise InputError(
                    f"rank {comm.rank} does not see what rank 0 writes to {folder}: "
                    "choose a folder on a file system that all nodes share"
                )
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                probe.unlink()


def _is_stream(path: Path) -> bool:
    return path.exists() and not path.is_file()


@contextmanager
def replacing(path: StrPath) -> Iterator[Path]:
    """Yield a path to write to. It takes the place of `path` only once it is whole and on disk."""
    check_writable(path)
    draft = None
    try:
        if _is_stream(Path(path)):  # a pipe or a device must be written to, not replaced
            yield Path(path)
            return
        final = Path(path).resolve()
        draft = final.with_name(f".{uuid.uuid4().hex}.part")
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        draft.replace(final)
        sync_folder(final.parent)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        if draft is not None:
            draft.unlink(missing_ok=True)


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
    if not Path(path).is_file():
        raise InputError(f"cannot read the {kind} {path}: there is no such file")
    try:
        with safetensors.safe_open(os.fspath(path), "numpy") as file:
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
    except OSError as error:
        raise InputError(f"cannot read the {kind} {path}: {error.strerror or error}") from error
    except (safetensors.SafetensorError, KeyError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is cut short, damaged or not a hydra_torch {kind} ({error})") from error


def _digest(version: int, facts: str, arrays: Mapping[str, Array]) -> str:
    digest = hashlib.sha256(f"{version} {facts}".encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()
