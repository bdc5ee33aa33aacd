"""Column means whose last digit does not depend on how the rows are divided among blocks and ranks.

The means go into the matrix, and a checkpoint resumes only on the very same matrix.
"""

import numpy as np

from ..comm import Communicator
from ..util.arrays import Array, spans

_CELLS_AT_ONCE = 1 << 15


class Means:
    """Sums are kept as two floats, which together have about 90 bits."""

    def __init__(self, width: int) -> None:
        self._high, self._low, self.known = np.zeros((3, width))
        self.rows = 0

    def add(self, numbers: Array, rows: Array | None = None) -> None:
        """Count some rows, or all, but not their NaNs."""
        self.rows += len(numbers) if rows is None else int(rows.sum())
        if not numbers.size:
            return
        for span in spans(len(numbers), size=max(16, _CELLS_AT_ONCE // numbers.shape[1])):
            picked = numbers[span] if rows is None else numbers[span][rows[span]]
            lines = np.array(picked.T, np.float64, order="C")
            self.known += len(picked)
            if (gaps := np.isnan(lines)).any():
                lines[gaps] = 0
                self.known -= gaps.sum(axis=1)
            with np.errstate(over="ignore", invalid="ignore"):
                # Rounded to the last bit of a power of two above their sum, numbers add up without error.
                exponents = np.frexp(np.abs(lines).max(axis=1, initial=0) * 2 * len(picked))[1]
                above = np.ldexp(1.0, exponents)[:, None]
                coarse = lines + above
                coarse -= above
                lines -= coarse
                self._include(coarse.sum(axis=1), lines.sum(axis=1))

    def _include(self, high: Array, low: Array) -> None:
        total = self._high + high
        part = total - self._high
        self._low += (self._high - (total - part)) + (high - part) + low
        self._high = total

    def of_all_ranks(self, comm: Communicator) -> "Means":
        """Collective."""
        whole, own = Means(len(self.known)), np.concatenate([self._high, self._low, self.known, [self.rows]])
        for told in comm.all_to_all([own] * comm.size):
            high, low, known = told[:-1].reshape(3, len(self.known))
            with np.errstate(over="ignore", invalid="ignore"):
                whole._include(high, low)
            whole.known += known
            whole.rows += int(told[-1])
        return whole

    def values(self) -> tuple[float, ...]:
        """0 for a column with no number, or with such as no fit would accept."""
        means = (self._high + self._low) / np.maximum(self.known, 1)
        return tuple(np.where(np.isfinite(means), means, 0.0).tolist())
