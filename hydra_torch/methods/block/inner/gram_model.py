"""Minimising a quadratic model whose Gram matrix is at hand. It needs no row and no message."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ....kernels import descents
from ....kernels.contract import Quadratic, centred
from ....problem.terms import Elastic
from ....util.arrays import Array, to_numpy, to_tensor
from .newton import PATIENCE, Goal
from .proximal import descend

#: The most columns of a dense matrix.
WIDEST = 4096
#: The clock is looked at after about this many entries.
_SLICE = 2**28


class GramModel:
    def __init__(self, gram: Any, mass: Array, model: Quadratic) -> None:
        """`gram` is an array or CSR. It is not centred, and is used up."""
        count = len(mass)
        if sp.issparse(gram) and count <= WIDEST and (4 * gram.nnz >= count**2 or _is_smooth(model)):
            gram = gram.toarray()
        squares = to_tensor(gram.diagonal().copy())
        self.gram, self.model, self.mass = gram, model, to_tensor(mass) if model.total < math.inf else None
        self.diagonal = squares if self.mass is None else centred(squares, self.mass, model.total)

    def minimise(self, goal: Goal, expired: Callable[[], bool]) -> tuple[Array, float, int]:
        """The best point, the model's value there, and the passes taken."""
        if _is_smooth(self.model) and not sp.issparse(self.gram):
            return *self._solved(), 1
        if self.model.term.compiled() is not None:
            return self._by_passes(goal, expired)

        def done(steps: int, first: float, last: float) -> bool:
            return steps >= PATIENCE or last <= max(goal.enough, goal.reduction * first) or expired()

        device = self.model.origin.device
        x, value, steps = descend(
            lambda h: self._times(h.cpu()).to(device), self.diagonal.to(device), self.model, done
        )
        return to_numpy(x), value, steps

    def shift(self, x: Array) -> float:
        """The change of the intercept that goes with a point."""
        h = to_tensor(x) - self.model.origin.cpu()
        return 0.0 if self.mass is None else -float(self.mass @ h) / self.model.total

    def _times(self, h: Tensor) -> Tensor:
        product = to_tensor(self.gram @ h.numpy()) if sp.issparse(self.gram) else to_tensor(self.gram) @ h
        return product if self.mass is None else product - self.mass * (self.mass @ h / self.model.total)

    def _solved(self) -> tuple[Array, float]:
        """With no kink, one linear solve does what passes may never do on nearly dependent columns."""
        assert isinstance(self.model.term, Elastic)
        origin, l2, hessian = self.model.origin.cpu(), self.model.term.l2.cpu(), to_tensor(self.gram)
        if self.mass is not None:
            hessian = torch.addr(hessian, self.mass, self.mass, alpha=-1 / self.model.total)
        g = self.model.linear.cpu() + l2 * origin
        h = -_solve(hessian, self.diagonal + l2, g)
        return to_numpy(origin + h), float(g @ h) / 2

    def _by_passes(self, goal: Goal, expired: Callable[[], bool]) -> tuple[Array, float, int]:
        model, gram, count = self.model, self.gram, len(self.diagonal)
        arrays: tuple[Array, Array | None, Array]
        if sp.issparse(gram):
            arrays = gram.indptr.astype(np.int64), gram.indices, gram.data
        else:
            arrays = np.arange(count + 1) * count, None, gram.reshape(-1)
        (table, entropic), seed = model.table(self.diagonal, self.mass), np.array([model.seed], np.uint64)
        x, pull, passes, reduction, enough = (
            to_numpy(model.origin).copy(),
            np.zeros(count),
            0,
            goal.reduction,
            goal.enough,
        )
        most = min(PATIENCE, 20 + _SLICE // (1 + len(arrays[2])))
        while True:
            value, first, last, taken = descents.on_gram(
                *arrays, table, entropic, seed, x, pull, most, reduction, enough
            )
            passes, reduction, enough = passes + taken, 0.0, max(enough, reduction * first)
            if taken < most or last <= enough or passes >= PATIENCE or expired():
                return x, value, passes


def _is_smooth(model: Quadratic) -> bool:
    return isinstance(model.term, Elastic) and model.term.smooth


def _solve(matrix: Tensor, diagonal: Tensor, right: Tensor) -> Tensor:
    """With this diagonal, written over the matrix's.

    A slightly larger one still bounds the loss from above, and lets dependent columns be factored.
    """
    for ridge in np.logspace(-13, 3, 9):
        matrix.diagonal().copy_((1 + ridge) * diagonal + (diagonal == 0))
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not failed:
            break
    return torch.cholesky_solve((right * (diagonal > 0))[:, None], factor)[:, 0]
