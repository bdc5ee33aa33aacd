"""A limited-memory model of a Hessian, from its products with the last few steps."""

import numpy as np
import torch
from torch import Tensor

from ....kernels import descents
from ....kernels.contract import Quadratic
from ....kernels.helpers import RANK
from ....util.arrays import to_numpy
from .proximal import descend

MEMORY = RANK // 2
#: The model is rough, so a few passes on it will do.
PASSES, _REDUCTION = 12, 1e-4


class Secants:
    """Block BFGS: exact on the span of the steps, and a multiple of the diagonal on the rest.

    In units that make the diagonal 1, with the steps as S and their products as Y, it is
    θ·(I - S (SᵀS)⁻¹ Sᵀ) + Y (SᵀY)⁻¹ Yᵀ. It only guides the steps, so it is kept in float32.
    """

    def __init__(self, diagonal: Tensor) -> None:
        self._diagonal, self._units = diagonal, diagonal.sqrt()
        self._steps, self._products = diagonal.new_empty(2, MEMORY, len(diagonal), dtype=torch.float32)
        self._inner, self._count, self._theta = diagonal.new_zeros(2, MEMORY, MEMORY), 0, 1.0

    def add(self, step: Tensor, product: Tensor) -> None:
        s, y = step * self._units, torch.where(self._units > 0, product / self._units, 0.0)
        length, bend, push = torch.stack([s.norm(), s @ y, y.norm()]).tolist()
        if not (length > 1e-150 and bend > 0):
            return
        place, self._count = self._count % MEMORY, self._count + 1
        self._steps[place], self._products[place], kept = s / length, y / length, min(self._count, MEMORY)
        for inner, new in zip(self._inner, (self._steps[place], self._products[place]), strict=True):
            inner[place, :kept] = inner[:kept, place] = (self._steps[:kept] @ new).double()
        # The diagonal is right on average, so the multiple stays near 1.
        self._theta = min(1.5, max(0.5, push / length))

    def _factors(self) -> tuple[Tensor, Tensor]:
        """F, with a line for each column, and signs such that the model is θ·I + F·diag(signs)·Fᵀ."""
        kept = min(self._count, MEMORY)
        values, vectors = torch.linalg.eigh(self._inner[:, :kept, :kept])
        roots = (vectors * torch.where(values > 1e-6 * values[:, -1:], values.rsqrt(), 0.0)[:, None]).float()
        factors = self._steps.new_zeros(len(self._units), 2 * MEMORY)
        torch.mm(self._steps[:kept].T, roots[0], out=factors[:, :kept])
        torch.mm(self._products[:kept].T, roots[1], out=factors[:, MEMORY : MEMORY + kept])
        return factors, factors.new_tensor([-self._theta] * MEMORY + [1.0] * MEMORY)

    def minimiser(self, model: Quadratic) -> Tensor:
        """Roughly, of the model with this Hessian."""
        (factors, signs), units, base = self._factors(), self._units, self._theta * self._diagonal
        if model.term.compiled() is None:
            wide = factors.double()

            def times(h: Tensor) -> Tensor:
                return base * h + units * (wide @ (signs * ((units * h) @ wide)))

            return descend(
                times,
                base,
                model,
                lambda steps, first, last: steps >= 4 * PASSES or last <= _REDUCTION * first,
            )[0]
        table, x = model.table(base, None)[0], to_numpy(model.origin).copy()
        seed = np.array([model.seed + self._count], np.uint64)
        hessian = to_numpy(base), to_numpy(units), to_numpy(factors).reshape(-1), to_numpy(signs)
        descents.on_low_rank(*hessian, table, seed, x, PASSES, _REDUCTION)
        return torch.from_numpy(x).to(model.origin.device)
