"""Checkpoints, which resume on any number of ranks. docs/stored-files.md describes them."""

from .folder import CheckpointFolder
from .snapshot import Snapshot, fingerprint

__all__ = ["CheckpointFolder", "Snapshot", "fingerprint"]
