"""Minimising a quadratic model with an elastic penalty exactly, from its dense columns."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ....kernels.contract import Quadratic
from ....problem.base import EPSILON
from ....problem.terms import Elastic
from ....util.arrays import Array, to_numpy

#: One call stops after factorisations that are expected to take this long. Counted, so that runs repeat.
_SECONDS = 2.0
#: A part of a vector that is this much shorter than the whole may be rounding.
_NOISE = 1e-9


def factoring_seconds(height: float, width: float) -> float:
    short = min(height, width)
    return 1e-4 + 3e-10 * short * short * (max(height, width) + 2 * short)


class ActiveSet:
    """The model's Hessian is BᵀB. On a face, where signs and bounds are fixed, its minimum is one solve.

    Each move goes towards that minimum until a coordinate meets a kink or a bound, and so lowers the
    value. At the minimum, the coordinates that would gain by leaving theirs are set free.
    """

    def __init__(self, B: Array, model: Quadratic) -> None:
        term = model.term
        assert isinstance(term, Elastic)
        fields = model.origin, model.linear, term.l1, term.l2, term.lower, term.upper
        self.origin, self.linear, self.l1, self.l2, self.lower, self.upper = (
            np.broadcast_to(to_numpy(field), B.shape[1]) for field in fields
        )
        self.B = np.asarray(np.linalg.qr(B, "r") if B.shape[0] > B.shape[1] else B)
        self.norms = np.sqrt((self.B**2).sum(0) + self.l2)
        self.rank_share = EPSILON * max(*B.shape, 16)

    def minimise(self, expired: Callable[[], bool]) -> tuple[Array, float]:
        """The best point found, and the model's value there."""
        x, seconds, settled, bold = self.origin.copy(), 0.0, False, True
        unused = self.norms == 0
        x[unused] = np.where(self.l1 > 0, np.clip(0.0, self.lower, self.upper), x)[unused]
        best, least = x, self._value(x)
        while seconds < _SECONDS and not expired():
            pull = self.linear + self.B.T @ (self.B @ (x - self.origin))
            side = np.sign(x)
            free = ((x != 0) | (self.l1 == 0)) & (x > self.lower) & (x < self.upper) & ~unused
            settled = settled or not free.any()
            if settled:
                way, gain = self._ways_out(x, pull + self.l2 * x)
                gain[free | unused] = 0.0
                if not gain.any():
                    break
                # The worst violator alone is sure to move the way it wants to. Several usually do.
                entering = gain >= gain.max() * (0.5 if bold else 1.0)
                free, side = free | entering, np.where(entering & (x == 0), way, side)
            step = np.zeros(len(x))
            step[free], reach = self._step(free, pull[free], (self.l1 * side + self.l2 * x)[free])
            seconds += factoring_seconds(len(self.B), free.sum())
            x, arrived = self._moved(x, step, side, reach)
            value = self._value(x)
            if value < least:
                best, least, settled, bold = x, value, arrived, True
            elif settled and not bold:
                break
            elif settled or arrived:
                settled, bold = True, not settled
        return best, least

    def _value(self, x: Array) -> float:
        h, new, old = x - self.origin, np.abs(x), np.abs(self.origin)
        penalty = (new - old) @ (self.l1 + self.l2 * (new + old) / 2)
        return float(self.linear @ h + ((self.B @ h) ** 2).sum() / 2 + penalty)

    def _ways_out(self, x: Array, smooth: Array) -> tuple[Array, Array]:
        """For each coordinate, the direction in which the value falls, and how steeply for its norm."""
        up = -(smooth + np.where(x >= 0, self.l1, -self.l1)) * (x < self.upper)
        down = (smooth + np.where(x > 0, self.l1, -self.l1)) * (x > self.lower)
        gain = np.maximum(np.maximum(up, down), 0.0) / np.where(self.norms > 0, self.norms, 1.0)
        return np.where(up > down, 1.0, -1.0), gain

    def _step(self, free: Array, of_loss: Array, of_penalty: Array) -> tuple[Array, float]:
        """Newton's step for a gradient in two parts, and 1; or a line of endless descent, and infinity."""
        B, l2, gradient = self.B[:, free], self.l2[free], of_loss + of_penalty
        if B.shape[1] > B.shape[0] and l2.all():  # in units where the L2 part is the identity
            units = np.sqrt(l2)
            values, lines = _singular(B / units)
            kept = values > self.rank_share * values[0]
            values, lines = values[kept], lines[kept]
            along = lines @ (gradient / units)
            # The loss's part lies in the span of the rows. Its rounding error would swamp a tiny penalty.
            across = of_penalty / units - lines.T @ (lines @ (of_penalty / units))
            across -= lines.T @ (lines @ across)
            return -(lines.T @ (along / (values**2 + 1)) + across) / units, 1.0
        units = self.norms[free]
        ridge = np.zeros((np.count_nonzero(l2), len(l2)))
        ridge[np.arange(len(ridge)), np.flatnonzero(l2)] = np.sqrt(l2[l2 > 0])
        values, lines = _singular(np.vstack([B, ridge]) / units)
        kept = values > self.rank_share * values[0]
        values, lines = values[kept], lines[kept]
        step = -(lines.T @ (lines @ (gradient / units) / values**2)) / units
        if len(values) == len(units):
            return step, 1.0
        # Some directions leave the loss as it is. Either the penalty falls along one, or none is wanted.
        flat = of_penalty / units - lines.T @ (lines @ (of_penalty / units))
        if np.linalg.norm(flat) > _NOISE * np.linalg.norm(of_penalty / units):
            return -flat / units, np.inf
        if of_penalty.any():
            return step, 1.0
        span = np.linalg.qr(lines.T * units[:, None])[0]
        return span @ (span.T @ step), 1.0

    def _moved(self, x: Array, step: Array, side: Array, reach: float) -> tuple[Array, bool]:
        """At most `reach` times the step, up to the first kink or bound; and whether none was met."""
        kinked = self.l1 > 0
        low = np.where(kinked & (side > 0), np.maximum(self.lower, 0.0), self.lower)
        high = np.where(kinked & (side < 0), np.minimum(self.upper, 0.0), self.upper)
        wall = np.where(step > 0, high, low)
        with np.errstate(over="ignore"):
            room = np.divide(wall - x, step, out=np.full(len(x), np.inf), where=step != 0)
        length = min(reach, room.min())
        if length == np.inf:
            return x, True
        return np.where(room <= length, wall, np.clip(x + length * step, low, high)), length == reach


def _singular(matrix: Array) -> tuple[Array, Array]:
    """The singular values, and the right singular vectors as lines."""
    try:
        vectors, values, _ = np.linalg.svd(matrix.T, full_matrices=False)
    except np.linalg.LinAlgError:  # the slower algorithm converges where the usual one rarely does not
        vectors, values, _ = scipy.linalg.svd(matrix.T, full_matrices=False, lapack_driver="gesvd")
    return values, vectors.T
