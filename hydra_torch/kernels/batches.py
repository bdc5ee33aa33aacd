"""A pass in batches of simultaneous steps, for kernels or penalties that cannot go column by column."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .contract import Matrix, Quadratic, Separable, step_weights

#: A batch should have this many entries, to outweigh the cost of launching its ops.
_BATCH_ENTRIES = 2**16
_MOST_BATCHES = 16
_POWER_ITERATIONS = 6


@dataclass(frozen=True)
class _Batch:
    span: slice
    matrix: Matrix
    term: Separable
    linear: Tensor
    mass: Tensor | None
    step_weights: Tensor


class BatchSweeper:
    """A `Sweeper`. A batch's step weights are σ times the diagonal, as in Hydra with τ = s."""

    def __init__(self, matrix: Matrix, model: Quadratic) -> None:
        self.model = model
        count = min(_MOST_BATCHES, matrix.width, matrix.nnz // max(_BATCH_ENTRIES, 4 * matrix.height))
        if count <= 1 or model.term.groups is not None:
            self.batches = [self._batch(slice(None), matrix, model.term)] if matrix.width else []
            return
        self.batches = []
        for columns in np.array_split(np.arange(matrix.width), count):
            span = slice(int(columns[0]), int(columns[-1]) + 1)
            term = model.term.take(torch.arange(span.start, span.stop, device=matrix.device))
            self.batches.append(self._batch(span, matrix.take(columns, reuse=True), term))

    def _batch(self, span: slice, matrix: Matrix, term: Separable) -> _Batch:
        diagonal, mass = matrix.curvature(self.model.weights, self.model.total)
        diagonal = step_weights(diagonal, term)
        sigma = self._sigma(matrix, diagonal, mass)
        return _Batch(span, matrix, term, self.model.linear[span], mass, sigma * diagonal)

    def _sigma(self, matrix: Matrix, diagonal: Tensor, mass: Tensor | None) -> Tensor:
        """An estimate by power iteration. If it is too low, the caller sees a rise and takes damping."""
        unit = torch.where(diagonal > 0, diagonal.rsqrt(), 0.0)
        vector = 1 + torch.arange(matrix.width, dtype=torch.float64, device=matrix.device).sin()
        for _ in range(_POWER_ITERATIONS):
            h = unit * vector / vector.norm().clamp_min(1e-300)
            vector = matrix.gradient(self.model.weights * matrix.product(h))
            if mass is not None:
                vector -= mass * (mass @ h / self.model.total)
            vector *= unit
        sigma: Tensor = (1.1 * vector.norm()).clamp_min(1.0)
        return sigma

    def __call__(self, x: Tensor, u: Tensor, damping: float, thorough: bool) -> tuple[Tensor, Tensor]:
        """Nothing is read back from the device."""
        model = self.model
        moved, shift = x.new_zeros(()), x.new_zeros(())
        for batch in self.batches:
            g = batch.matrix.gradient(u).add_(batch.linear)
            if batch.mass is not None:
                g -= batch.mass * shift
            old = x[batch.span]
            new = batch.term.step(
                old, g, batch.step_weights if damping == 1 else damping * batch.step_weights
            )
            h = new - old
            old.copy_(new)
            batch.matrix.add(h, u, model.weights)
            moved += (h * h) @ batch.step_weights
            if batch.mass is not None:
                shift += batch.mass @ h / model.total
        return moved, model.linear @ (x - model.origin) + model.term.change(x, model.origin)
