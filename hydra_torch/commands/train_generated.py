"""What the train command solves when it is given no data."""

import argparse

from ..comm import Communicator
from ..errors import InputError
from ..inputs.generator import BlockAngular, KnownLasso
from ..results.result import Result
from ..util.choices import GENERATED_SIZES

#: Any other value of these flags would give a problem whose optimum is not known.
_FIXED = {
    "loss": "square",
    "l1": None,
    "l1_fraction": None,
    "l2": 0.0,
    "intercept": False,
    "standardize": False,
    "column_l1": False,
    **dict.fromkeys(("target", "weights", "offset", "exposure", "holdout", "test", "max_nonzeros")),
}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def generated_problem(args: argparse.Namespace, comm: Communicator) -> KnownLasso | None:
    """Collective. Without data, make this rank's part of the paper's Lasso, and set `args.l1` to its λ."""
    given = {name: getattr(args, name) for name in GENERATED_SIZES if getattr(args, name) is not None}
    comm.require_same({"whether there is a data file": args.data is not None})
    with comm.together():
        if args.data is not None:
            if given:
                raise InputError(f"{_flag(next(iter(given)))} sizes a generated problem: omit it or the data")
            return None
        for name, value in _FIXED.items():
            if getattr(args, name) != value:
                raise InputError(f"{_flag(name)} needs a data file: without one, a fixed Lasso is generated")
        sizes = BlockAngular(**given)
    args.l1 = 1.0
    return sizes.generate(group=comm, seed=args.seed)


def excess_report(problem: KnownLasso | None, result: Result) -> dict[str, float]:
    """Collective. L - L* at the end, and at x = 0."""
    if problem is None:
        return {}
    return {"excess": problem.excess(result.x), "initial_excess": problem.excess(0 * result.x)}
