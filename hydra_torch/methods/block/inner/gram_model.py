"""Minimising a quadratic model whose Gram matrix is at hand. It needs no row and no message."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ....kernels import descents
from ....kernels.contract import Quadratic, Separable, centred
from ....problem.terms import Elastic
from ....util.arrays import Array, to_numpy, to_tensor
from ...newton import minimise_quadratic
from .gram_store import Lines
from .newton import PATIENCE, Goal
from .proximal import descend, on_host

#: The most columns of a dense matrix.
WIDEST = 4096
#: The clock is looked at after about this many entries.
_SLICE = 2**30


class GramModel:
    def __init__(self, lines: Lines, model: Quadratic) -> None:
        """The lines are used up, unless they are rough. Those suit compiled terms alone."""
        model = on_host(model)
        gram, mass, count, self.slots = lines.gram, lines.mass, len(lines.mass), lines.slots
        if sp.issparse(gram) and count <= WIDEST and (4 * gram.nnz >= count**2 or is_smooth(model.term)):
            gram = gram.toarray()
        squares = to_tensor(
            gram.diagonal()[slice(None) if self.slots is None else self.slots].astype(np.float64)
        )
        self.gram, self.model, self.mass = gram, model, to_tensor(mass) if model.total < math.inf else None
        self.diagonal = squares if self.mass is None else centred(squares, self.mass, model.total)

    def minimise(self, goal: Goal, expired: Callable[[], bool], spare: int) -> tuple[Array, float, int]:
        """The best point, the model's value there, and the passes taken. `spare` more cost little."""
        if is_smooth(self.model.term) and not sp.issparse(self.gram):
            return *self._exactly(self.model.origin.cpu()), 1
        if self.model.term.compiled() is not None:
            return self._by_passes(goal, expired, spare)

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

    def _exactly(self, start: Tensor) -> tuple[Array, float]:
        """The Newton core does what passes may never do on nearly dependent columns."""
        model, gram = self.model, self.gram
        term, origin, linear = model.term, model.origin.cpu(), model.linear.cpu()
        assert isinstance(term, Elastic)
        if self.slots is not None:
            descents.pick_lines(gram.base, self.slots, self.slots, gram := np.empty((len(origin),) * 2))
        hessian = to_tensor(gram.toarray() if sp.issparse(gram) else gram)
        if self.mass is not None:
            hessian = torch.addr(hessian, self.mass, self.mass, alpha=-1 / model.total)
        hessian.diagonal().copy_(self.diagonal)
        fields = term.l1, term.l2, term.lower, term.upper
        penalty = np.array([np.broadcast_to(to_numpy(field), len(origin)) for field in fields])
        gradient = torch.addmv(linear, hessian, start - origin) * (self.diagonal > 0)
        x = to_tensor(minimise_quadratic(hessian.numpy(), start.numpy(), gradient.numpy(), penalty))
        h, device = x - origin, model.origin.device
        return x.numpy(), float(
            h @ (linear + hessian @ h / 2) + term.change(x.to(device), model.origin).cpu()
        )

    def _by_passes(self, goal: Goal, expired: Callable[[], bool], spare: int) -> tuple[Array, float, int]:
        model, gram = self.model, self.gram
        slots = np.arange(len(self.diagonal)) if self.slots is None else self.slots
        if sp.issparse(gram):
            starts = gram.indptr.astype(np.int64)
            begins, ends, places, values = starts[:-1], starts[1:], gram.indices, gram.data
        else:
            whole = gram if self.slots is None else gram.base
            begins, places, values = slots * len(whole), None, whole.reshape(-1)
            ends = begins + len(gram)
        (table, entropic), seed = model.table(self.diagonal, self.mass), np.array([model.seed], np.uint64)
        x, pull = to_numpy(model.origin).copy(), np.zeros(gram.shape[0])
        arguments = begins, ends, places, values, slots, table, entropic, seed, x, pull
        most = min(PATIENCE, 20 + _SLICE // (1 + int((ends - begins).sum())))
        value, first, last, passes = descents.on_gram(*arguments, most, goal.reduction, goal.enough)
        taken, enough = passes, max(goal.enough, goal.reduction * first)
        while taken == most and last > enough and passes < PATIENCE and not expired():
            value, _, last, taken = descents.on_gram(*arguments, most, 0.0, enough)
            passes += taken
        # Rough lines have too few digits for it.
        factors = (
            isinstance(model.term, Elastic) and self.slots is None and len(x) <= min(WIDEST, 20 * passes)
        )
        if last > enough and factors and not expired():
            return *self._exactly(to_tensor(x)), passes
        enough = max(goal.enough, goal.final * first)
        if last > enough and spare > 2 * passes:
            value = descents.on_gram(*arguments, min(spare, PATIENCE), 0.0, enough)[0]
        return x, value, passes


def is_smooth(term: Separable) -> bool:
    return isinstance(term, Elastic) and term.smooth
