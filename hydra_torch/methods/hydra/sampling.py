"""The paper's τ-distributed sampling."""

import numpy as np

from ...kernels.loops import partial_shuffles
from ...util.arrays import Array, ranges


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

    def draw(self, rng: np.random.Generator, s: int, tau: int, rounds: int) -> Array:
        """One line of units for each round."""
        picks = rng.integers(np.arange(tau), s, (rounds, tau))
        partial_shuffles(np.arange(s), picks)
        picks.sort(axis=1)  # in storage order the columns are read faster
        return picks

    def columns(self, units: Array) -> Array:
        if units[-1] >= self.units:
            units = units[units < self.units]
        if self._members is None:
            return units
        order, begins, sizes = self._members
        return order[ranges(begins[units], sizes[units])]
