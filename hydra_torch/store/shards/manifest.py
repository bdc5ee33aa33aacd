"""The file that describes a shard folder. It is written last, so it names only whole parts."""

import re
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from ...comm import Communicator
from ...errors import InputError, require_number
from ...tables.schema import Schema, stored_schema
from ...util.arrays import Array
from ...util.storage import Location, locate
from ..files import DRAFT, StrPath, failing_to, load_arrays, require_shared_folder, save_arrays
from .part import FORMAT_VERSION, ROW_VECTORS, Outline, PartFile

NAME = "shards.safetensors"
#: Text targets are stored as their places in a list of at most this many.
MOST_LABELS = 10_000
#: So many fit into a part's header.
_MOST_TARGETS = 24

_PART = re.compile(r"part-[0-9]{5,}-[0-9a-f]{8}\.safetensors")


@dataclass(frozen=True)
class Manifest:
    height: int
    width: int
    schema: Schema
    has_targets: bool
    #: For text targets, the label of each stored number.
    labels: list[str] | None
    parts: list[Outline]
    #: Those of the first part's blocks, then of the second's, and so on.
    checksums: Array

    @property
    def split(self) -> str:
        return self.parts[0].split

    def save(self, folder: StrPath) -> None:
        facts: dict[str, Any] = vars(self) | {"parts": list(map(asdict, self.parts))}
        facts["origin"] = facts.pop("schema").facts()
        save_arrays(
            locate(folder) / NAME, "shard list", FORMAT_VERSION, {"checksums": facts.pop("checksums")}, facts
        )

    @classmethod
    def load(cls, path: StrPath) -> "Manifest":
        folder = locate(path)
        with failing_to(f"read {folder}"):
            finished = (folder / NAME).exists()
        if not finished:
            raise InputError(f"{folder} has no {NAME}: the shard command did not finish, so run it again")
        arrays, facts = load_arrays(folder / NAME, "shard list", FORMAT_VERSION)
        try:
            stored = facts | arrays | {"schema": stored_schema(facts["origin"], facts["width"])}
            known: dict[str, Any] = {field.name: stored[field.name] for field in fields(cls)}
            known["parts"] = [Outline(**part) for part in facts["parts"]]
            manifest = cls(**known)
            manifest._validate()
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise InputError(f"{folder / NAME} is not a valid shard list: {error}") from error
        return manifest

    def _validate(self) -> None:
        require_number("the height", self.height, 1, whole=True)
        require_number("the width", self.width, 0, whole=True)
        for part in self.parts:
            for count in (part.columns, part.rows, part.empty_rows, part.entries):
                require_number("a part's size", count, 0, whole=True)
            if tuple(part.vectors) != stored_vectors(self.schema):
                raise ValueError("a part's weights or offsets are not those that it names")
            if not _PART.fullmatch(part.file):
                raise ValueError(f"{part.file!r} is not the name of a part")
        if len({part.split for part in self.parts}) > 1:
            raise ValueError("some of its parts hold rows, and others columns")
        if self.parts and self.split == "rows" and sum(part.rows for part in self.parts) != self.height:
            raise ValueError("its parts' rows do not add up to its height")
        if not self.parts or self.checksums.shape != (sum(part.blocks for part in self.parts),):
            raise ValueError("its checksums do not fit its parts")
        if self.labels is not None and not all(isinstance(label, str) for label in self.labels):
            raise ValueError("its labels are not text")

    def files(self, folder: Location) -> list[PartFile]:
        checksums = np.split(self.checksums, np.cumsum([part.blocks for part in self.parts])[:-1])
        return [PartFile(folder, *pair) for pair in zip(self.parts, checksums, strict=True)]

    def as_given(self, vectors: dict[str, Array]) -> Array | None:
        """Stored targets, as they were in the data file."""
        if not self.has_targets:
            return None
        targets, *more = (vectors[name] for name in target_vectors(self.schema))
        if self.labels is None:
            return np.column_stack([targets, *more]) if more else targets
        if not np.isin(targets, np.arange(len(self.labels))).all():
            raise InputError("a target is not among their labels")
        return np.array(self.labels, str)[targets.astype(np.int64)]

    def identity(self) -> str:
        checksum = zlib.crc32(repr((self.schema, self.has_targets, self.labels)).encode())
        checksum = zlib.crc32(self.checksums.tobytes(), checksum)
        return f"{self.height} × {self.width} in {len(self.parts)} parts, checksum {checksum:08x}"


def stored_vectors(schema: Schema) -> tuple[str, ...]:
    """What the shards of some data hold for each row, besides the first target."""
    columns = schema.weights, schema.offset or schema.exposure
    held = (name for name, column in zip(ROW_VECTORS, columns, strict=True) if column is not None)
    return *target_vectors(schema)[1:], *held


def target_vectors(schema: Schema) -> tuple[str, ...]:
    count = 1 + len(schema.more_targets or ())
    if count > _MOST_TARGETS:
        raise InputError(
            f"shards hold at most {_MOST_TARGETS} targets, not {count}: train on the table itself"
        )
    return "targets", *(f"targets {number}" for number in range(2, count + 1))


def is_shard_folder(path: StrPath) -> bool:
    """Also true for one that was left unfinished."""
    with suppress(OSError):
        files = folder.iterdir() if (folder := locate(path)).is_dir() else []
        return any(file.name == NAME or _PART.fullmatch(file.name) for file in files)
    return False


@contextmanager
def new_part(comm: Communicator, folder: Location) -> Iterator[str]:
    """Collective. Yields a name for this rank's part. Older shards stay whole until the new ones are."""
    with comm.together(), failing_to(f"write to {folder}"):
        existed = comm.rank == 0 and folder.exists()  # NFS would remember that the others had missed it
    require_shared_folder(comm, folder)
    with comm.together(), failing_to(f"write to {folder}"):
        if comm.rank == 0:
            for file in sorted(folder.iterdir(), key=str):
                if not (file.name == NAME or file.name.startswith(".") or _PART.fullmatch(file.name)):
                    raise InputError(f"{folder} holds {file.name}, which is no shard: choose an empty folder")
    token, existed = comm.gather_json([uuid.uuid4().hex[:8], existed])[0]
    name = f"part-{comm.rank:05}-{token}.safetensors"
    try:
        yield name
    except InputError:  # raised on all ranks, so no manifest names this part
        with suppress(OSError):
            (folder / name).unlink()
            if not existed:
                folder.rmdir()
        raise
    with suppress(OSError):
        for file in folder.iterdir() if comm.rank == 0 else []:
            if DRAFT.fullmatch(file.name) or (_PART.fullmatch(file.name) and token not in file.name):
                with suppress(OSError):
                    file.unlink()
