"""The loss on a rank's rows. They go in pieces, which stay in cache and which threads share out."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from ..kernels.backend import Backend
from ..util.arrays import spans
from .losses import Loss, bound_of, fenchel_gaps, traits_of

T = TypeVar("T")

_PIECE_ROWS = 2**15
#: A row's loss costs about as much as reading this many entries.
_ENTRIES_PER_ROW = 4


@dataclass(frozen=True)
class Predictions:
    product: Tensor
    intercept: float

    def __getitem__(self, rows: slice) -> Tensor:
        return self.product[rows] + self.intercept if self.intercept else self.product[rows]


class LossSum:
    """Sums are this rank's part, and do not depend on its threads. A 0-d weight holds for all rows."""

    def __init__(
        self, loss: Loss, target: Tensor, weights: Tensor, counted: Tensor, height: int, backend: Backend
    ) -> None:
        self.loss, self._target, self._counted = loss, target, counted
        self._height, self._backend = height, backend
        # Nothing holds back a row of weight 0, and 0·∞ would spoil every sum.
        self._used = weights > 0 if bound_of(loss) == math.inf and not weights.all() else None
        # A user's loss may hold a vector of its own, so it gets all rows at once.
        in_pieces = backend.compiled and traits_of(loss).built_in and height > _PIECE_ROWS
        self._pieces = list(spans(height, size=_PIECE_ROWS)) if in_pieces else [slice(None)]

    def _at(self, z: Predictions, rows: slice) -> Tensor:
        return z[rows] if self._used is None else z[rows] * _part(self._used, rows)

    def _each(self, work: Callable[[slice, Tensor], T]) -> list[T]:
        """`work` gets some rows and their targets."""
        pieces, workers = self._pieces, self._backend.workers
        parts = min(len(pieces), workers.parts(_ENTRIES_PER_ROW * self._height))

        def share(part: int) -> list[T]:
            own = pieces[len(pieces) * part // parts : len(pieces) * (part + 1) // parts]
            return [work(rows, _part(self._target, rows).double()) for rows in own]

        return [result for results in workers.map(share, parts) for result in results]

    def _sums(self, terms: Callable[[slice, Tensor], Sequence[Tensor]]) -> list[float]:
        def add_up(rows: slice, y: Tensor) -> list[float]:
            w = _part(self._counted, rows)
            return torch.stack([w @ term if w.ndim else w * term.sum() for term in terms(rows, y)]).tolist()

        return [sum(parts) for parts in zip(*self._each(add_up), strict=True)]

    def _vector(self, values: Callable[[slice, Tensor], Tensor]) -> Tensor:
        if len(self._pieces) == 1:
            return self._each(values)[0]
        out = self._backend.empty(self._height)
        self._each(lambda rows, y: out[rows].copy_(values(rows, y)))
        return out

    def total_weight(self) -> float:
        return float(self._counted.sum()) * (1 if self._counted.ndim else self._height)

    def value(self, z: Predictions) -> float:
        return self._sums(lambda rows, y: [self.loss.value(self._at(z, rows), y)])[0]

    def change(self, old: Predictions, new: Predictions, length: float) -> float:
        """How much the value rises on this share of the way from `old` to `new`."""

        def rises(rows: slice, y: Tensor) -> list[Tensor]:
            before, after = self._at(old, rows), self._at(new, rows)
            after = after if length == 1 else torch.lerp(before, after, length)
            return [self.loss.value(after, y) - self.loss.value(before, y)]

        return self._sums(rises)[0]

    def derivatives(self, z: Predictions) -> Tensor:
        return self._vector(lambda rows, y: self.loss.derivative(self._at(z, rows), y))

    def moments(self, z: Predictions, derivatives: Tensor) -> list[float]:
        """Fill in the derivatives, and sum them, their sizes, and the second derivatives."""

        def terms(rows: slice, y: Tensor) -> list[Tensor]:
            own = self._at(z, rows)
            first = derivatives[rows].copy_(self.loss.derivative(own, y))
            return [first, first.abs(), self.loss.second_derivative(own, y)]

        return self._sums(terms)

    def rework(self, vector: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
        """Apply an elementwise function in place."""
        self._each(lambda rows, y: vector[rows].copy_(change(vector[rows])))
        return vector

    def curvatures(
        self, z: Predictions, least: float, weights: Tensor, reach: float = math.inf, flat: bool = False
    ) -> Tensor:
        """The weighted second derivatives, each at least `least` before its weight.

        Each is also so large that Newton's step for its row alone is no longer than `reach`. With `flat`,
        those that are 0 stay so.
        """

        def bends(rows: slice, y: Tensor) -> Tensor:
            own = self._at(z, rows)
            second = self.loss.second_derivative(own, y)
            second = second.clamp_min(least) * (second > 0) if flat else second.clamp_min(least)
            if reach < math.inf:
                torch.maximum(second, self.loss.derivative(own, y).abs().div_(reach), out=second)
            return second.mul_(_part(weights, rows))

        return self._vector(bends)

    def value_and_gaps(self, z: Predictions, derivatives: Tensor, scales: Sequence[float]) -> list[float]:
        """The value, and the Fenchel gap at each multiple of the derivatives."""
        if traits_of(self.loss).quadratic:  # the derivatives are the residual
            value = self._sums(lambda rows, y: [derivatives[rows].square()])[0] / 2
            return [value, *((1 - scale) ** 2 * value for scale in scales)]

        def terms(rows: slice, y: Tensor) -> list[Tensor]:
            own, u = self._at(z, rows), derivatives[rows]
            values = self.loss.value(own, y)
            return [values, *(fenchel_gaps(self.loss, own, y, scale * u, values) for scale in scales)]

        return self._sums(terms)


def _part(values: Tensor, rows: slice) -> Tensor:
    return values[rows] if values.ndim else values
