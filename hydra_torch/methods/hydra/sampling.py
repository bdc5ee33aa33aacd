"""The paper's τ-distributed sampling."""

import numpy as np

from ...kernels.rounds import draw_subsets
from ...kernels.workers import Workers
from ...util.arrays import Array, ranges, spans

#: Drawing a unit takes about as long as reading this many entries.
_ENTRIES_PER_PICK = 8


class Sampler:
    """Draws τ of a rank's s units, uniformly and afresh each round. A unit is a column or a group.

    A rank with fewer than s units is padded with empty ones, which are drawn and then dropped.
    """

    def __init__(self, width: int, groups: Array | None) -> None:
        self.units, self._members = width, None
        if groups is not None:
            sizes = np.bincount(groups)
            self.units, self._members = (
                len(sizes),
                (np.argsort(groups, kind="stable"), np.cumsum(sizes) - sizes, sizes),
            )

    def draw(
        self, rng: np.random.Generator, s: int, tau: int, rounds: int, workers: Workers | None = None
    ) -> Array:
        """One line of units for each round, in storage order."""
        uniforms, picks, workers = (
            rng.random((rounds, tau)),
            np.empty((rounds, tau), np.int32),
            workers or Workers(),
        )

        def fill(lines: slice) -> None:
            draw_subsets(uniforms[lines], s, picks[lines])
            picks[lines].sort(axis=1)

        workers.each(
            fill, list(spans(rounds, size=-(-rounds // workers.parts(_ENTRIES_PER_PICK * picks.size))))
        )
        return picks

    def columns(self, units: Array) -> Array:
        units = units.astype(np.int64)
        if units[-1] >= self.units:
            units = units[units < self.units]
        if self._members is None:
            return units
        order, begins, sizes = self._members
        return order[ranges(begins[units], sizes[units])]
