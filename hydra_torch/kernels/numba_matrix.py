"""The Numba kernel set: compiled loops on views of CPU tensors."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..util.arrays import Array, ranges
from ..util.lazy import lazy
from . import loops
from .batches import BatchSweeper
from .columns import Columns
from .contract import Matrix, Quadratic, Sweeper
from .workers import Workers, even_cuts


class NumbaMatrix(Matrix):
    def __init__(self, columns: Columns, workers: Workers, chosen: Array | None = None) -> None:
        self.columns, self.workers, self.chosen = columns, workers, chosen
        self.begins, self.ends = columns.starts[:-1], columns.starts[1:]
        self.nnz = columns.nnz
        if chosen is not None:
            self.begins, self.ends = self.begins.take(chosen), self.ends.take(chosen)
            self.nnz = int(self.ends.sum()) - int(self.begins.sum())
        self.height, self.width, self.device = columns.height, len(self.begins), torch.device("cpu")

    def zeros(self, length: int) -> Tensor:
        return torch.from_numpy(np.zeros(length))  # NumPy asks for huge pages, and touches none

    @property
    def lengths(self) -> Array:
        return self.ends - self.begins

    def _host(self) -> Columns:
        return self.columns if self.chosen is None else self.columns.take(self.chosen)

    def like(self, columns: Columns) -> Matrix:
        return NumbaMatrix(columns, self.workers)

    def take(self, columns: Array, reuse: bool = False) -> Matrix:
        chosen = columns if self.chosen is None else self.chosen[columns]
        return NumbaMatrix(self.columns, self.workers, chosen)

    @lazy
    def _spans(self) -> list[slice]:
        """The columns of each thread."""
        parts = self.workers.parts(self.nnz)
        if parts == 1:
            return [slice(None)]
        whole = self.chosen is None
        cuts = even_cuts(
            self.columns.starts if whole else np.append(0, np.cumsum(self.ends - self.begins)), parts
        )
        return list(map(slice, cuts, cuts[1:]))

    def _arrays(self, span: slice) -> tuple[Array, Array, Array | None, Array]:
        return self.begins[span], self.ends[span], self.columns._stored_rows, self.columns._stored_values

    def _per_column(self, loop: Callable[..., None], vector: Array | None) -> Tensor:
        out, spans = np.empty(self.width), self._spans
        self.workers.map(lambda part: loop(*self._arrays(spans[part]), vector, out[spans[part]]), len(spans))
        return torch.from_numpy(out)

    def gradient(self, u: Tensor) -> Tensor:
        return self._per_column(loops.gradient, u.numpy())

    def squares(self, weights: Tensor) -> Tensor:
        if weights.ndim:
            return self._per_column(loops.squares, weights.numpy())
        return self._per_column(loops.squares, None).mul_(weights)

    def add(self, h: Tensor, out: Tensor, weights: Tensor | None = None) -> None:
        if weights is not None and not weights.ndim:
            h, weights = h * weights, None
        steps, factors = h.numpy(), None if weights is None else weights.numpy()
        # Each further thread sums into a vector of its own, which pays only if the rows are few.
        spans = self._spans if self.nnz > 4 * self.height * self.workers.threads else [slice(None)]

        def add_span(part: int) -> Array:
            target = np.zeros(self.height) if part else out.numpy()
            loops.add(*self._arrays(spans[part]), steps[spans[part]], factors, target)
            return target

        total, *others = self.workers.map(add_span, len(spans))
        for other in others:
            total += other

    def touched_rows(self) -> Tensor:
        if self.columns._stored_rows is None:
            return torch.arange(self.height)
        return torch.from_numpy(
            self.columns._stored_rows[ranges(self.begins, self.ends - self.begins)]
        ).long()

    def sweeper(self, model: Quadratic) -> Sweeper:
        compiled = model.term.compiled()
        if compiled is None:
            return BatchSweeper(self, model)
        entropic, penalty = compiled
        curvature, mass = self.curvature(model.weights, model.total, model.diagonal)
        centring = (0.0, 0.0) if mass is None else (mass, mass / model.total)
        table = np.empty((self.width, 10))
        for place, field in enumerate((model.origin, model.linear, curvature, *centring, *penalty)):
            table[:, place] = field.numpy() if isinstance(field, Tensor) else field
        weights, scale = (model.weights.numpy(), 1.0) if model.weights.ndim else (None, float(model.weights))
        if weights is not None and len(weights):  # local rows are many and often alike: spare their look-ups
            weights = weights[max(0, int((weights != weights[0]).argmax()) - 1) :]
        order, state, arrays = (
            np.arange(self.width),
            np.array([model.seed], np.uint64),
            self._arrays(slice(None)),
        )
        return lambda x, u, damping, thorough: loops.sweep(
            *arrays, weights, scale, table, entropic, order, state, x.numpy(), u.numpy(), damping, thorough
        )
