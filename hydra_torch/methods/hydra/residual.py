"""A rank's view of the residual during an epoch of Hydra, kept current step by step."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from ...kernels.contract import Matrix
from ...placement.columns import by_columns
from ...problem.base import Problem, State
from ...protocols import Protocol
from ...util.arrays import pick


class Residual(ABC):
    """With `mean`, the columns are centred: each step h also moves every row by -mean·h."""

    #: The factor on A h in `vector`.
    factor: Tensor | None = None

    def __init__(self, problem: Problem, protocol: Protocol, mean: Tensor | None, state: State) -> None:
        self.problem, self.protocol, self.mean = problem, protocol, mean
        self.placement = by_columns(problem.placement)
        #: The vector whose shared rows the ranks exchange.
        self.vector = problem.backend.empty(problem.matrix.height).copy_(problem.predictions(state)[:])
        #: How far centring and the intercept have moved all rows in this epoch.
        self.offset = problem.matrix.zeros(1)
        #: This rank's share of that. The shares add up even while some are still under way.
        self.own_offset = problem.matrix.zeros(1)

    @abstractmethod
    def derivatives(self, block: Matrix | None) -> tuple[Tensor, Tensor | None]:
        """u and, if centred, pull, such that the loss's partial derivative for a column is a·u + mean·pull.

        u need only be right on the rows of `block`, where that is given.
        """

    def intercept_change(self) -> float:
        """Collective."""
        return self.placement.sum_over_columns(self.own_offset)[0]

    def gradient(self, block: Matrix, columns: Tensor) -> Tensor:
        """The partial derivatives of the loss for some columns, whose entries are `block`."""
        u, pull = self.derivatives(block)
        g = block.gradient(u)
        return g if self.mean is None or pull is None else g.addcmul_(self.mean[columns], pull)

    def apply(self, block: Matrix, columns: Tensor, h: Tensor) -> None:
        """Apply this rank's steps at once, and whatever the protocol delivers of the others'."""
        with self.changing() as shift:
            block.add(h, self.vector, self.factor)
            if self.mean is not None:
                shift -= self.mean[columns] @ h

    @contextmanager
    def changing(self) -> Iterator[Tensor]:
        """Encloses a round's change to `vector`, with a place for -mean·h. Then the ranks exchange both."""
        shared, centred = self.placement.shared, self.mean is not None
        before = None if self.placement.ranks == 1 else self.vector[shared].clone()
        shift = torch.zeros_like(self.offset) if centred else self.offset
        yield shift
        if centred:
            self.offset += shift
            self.own_offset += shift
        if before is None:
            return
        change = torch.sub(self.vector[shared], before, out=before)
        others = self.protocol.exchange(torch.cat([change, shift]) if centred else change)
        if others is not None:
            self.vector[shared] += others[: len(change)]
            if centred:
                self.offset += others[-1]


class SquareResidual(Residual):
    """For the square loss the weighted residual is linear in x, so it is all there is to keep."""

    def __init__(self, problem: Problem, protocol: Protocol, mean: Tensor | None, state: State) -> None:
        super().__init__(problem, protocol, mean, state)
        self.vector.sub_(problem.target).mul_(problem.weights)
        self.factor = problem.weights

    def derivatives(self, block: Matrix | None) -> tuple[Tensor, Tensor | None]:
        return self.vector, None if self.mean is None else self.offset * self.problem.total_weight


class SmoothResidual(Residual):
    """For any other loss: the predictions, from which the derivatives are taken as they are needed."""

    def __init__(self, problem: Problem, protocol: Protocol, mean: Tensor | None, state: State) -> None:
        super().__init__(problem, protocol, mean, state)
        self._derivatives = torch.zeros_like(self.vector)

    def derivatives(self, block: Matrix | None) -> tuple[Tensor, Tensor | None]:
        problem, weights = self.problem, self.problem.weights
        if self.mean is not None:
            derivatives = problem.loss.derivative(self.vector + self.offset, problem.target)
            total = self.placement.add_up((problem.counted @ derivatives).view(1))
            # The intercept's step. M has no term that couples it to centred columns.
            step = total / (problem.loss.curvature * problem.total_weight)
            self.offset -= step
            self.own_offset -= step / self.placement.ranks
            return weights * derivatives, -total
        if block is None or 2 * block.nnz >= block.height:
            return weights * problem.loss.derivative(self.vector, problem.target), None
        rows = block.touched_rows()
        derivatives = problem.loss.derivative(self.vector[rows], problem.target[rows])
        self._derivatives[rows] = derivatives * pick(weights, rows)
        return self._derivatives, None
