"""Reading data files. docs/formats.md describes the formats and their limits."""

from .options import ReadOptions, read_options
from .reading import Chunk, RankRows, read, read_chunks, read_part

__all__ = [
    "Chunk",
    "RankRows",
    "ReadOptions",
    "read",
    "read_chunks",
    "read_options",
    "read_part",
]
