"""Newton's system in the method of multipliers: (diag(l2) + Σ_j c_j·a_j·a_jᵀ)·d = right."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...kernels.contract import Matrix
from ...placement.columns import by_columns
from ...problem.base import Problem
from ...util.arrays import spans
from ..base import Budget

#: The most features for a Cholesky factor.
_WIDEST = 2048
#: Seconds in a factor, for a product of two numbers and for a number; in a round, for an entry and the calls.
_PRODUCT, _NUMBER, _ENTRY, _CALLS = 5e-11, 3e-9, 2.5e-9, 1e-4
_REDUCTION, _MOST_ROUNDS = 1e-4, 1000


@dataclass
class Work:
    """What a step has used of its budget. The entries are this rank's."""

    budget: Budget
    rounds: int = 0
    entries: float = 0.0


class RidgeSystem:
    """Conjugate gradients, scaled by the diagonal; or by a factor, where that costs less than they have."""

    def __init__(self, problem: Problem) -> None:
        self._placement = placement = by_columns(problem.placement)
        self.entries = placement.sum_over_columns(problem.matrix.nnz)[0]
        #: The features in the factor: those that all ranks hold.
        self._rows = slice(None) if placement.ranks == 1 else placement.shared
        self._width = problem.matrix.height if placement.ranks == 1 else placement.shared_count
        self._plain_rounds = 10

    def solve(self, block: Matrix, c: Tensor, l2: Tensor, right: Tensor, work: Work) -> Tensor:
        """Collective. `block` has the examples whose c is not 0."""
        placement, width, diagonal = self._placement, self._width, block.row_squares(c)
        count, entries = placement.complete_rows(diagonal, (block.width, block.nnz))
        factoring = width * (_PRODUCT * width * (count + width / 3) + _NUMBER * count) + _CALLS
        direct = 0 < width <= _WIDEST and factoring <= self._plain_rounds * (_ENTRY * entries + _CALLS)
        scale = self._factored(block, c, diagonal + l2) if direct else (1 / (diagonal + l2)).mul
        d, direction, residual = torch.zeros_like(right), torch.zeros_like(right), right.clone()
        first, last, rounds = 0.0, torch.inf, 0
        while rounds < min(_MOST_ROUNDS, max(1, work.budget.rounds - work.rounds)):
            scaled, rounds = scale(residual), rounds + 1
            on_device = placement.add_up((placement.counted(residual) @ scaled).view(1))
            direction.mul_(on_device / last).add_(scaled)
            image = placement.product(block, c * block.gradient(direction)).addcmul_(l2, direction)
            own = placement.counted(direction) @ image, on_device[0] * (placement.rank == 0)
            bend, last, expired = placement.sum_over_rows(*own, work.budget.expired())
            first = first or last
            if not (bend > 0 and last > 0):
                break
            d.add_(direction, alpha=last / bend)
            residual.sub_(image, alpha=last / bend)
            if expired or last <= _REDUCTION * first:
                break
        self._plain_rounds = self._plain_rounds if direct else max(10, rounds)
        work.rounds, work.entries = work.rounds + rounds, work.entries + (2 * rounds + 1) * block.nnz
        d = placement.counted(d)  # unlike machines may round a factor differently, so rank 0 speaks for all
        placement.complete_rows(d)
        return d

    def _factored(self, block: Matrix, c: Tensor, diagonal: Tensor) -> Callable[[Tensor], Tensor]:
        rows, gram = self._rows, c.new_zeros(self._width, self._width)
        for span in spans(block.width, size=max(1, 2**18 // max(1, block.height))):
            examples = block.take(np.arange(span.start, span.stop)).slab(slice(0, block.height))[:, rows]
            gram.addmm_(examples.T, examples * c[span, None])
        self._placement.add_up(gram)
        for ridge in np.logspace(-14, 0, 8):
            gram.diagonal().copy_((1 + ridge) * diagonal[rows])
            factor, failed = torch.linalg.cholesky_ex(gram)
            if not failed:
                break

        def scale(residual: Tensor) -> Tensor:
            scaled = residual / diagonal
            scaled[rows] = torch.cholesky_solve(residual[rows, None], factor)[:, 0]
            return scaled

        return scale
