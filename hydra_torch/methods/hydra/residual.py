"""A rank's view of the residual during an epoch of Hydra, kept current step by step."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ...kernels.contract import Matrix
from ...placement.columns import by_columns
from ...problem.base import Problem, State
from ...protocols import Protocol


class Residual(ABC):
    """With `mean`, the columns are centred: each step h also moves every row by -mean·h."""

    #: The vector whose shared rows the ranks exchange, and the factor on A h in it.
    vector: Tensor
    factor: Tensor | None = None

    def __init__(self, problem: Problem, protocol: Protocol, mean: Tensor | None) -> None:
        self.problem, self.protocol, self.mean = problem, protocol, mean
        self.placement = by_columns(problem.placement)
        #: How far centring and the intercept have moved all rows in this epoch.
        self.offset = problem.matrix.zeros(1)
        #: This rank's share of that. The shares add up even while some are still under way.
        self.own_offset = problem.matrix.zeros(1)

    @abstractmethod
    def gradient(self, block: Matrix, columns: Tensor) -> Tensor:
        """The partial derivatives of the loss for some columns, whose entries are `block`."""

    def apply(self, block: Matrix, columns: Tensor, h: Tensor) -> None:
        """Apply this rank's steps at once, and whatever the protocol delivers of the others'."""
        shared, alone = self.placement.shared, self.placement.ranks == 1
        before = None if alone else self.vector[shared].clone()
        block.add(h, self.vector, self.factor)
        moves = [] if self.mean is None else [-(self.mean[columns] @ h).view(1)]
        for move in moves:
            self.offset += move
            self.own_offset += move
        if before is None:
            return
        change = torch.sub(self.vector[shared], before, out=before)
        others = self.protocol.exchange(torch.cat([change, *moves]) if moves else change)
        if others is not None:
            self.vector[shared] += others[: len(change)]
            if moves:
                self.offset += others[-1]


class SquareResidual(Residual):
    """For the square loss the weighted residual is linear in x, so it is all there is to keep."""

    def __init__(self, problem: Problem, protocol: Protocol, mean: Tensor | None, state: State) -> None:
        super().__init__(problem, protocol, mean)
        self.vector = problem.weights * (problem.predictions(state)[:] - problem.target)
        self.factor = problem.weights

    def gradient(self, block: Matrix, columns: Tensor) -> Tensor:
        g = block.gradient(self.vector)
        if self.mean is not None:
            g.addcmul_(self.mean[columns], self.offset, value=self.problem.total_weight)
        return g


class SmoothResidual(Residual):
    """For any other loss: the predictions, from which the derivatives are taken as they are needed."""

    def __init__(self, problem: Problem, protocol: Protocol, mean: Tensor | None, state: State) -> None:
        super().__init__(problem, protocol, mean)
        self.vector = problem.predictions(state)[:].clone()
        self._derivatives = torch.zeros_like(self.vector)

    def gradient(self, block: Matrix, columns: Tensor) -> Tensor:
        problem, weights = self.problem, self.problem.weights
        if self.mean is not None:
            derivatives = problem.loss.derivative(self.vector + self.offset, problem.target)
            total = self.placement.add_up((problem.counted @ derivatives).view(1))
            # The intercept's step. M has no term that couples it to centred columns.
            step = total / (problem.loss.curvature * problem.total_weight)
            self.offset -= step
            self.own_offset -= step / self.placement.ranks
            return block.gradient(weights * derivatives) - self.mean[columns] * total
        if 2 * block.nnz >= block.height:
            return block.gradient(weights * problem.loss.derivative(self.vector, problem.target))
        rows = block.touched_rows()
        derivatives = problem.loss.derivative(self.vector[rows], problem.target[rows])
        self._derivatives[rows] = derivatives * (weights[rows] if weights.ndim else weights)
        return block.gradient(self._derivatives)
