"""The library's front door."""

import inspect
from collections.abc import Callable, Collection
from typing import Any

import torch

from ..fit.deviations import described
from ..fit.fitting import Fit
from ..methods.base import Method
from ..problem.losses import Loss
from ..problem.penalties import AnyPenalty
from ..results.result import Record, Result
from ..selection.strengths import entry_strength, usual_penalty
from ..tables.encoding import Encoding


def solve(
    A: Any,
    y: Any,
    *,
    loss: str | Loss = "square",
    penalty: AnyPenalty | None = None,
    intercept: bool = False,
    sample_weight: Any = None,
    x0: Any = None,
    standardize: bool = False,
    partition: str | None = None,
    callback: Callable[[Record], object] | None = None,
    progress: bool | None = None,
    method: Method | None = None,
    tol: float = 1e-6,
    max_rounds: int | None = None,
    max_seconds: float | None = None,
    ranks: int = 1,
    group: Any = None,
    threads: int | None = None,
    device: str | torch.device | None = None,
    kernels: str = "auto",
    seed: int = 0,
    split: str = "auto",
    offset: Any = None,
    encoding: Encoding | None = None,
) -> Result:
    """Minimise Σ_j w_j·loss(a_j·x + b + offset_j, y_j) + penalty(x). The loss is a sum, not a mean.

    Args:
        A: A torch tensor (dense, CSC, CSR or COO), a SciPy sparse matrix, a NumPy array, a pandas or
            Polars frame, or this rank's `RowShard` or `Shard`.
        y: A target for each row. For a classifier any two labels will do, and the larger is +1.
            Softmax takes any number of labels, and the square loss a column for each of K outputs.
            x then has the shape (K, d), and the intercept (K,).
        loss: "square", "logistic", "squared_hinge", "hinge", "softmax", "poisson", "gamma", a `Tweedie`,
            a `Huber`, or your own `Loss`.
        penalty: `L1`, `L2`, `Box`, `GroupL1`, `ColumnL1`, a sum of them, or a `Penalty`.
        intercept: Fit b, which is never penalised.
        sample_weight: w, by default 1.
        offset: A number for each row that is added to its prediction, such as the log of an exposure.
        encoding: How a frame's columns become those of the matrix.
        x0: The starting point, by default 0.
        standardize: Penalise as if the columns had unit variance (unit mean square without an
            intercept). x and the bounds of a `Box` stay in the original units.
        split: Divide the "rows" or the "columns" among the ranks. "auto" takes the cheaper.
        partition: Of the columns: "balanced" (the default), "contiguous", "random" or "clustered".
        callback: Gets each history record, and stops the run by returning True.
        progress: Show progress on standard error. By default only on a terminal or in a notebook.
        method: `BlockHydra()`, the default, or the paper's `Hydra(...)`.
        tol: Stop once the duality gap is at most tol times the objective. 0 runs to a limit.
        max_rounds, max_seconds: Limits. A run that meets one first gives a `ConvergenceWarning`.
        ranks: Play this many ranks as threads of this process.
        group: A torch.distributed process group, all of whose ranks make this call.
        threads: For each rank. By default its share of the cores.
        device: By default that of A.
        kernels: "numba", "torch", or "auto": Numba on the CPU and torch elsewhere.
        seed: The same seed, ranks and threads give the same bits on the CPU.

    Raises:
        InputError: On every rank, if the data or a setting cannot be used.
    """
    fit = Fit(
        A,
        y,
        loss=loss,
        penalty=penalty,
        intercept=intercept,
        sample_weight=sample_weight,
        offset=offset,
        encoding=encoding,
        x0=x0,
        standardize=standardize,
        partition=partition,
        method=method,
        tol=tol,
        max_rounds=max_rounds,
        max_seconds=max_seconds,
        ranks=ranks,
        group=group,
        threads=threads,
        device=device,
        kernels=kernels,
        seed=seed,
        split=split,
    )
    return described(fit, fit.run(callback, progress))


_ARGUMENTS = frozenset(inspect.signature(solve).parameters)


def require_solve_arguments(caller: str, given: Collection[str], but: Collection[str]) -> None:
    """For callers that pass keyword arguments on to `Fit`, which takes private ones too."""
    for name in given:
        if name in but or name not in _ARGUMENTS:
            raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}")


def lambda_max(
    A: Any,
    y: Any,
    *,
    loss: str | Loss = "square",
    intercept: bool = False,
    sample_weight: Any = None,
    standardize: bool = False,
    group: Any = None,
    offset: Any = None,
    encoding: Encoding | None = None,
) -> float:
    """The smallest L1 weight for which x = 0 is optimal. The arguments are those of `solve`."""
    problem: dict[str, Any] = {
        "loss": loss,
        "intercept": intercept,
        "sample_weight": sample_weight,
        "standardize": standardize,
        "offset": offset,
        "encoding": encoding,
    }
    return entry_strength(Fit(A, y, penalty=usual_penalty(loss), group=group, **problem))
