"""σ, σ′, ω and ω′ of a problem, across ranks, without gathering the matrix or forming AᵀA."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ...placement.columns import by_columns
from ...problem.base import Problem
from ...problem.terms import largest
from ...util.arrays import Array, to_numpy
from ...util.lazy import lazy
from .eigen import Operator, largest_eigenvalue, largest_ratio

#: Lanczos approaches σ from below, so a β that must be safe uses this multiple of it.
_SIGMA_MARGIN = 1.02


class Spectrum:
    """The paper's four quantities. With `centred`, they are those of the centred columns.

    The first use of each is a collective call. `tol` bounds the relative residual of σ.
    """

    def __init__(self, problem: Problem, centred: bool, seed: int, tol: float) -> None:
        self.problem, self.placement, self.seed, self.tol = problem, by_columns(problem.placement), seed, tol
        self.total = problem.total_weight if centred else math.inf

    def _random(self) -> Tensor:
        rng = np.random.default_rng([self.seed, self.placement.rank])
        return self.problem.backend.tensor(rng.standard_normal(self.problem.matrix.width))

    def diagonal(self, weights: Tensor) -> Tensor:
        """The diagonal of AᵀWA, or for each group the largest eigenvalue of its block."""
        diagonal, mass = self.problem.matrix.curvature(weights, self.total)
        if self.problem.term.groups is None:
            return diagonal
        mean = np.zeros(len(diagonal)) if mass is None else to_numpy(mass) / math.sqrt(self.total)
        groups = to_numpy(self.problem.term.groups)
        return self.problem.backend.tensor(_block_norms(self._scaled(weights), groups, mean)[groups])

    def _scaled(self, weights: Tensor) -> Any:
        return (
            sp.diags_array(to_numpy(weights.sqrt().expand(self.problem.matrix.height)))
            @ self.problem.matrix.scipy()
        )

    @lazy
    def unit_diagonal(self) -> Tensor:
        return self.diagonal(self.problem.weights)

    @lazy
    def _unit(self) -> Tensor:
        return torch.where(self.unit_diagonal > 0, self.unit_diagonal.rsqrt(), 0.0)

    def _times_m(self, vector: Tensor) -> Tensor:
        problem = self.problem
        product = self.placement.product(problem.matrix, vector)
        if self.total < math.inf:
            product -= self.placement.sum_over_rows(problem.counted @ product)[0] / self.total
        return problem.matrix.gradient(problem.weights * product)

    def _times_blocks(self, vector: Tensor) -> Tensor:
        """The same, with M cut down to its block diagonal by rank."""
        problem = self.problem
        product = problem.matrix.product(vector)
        product -= (problem.weights * product).sum() / self.total
        return problem.matrix.gradient(problem.weights * product)

    def _normalised(self, times: Operator) -> Operator:
        return lambda vector: self._unit * times(self._unit * vector)

    @lazy
    def sigma(self) -> float:
        start = self._random() * (self._unit > 0)
        return max(1.0, largest_eigenvalue(self.placement, self._normalised(self._times_m), start, self.tol))

    @lazy
    def safe_sigma(self) -> float:
        """Centring fills the rows, so then ω is no bound."""
        return min(_SIGMA_MARGIN * self.sigma, math.inf if self.total < math.inf else self.omega)

    @lazy
    def sigma_prime(self) -> float:
        if self.omega_prime == 1:
            return 1.0
        whole, blocks = self._normalised(self._times_m), self._normalised(self._times_blocks)
        # On a large matrix it may stop short. β depends on 1 - 1/σ′ alone, which settles early.
        steps = int(
            np.clip(1e8 / (1 + self.placement.sum_over_columns(self.problem.matrix.nnz)[0]), 100, 2000)
        )
        value = largest_ratio(self.placement, whole, blocks, blocks(self._random()), self.omega_prime, steps)
        return min(max(1.0, value), self.omega_prime)

    @lazy
    def row_nonzeros(self) -> Tensor:
        """ω_j for each row held."""
        counts = self.problem.backend.tensor(self.problem.matrix.row_counts().astype(np.float64))
        self.placement.complete_rows(counts)
        return counts

    @lazy
    def omega(self) -> float:
        return max(1.0, self.placement.largest(largest(self.row_nonzeros))[0])

    @lazy
    def omega_prime(self) -> float:
        """Centring fills every row, so then it is the number of ranks."""
        return float(self.placement.ranks if self.total < math.inf else self.placement.sharers.max(initial=1))


def _block_norms(matrix: Any, groups: Array, mean: Array) -> Array:
    """For each group g, the largest eigenvalue of A_gᵀA_g - mean_g·mean_gᵀ."""
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    matrix, norms = sp.csc_array(matrix), np.zeros(len(sizes))
    for size in np.unique(sizes):
        chosen = np.flatnonzero(sizes == size)
        columns = order[(np.cumsum(sizes) - sizes)[chosen, None] + np.arange(size)]
        # Give each group rows of its own, so that one sparse product makes just the diagonal blocks.
        entries = matrix[:, columns.ravel()].tocoo()
        rows = np.unique(
            (entries.col // size).astype(np.int64) * matrix.shape[0] + entries.row, return_inverse=True
        )[1]
        apart = sp.csr_array((entries.data, (rows, entries.col)), (len(rows), columns.size))
        gram = (apart.T @ apart).tocoo()
        blocks = -mean[columns][:, :, None] * mean[columns][:, None, :]
        blocks[gram.row // size, gram.row % size, gram.col % size] += gram.data
        norms[chosen] = np.linalg.eigvalsh(blocks)[:, -1].clip(0)
    return norms
