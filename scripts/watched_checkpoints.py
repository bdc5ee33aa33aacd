"""Looking into a running job's checkpoint folder, on disk or on S3, to choose the moment to break it."""

import os
from collections.abc import Callable
from dataclasses import dataclass

MANIFEST = "checkpoint.safetensors"


@dataclass(frozen=True)
class WatchedCheckpoints:
    #: What --checkpoint is given.
    place: str
    listdir: Callable[[str], list[str]] = os.listdir

    def _names(self, folder: str) -> list[str]:
        try:
            return self.listdir(folder)
        except FileNotFoundError:  # not made yet, or just deleted
            return []

    def files(self) -> dict[int, list[str]]:
        """Of each checkpoint, by its number."""
        names = [name for name in self._names(self.place) if name.startswith("checkpoint-")]
        return {int(name[-6:]): self._names(f"{self.place}/{name}") for name in sorted(names)[-3:]}

    def newest(self) -> tuple[int, int]:
        """The numbers of the newest finished checkpoint and of the newest begun, or 0."""
        files = self.files()
        return max((n for n in files if MANIFEST in files[n]), default=0), max(files, default=0)

    def has_one_of(self, ranks: int) -> bool:
        """Whether so many ranks have finished one, past the one of round 0."""
        needed = {MANIFEST, f"part-{ranks - 1:05}.safetensors"}
        return any(number > 1 and needed <= set(names) for number, names in self.files().items())
