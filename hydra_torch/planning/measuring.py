"""The `analyze` function."""

from typing import Any

from ..comm import Communicator
from ..comm.team import Team, share_of_cores
from ..errors import InputError, require_choice, require_number
from ..kernels.backend import Backend
from ..kernels.workers import Workers
from ..methods.block.sizes import Ruler
from ..methods.hydra.costs import CostModel
from ..methods.hydra.step_sizes import beta_by_rule
from ..placement.choosing import too_wide
from ..placement.partition import PARTITIONS
from ..problem.losses import SQUARE
from ..problem.penalties import L1
from ..problem.primal import Primal
from ..problem.terms import largest
from ..util.choices import BETA_RULES
from .analysis import Analysis
from .default_method import default_forecasts, worth_booking
from .forecast import fewer_ranks, forecasts
from .loading import Loaded, load
from .plan import PlannedSpectrum

_MOST_RANKS = 2**16


def analyze(
    A: Any,
    ranks: int | None = None,
    tau: int | None = None,
    partition: str = "contiguous",
    *,
    group: Any = None,
    latency: float = CostModel.latency,
    bandwidth: float = 1 / CostModel.per_byte,
    seed: int = 0,
) -> Analysis:
    """Forecast the default method and the paper's on a planned number of ranks, without starting them.

    Args:
        A: Anything that `solve` takes. For the hinge loss, pass the transpose.
        ranks: The planned ranks. By default the size of `group`, or 1.
        tau: Columns for each rank and round. By default the best under the cost model.
        partition: As for `solve`. Shards that are as many as the planned ranks stay as they are.
        group: A torch.distributed process group, all of whose ranks make this call.
        latency, bandwidth: Of the planned network, in seconds for one hop and in bytes a second.
    """
    team = Team(group=group)
    comm = team.processes
    with comm.together():
        ranks = comm.size if ranks is None else ranks
        require_number("ranks", ranks, 1, whole=True)
        if ranks > _MOST_RANKS:
            raise InputError(f"ranks is {ranks}, but at most {_MOST_RANKS} can be planned")
        if tau is not None:
            require_number("tau", tau, 1, whole=True)
        require_choice("partition", partition, PARTITIONS)
        require_number("latency", latency, 0)
        require_number("bandwidth", bandwidth, 1)
        require_number("seed", seed, 0, whole=True)
    settings = {"ranks": ranks, "tau": tau, "partition": partition, "seed": seed}
    network = {"latency": latency, "bandwidth": bandwidth}
    comm.require_same({name: str(value) for name, value in {**settings, **network}.items()})
    costs, workers = CostModel(latency=latency, per_byte=1 / bandwidth), Workers(share_of_cores(1))
    loaded = load(A, comm, int(ranks), partition, seed, workers)
    return team.run(lambda _: _measure(comm, loaded, tau, costs, seed, workers))[0]


def _measure(
    comm: Communicator, loaded: Loaded, tau: int | None, costs: CostModel, seed: int, workers: Workers
) -> Analysis:
    problem = Primal(loaded.data, Backend(workers=workers), SQUARE, L1(1.0), False, False)
    spectrum = PlannedSpectrum(problem, loaded, seed)
    divisions = [spectrum.workload(ranks) for ranks in fewer_ranks(len(loaded.widths))]
    work = divisions[-1][0]
    tau = min(int(tau or costs.best_tau(work, spectrum.safe_sigma)), work.s)
    rules = [rule for rule in BETA_RULES if rule != "rowwise" and (rule != "doubled" or tau >= 2)]
    rows, nonzeros = (int(count) for count in comm.sum(problem.placement.owned.sum(), problem.matrix.nnz))
    value_bytes, column_squares = comm.max(
        loaded.data.columns.dtype.itemsize, largest(spectrum.unit_diagonal)
    )
    predicted = forecasts(divisions, spectrum.safe_sigma, tau, costs, int(value_bytes))
    planned = next(row for row in predicted if (row.ranks, row.tau) == (work.ranks, tau))
    width = int(loaded.widths.sum())

    def shared_rows(ranks: int) -> int:
        """Beyond the planned ranks it is not known."""
        if work.ranks == 1:
            return rows * too_wide(rows, width)
        return next((each for each, _ in divisions if each.ranks >= ranks), work).shared_rows

    size = Ruler(problem).setting.size
    size.counts[0] += width - size.width  # empty columns, which a file's ranks do not hold
    default = default_forecasts(
        problem, size, width, loaded.split, work.ranks, shared_rows, loaded.value_bytes, costs
    )
    return Analysis(
        shape=(rows, width),
        nonzeros=nonzeros,
        ranks=work.ranks,
        partition=loaded.partition,
        s=work.s,
        tau=tau,
        sigma=spectrum.sigma,
        sigma_prime=spectrum.sigma_prime,
        omega=int(spectrum.omega),
        omega_prime=int(spectrum.omega_prime),
        beta={rule: beta_by_rule(rule, spectrum, tau, work.s) for rule in rules},
        shared_rows=work.shared_rows,
        bytes_per_round=8 * work.shared_rows,
        memory_per_rank=planned.memory_per_rank,
        imbalance=work.nonzeros * work.ranks / nonzeros if nonzeros else 1.0,
        forecasts=predicted,
        default=next(row for row in default if row.ranks == work.ranks),
        default_forecasts=tuple(default),
        ranks_worth_booking=worth_booking(default),
        _column_squares=column_squares,
    )
