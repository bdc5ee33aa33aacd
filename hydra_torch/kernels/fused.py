"""Setting up the compiled rounds of Hydra for a matrix."""

from dataclasses import dataclass

import numba
import numpy as np
from torch import Tensor

from ..util.arrays import Array
from . import rounds
from .contract import Matrix, Separable
from .numba_matrix import NumbaMatrix
from .workers import even_cuts

#: A thread's share of a round must have this many entries, to outweigh moving the residual between cores.
THREAD_ENTRIES = 8_000
#: A second vector as long as the residual must stay in the core's cache with it.
_CACHED_ROWS = 2**16
#: And a thread must read this many entries for each of its rows, which it clears every round.
_ENTRIES_PER_ROW = 2


@dataclass(frozen=True)
class Gradients:
    """Column i's is linear + a·u + mean·pull. A round's steps h lower `pull` by stiffness·mean·h."""

    linear: Tensor | None
    u: Tensor
    mean: Tensor | None
    pull: float = 0.0
    stiffness: float = 0.0


def can_fuse(matrix: Matrix, term: Separable) -> bool:
    compiled = term.compiled()
    whole = isinstance(matrix, NumbaMatrix) and matrix.chosen is None and matrix.width * matrix.height > 0
    return whole and compiled is not None and not compiled[0] and not numba.config.DISABLE_JIT


class FusedRounds:
    """For rounds that draw τ of s columns. The matrix's own may be fewer."""

    def __init__(self, matrix: Matrix, tau: int, s: int) -> None:
        assert isinstance(matrix, NumbaMatrix)
        self._columns, self._workers, entries = matrix.columns, matrix.workers, matrix.nnz * tau // s
        self._parts = max(1, min(self._workers.threads, entries // THREAD_ENTRIES)) if rounds.CAN_YIELD else 1
        self._cuts, self._entries = np.array(even_cuts(matrix.columns.starts, self._parts)), entries
        sums = matrix.height <= min(_CACHED_ROWS, entries // (_ENTRIES_PER_ROW * self._parts))
        self._changes = np.zeros(sums * self._parts * matrix.height)

    def __call__(
        self,
        samples: Array,
        gradients: Gradients,
        term: Separable,
        v: Tensor,
        x: Tensor,
        weights: Tensor | None,
        out: Tensor,
    ) -> tuple[float, float]:
        """Each line of `samples` is a round, and adds weights·A h to `out`. Returns Σ v·h², -Σ mean·h."""
        compiled, tau, columns = term.compiled(), samples.shape[1], self._columns
        assert compiled is not None
        l1, l2, lower, upper = map(_field, compiled[1])
        work = rounds.Work(
            samples=np.ascontiguousarray(samples, np.int32).reshape(-1),
            tau=tau,
            cuts=self._cuts,
            linear=_field(gradients.linear),
            u=_field(gradients.u),
            mean=_field(gradients.mean),
            pull=gradients.pull,
            stiffness=gradients.stiffness,
            l1=l1,
            l2=l2,
            lower=lower,
            upper=upper,
            v=_field(v),
            x=x.numpy(),
            weights=_field(weights, 1.0),
            out=out.numpy(),
            changes=self._changes,
            movers=np.empty(tau, np.int64),
            steps=np.empty(tau),
            tally=np.zeros((self._parts, 8)),
            tickets=np.zeros(2, np.int64),
        )
        self._workers.map(
            lambda _: rounds.run(columns.starts, columns._stored_rows, columns._stored_values, work),
            min(self._parts, self._workers.parts(self._entries * len(samples))),
        )
        moved, shift = work.tally[:, : rounds.SHIFT + 1].sum(axis=0).tolist()
        return moved, shift


def _field(values: Tensor | None, default: float = 0.0) -> Array:
    return np.array([default]) if values is None else np.ascontiguousarray(values.numpy())
