"""What `analyze` measures and predicts."""

from dataclasses import dataclass

from .default_method import DefaultForecast
from .forecast import Forecast


@dataclass(frozen=True, kw_only=True, repr=False)
class Findings:
    shape: tuple[int, int]
    nonzeros: int
    ranks: int
    #: Its name, or "given" for shards that stay as they are.
    partition: str
    #: The most columns on any rank, and how many of them a round steps.
    s: int
    tau: int
    #: The paper's four quantities. σ and σ′ come from iterations that approach them from below.
    sigma: float
    sigma_prime: float
    omega: int
    omega_prime: int
    #: β at this τ, for each rule that gives one number.
    beta: dict[str, float]
    shared_rows: int
    #: What each rank hands to the network in a round.
    bytes_per_round: int
    #: An estimate in bytes for the largest rank, beyond what Python and torch take themselves.
    memory_per_rank: int
    #: The most nonzeros on any rank, over the mean.
    imbalance: float
    #: By ranks and τ, for the planned ranks and some divisors of their number.
    forecasts: list[Forecast]
    #: For the default method: on the planned ranks, and on those and all powers of two. An analysis that
    #: an older release pickled has none.
    default: DefaultForecast | None = None
    default_forecasts: tuple[DefaultForecast, ...] = ()
    #: Beyond these, twice the ranks would make the default method less than 1.3 times as fast.
    ranks_worth_booking: int = 1
    _column_squares: float
