"""Folders of row or column shards. docs/stored-files.md describes them."""

from .manifest import is_shard_folder
from .reading import read_shard
from .spilling import write_within_budget
from .writing import write_together

__all__ = ["is_shard_folder", "read_shard", "write_together", "write_within_budget"]
