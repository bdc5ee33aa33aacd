"""A model of the time that messages take. Nothing is timed at run time, so that a seed fixes every choice."""

import math
from dataclasses import dataclass

from ..util.choices import LATENCY, PER_BYTE


@dataclass(frozen=True)
class Network:
    #: Seconds for one hop between ranks, and for one byte.
    latency: float = LATENCY
    per_byte: float = PER_BYTE

    def all_reduce(self, ranks: int, size: float) -> float:
        """It takes log₂ c hops, and moves the bytes about twice."""
        return self.latency * round(math.log2(ranks), 6) + 2 * (ranks - 1) / ranks * size * self.per_byte
