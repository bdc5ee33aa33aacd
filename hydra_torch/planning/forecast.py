"""What the theorem and the cost model predict for some numbers of ranks and values of τ."""

import math
from dataclasses import dataclass

from ..methods.hydra.costs import CostModel, Workload
from ..methods.hydra.step_sizes import beta

#: The bytes of the solver's vectors, at their peak, for each column and each row that a rank holds.
VECTOR_BYTES = 128


@dataclass(frozen=True)
class Forecast:
    """A prediction for ra-ps with the spectral rule, and one thread on each rank."""

    ranks: int
    tau: int
    #: How many times fewer rounds are needed than with one column at a time.
    fewer_rounds: float
    #: How many times less time is needed than on one rank at its best τ.
    speedup: float
    #: The share of a round that is spent communicating.
    communicating: float
    shared_rows: int
    memory_per_rank: int


def fewer_ranks(ranks: int) -> list[int]:
    """From 1 up to `ranks`, each dividing the next."""
    if ranks == 1:
        return [1]
    return [*fewer_ranks(ranks // next(n for n in range(2, ranks + 1) if ranks % n == 0)), ranks]


def memory_per_rank(work: Workload, rows: int, value_bytes: int) -> int:
    return int((4 + value_bytes) * work.nonzeros + VECTOR_BYTES * (work.s + rows))


def forecasts(
    divisions: list[tuple[Workload, int]], sigma: float, tau: int, costs: CostModel, value_bytes: int
) -> list[Forecast]:
    """For each workload and its rows: powers of ten, its best τ and s; and `tau` for the last."""
    alone, found = divisions[0][0], []
    baseline = costs.effort(alone, sigma, costs.best_tau(alone, sigma))
    for work, rows in divisions:
        taus = {10**power for power in range(int(math.log10(work.s)) + 1)}
        taus |= {costs.best_tau(work, sigma), work.s, tau if work is divisions[-1][0] else 1}
        for each in sorted(taus):
            rounds, sending = (
                work.s / each * beta(sigma, work.omega_prime, each, work.s),
                costs.sending(work),
            )
            found.append(
                Forecast(
                    ranks=work.ranks,
                    tau=each,
                    fewer_rounds=alone.s / rounds,
                    speedup=baseline / costs.effort(work, sigma, each),
                    communicating=sending / (sending + costs.computing(work, each)),
                    shared_rows=work.shared_rows,
                    memory_per_rank=memory_per_rank(work, rows, value_bytes),
                )
            )
    return found


def by_ranks(found: list[Forecast]) -> list[list[Forecast]]:
    return [[row for row in found if row.ranks == ranks] for ranks in sorted({row.ranks for row in found})]


def fastest(found: list[Forecast]) -> Forecast:
    return max(found, key=lambda row: row.speedup)
