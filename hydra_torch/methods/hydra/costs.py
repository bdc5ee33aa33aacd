"""A model of the time that a round takes, and the choice of τ that follows from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...kernels.fused import THREAD_ENTRIES
from ..network import Network
from .step_sizes import beta


@dataclass(frozen=True)
class Workload:
    """What a division of the matrix asks of its busiest rank."""

    ranks: int
    #: The most columns, and the most nonzeros, on any rank.
    s: int
    nonzeros: float
    shared_rows: int
    omega_prime: float
    threads: int = 1
    #: Rows that every round goes through, whichever columns it steps.
    swept_rows: int = 0
    #: Whether a single rank would run many rounds in one compiled call.
    compiled: bool = True


@dataclass(frozen=True)
class CostModel(Network):
    """Seconds for the parts of a round."""

    per_nonzero: float = 2e-9
    per_column: float = 5e-8
    per_row: float = 5e-9
    per_round: float = 6e-5
    #: In place of that, within one compiled call: on one thread, and on several.
    per_compiled_round: float = 1e-7
    per_shared_round: float = 5e-6

    def computing(self, work: Workload, tau: Any) -> Any:
        threads = np.clip(tau * work.nonzeros // (work.s * THREAD_ENTRIES), 1, work.threads)
        fixed: Any = self.per_round
        if work.compiled and work.ranks == 1:
            fixed = np.where(threads > 1, self.per_shared_round, self.per_compiled_round)[()]
        column = (self.per_column + self.per_nonzero * work.nonzeros / work.s) / threads
        return fixed + tau * column + self.per_row * (work.shared_rows + work.swept_rows)

    def sending(self, work: Workload) -> float:
        return self.all_reduce(work.ranks, 8 * work.shared_rows) if work.shared_rows else 0.0

    def effort(self, work: Workload, sigma: float, tau: Any) -> Any:
        """The theorem's leading factor, s·β/τ, times the seconds of a round of ra-ps."""
        rounds = work.s / tau * beta(sigma, work.omega_prime, tau, work.s)
        return rounds * (self.computing(work, tau) + self.sending(work))

    def best_tau(self, work: Workload, sigma: float) -> int:
        taus = np.unique(np.geomspace(1, work.s, 200).round())
        return int(taus[np.argmin(self.effort(work, sigma, taus))])
