"""A folder of checkpoints. Each is a subfolder with a part from every rank, and a manifest written last."""

import logging
import re
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np

from ...comm import Communicator
from ...errors import InputError
from ...util.storage import DRAFT, Location, StrPath, is_url, locate
from ..files import NewerFormat, Unreachable, failing_to, load_arrays, make_folder, save_arrays
from .snapshot import PAIRS, Progress, Snapshot

FORMAT_VERSION = 1
MANIFEST = "checkpoint.safetensors"

_CHECKPOINT = re.compile(r"checkpoint-([0-9]{6,18})")
_PART = re.compile(r"part-[0-9]{5,}\.safetensors")

#: A request to a server takes long, and a checkpoint has a part for every rank.
_DELETING_THREADS = 16

_note = logging.getLogger("hydra_torch").warning


class CheckpointFolder:
    """The checkpoints of one problem on one data set, by its `fingerprint`. Every call is collective.

    Rank 0 makes, lists and deletes the folders. The others ask only for names that exist, since NFS
    remembers a name as missing.
    """

    def __init__(
        self, comm: Communicator, path: StrPath, data: dict[str, Any], problem: dict[str, Any]
    ) -> None:
        self.comm, self.path, self.data, self.problem = comm, locate(path), data, problem
        #: The newest checkpoint that is known to be good.
        self.good: Location | None = None
        numbers = []
        with comm.together():
            if comm.rank == 0:
                make_folder(self.path)
                numbers = self._numbers()
        self._found: list[int] = comm.gather_json(numbers)[0]
        self._last = max(self._found, default=0)

    def _numbers(self) -> list[int]:
        with failing_to(f"read the folder {self.path}"):
            matches = [_CHECKPOINT.fullmatch(entry.name) for entry in self.path.iterdir()]
        return sorted(int(match[1]) for match in matches if match)

    def _place(self, number: int) -> Location:
        return self.path / f"checkpoint-{number:06}"

    def newest(self) -> Snapshot | None:
        """The newest checkpoint that is whole, or None if none was ever finished."""
        damage = None
        for place in map(self._place, reversed(self._found)):
            with self.comm.together(), failing_to(f"read {place}"):
                finished = self.comm.rank == 0 and (place / MANIFEST).exists()
            if not self.comm.max(finished)[0]:
                _note("%s was not finished, and is skipped", place)
                continue
            try:
                with self.comm.together():
                    snapshot, differences = self._read(place)
            except InputError as error:
                server_failed = isinstance(error, Unreachable) and is_url(place)
                if self.comm.max(isinstance(error, NewerFormat) or server_failed)[0]:
                    raise
                _note("the checkpoint %s is damaged, so falling back to the one before: %s", place, error)
                damage = damage or error
                continue
            if differences:
                raise InputError(
                    f"{place} {differences}. Give --checkpoint another folder, or delete this one"
                )
            self.good = place
            return snapshot
        if damage is not None:
            raise InputError(f"no checkpoint in {self.path} is whole: {damage}. Delete them to start afresh")
        return None

    def _read(self, place: Location) -> tuple[Snapshot, str | None]:
        """Each part is read by one rank."""
        _, facts = load_arrays(place / MANIFEST, "checkpoint", FORMAT_VERSION)
        try:
            progress, differences = Progress(**facts["progress"]), self._differences(facts)
            parts = [{ids: np.zeros(0, np.int64) for ids, _ in PAIRS} | {v: np.zeros(0) for _, v in PAIRS}]
            for index in range(self.comm.rank, progress.ranks, self.comm.size):
                parts.append(_read_part(place, index, facts["token"]))
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise InputError(f"{place} is not a valid checkpoint: {error!r}") from error
        arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return Snapshot(progress, arrays), differences

    def _differences(self, facts: dict[str, Any]) -> str | None:
        data = facts["data"]
        if data["rows"] != self.data["rows"]:
            return f"is a checkpoint of other data, with {data['rows']:,} rows and not {self.data['rows']:,}"
        if data["matrix"] != self.data["matrix"]:
            return "is a checkpoint of other data: the matrix has other entries"
        for name in self.problem | facts["problem"]:
            stored, value = (problem.get(name, "not given") for problem in (facts["problem"], self.problem))
            if stored != value:
                flag = f"--{name.replace('_', '-')}"
                return (
                    f"is a checkpoint of another problem: its {flag} is {stored}, and this run's is {value}"
                )
        if data["targets"] != self.data["targets"]:
            return "is a checkpoint of other data: the targets differ"
        return None

    def save(self, snapshot: Snapshot) -> None:
        """Keep this one and the last good one. If this fails, nothing good has been touched."""
        comm, self._last = self.comm, self._last + 1
        place, token = self._place(self._last), comm.gather_json(uuid.uuid4().hex)[0]
        facts = {"data": self.data, "problem": self.problem, "progress": asdict(snapshot.progress)}
        try:
            with comm.together():
                if comm.rank == 0:
                    make_folder(place)
            with comm.together():
                own = {"token": token, "part": comm.rank}
                save_arrays(_part(place, comm.rank), "checkpoint part", FORMAT_VERSION, snapshot.arrays, own)
            with comm.together():
                if comm.rank == 0:
                    save_arrays(place / MANIFEST, "checkpoint", FORMAT_VERSION, {}, facts | {"token": token})
                    self.path.sync()
        except InputError:
            if comm.rank == 0:
                _delete(place)
            raise
        if comm.rank == 0:
            with suppress(InputError):
                for old in map(self._place, self._numbers()):
                    # The other ranks may be at the next one already.
                    if old not in (self.good, place, self._place(self._last + 1)):
                        _delete(old)
        self.good = place


def _part(place: Location, index: int) -> Location:
    return place / f"part-{index:05}.safetensors"


def _read_part(place: Location, index: int, token: str) -> dict[str, Any]:
    path = _part(place, index)
    arrays, facts = load_arrays(path, "checkpoint part", FORMAT_VERSION)
    if (facts["token"], facts["part"]) != (token, index):
        raise InputError(f"{path} belongs to another checkpoint")
    for ids, values in ((arrays[first], arrays[second]) for first, second in PAIRS):
        typed = ids.dtype == np.int64 and values.dtype == np.float64
        if not (
            typed
            and ids.shape == values.shape == (ids.size,)
            and (ids >= 0).all()
            and np.isfinite(values).all()
        ):
            raise InputError(f"{path} is not valid: its arrays do not fit together")
    return arrays


def _delete(place: Location) -> None:
    """The manifest goes first, so that the rest is seen as unfinished. Files that are not ours stay."""
    with suppress(OSError):
        (place / MANIFEST).unlink()
        ours = [file for file in place.iterdir() if _PART.fullmatch(file.name) or DRAFT.fullmatch(file.name)]
        with ThreadPoolExecutor(_DELETING_THREADS if is_url(place) else 1) as pool:
            list(pool.map(lambda file: file.unlink(), ours))
        place.rmdir()
