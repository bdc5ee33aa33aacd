"""The train command."""

import argparse
from collections.abc import Sequence

from ..comm import Communicator
from ..fit.fitting import Fit
from ..selection.classes import fit_classes
from . import job
from .loading import load_with_targets
from .train_checkpoints import Runner
from .train_flags import chosen_method, train_parser
from .train_generated import excess_report, generated_problem
from .train_output import write_outputs
from .train_penalty import first_penalty, settle_penalty

_PASSED_ON = (
    *("loss", "intercept", "standardize", "split", "partition"),
    *("tol", "max_rounds", "max_seconds", "seed", "threads", "device", "kernels"),
)


def train(args: argparse.Namespace, comm: Communicator) -> None:
    known = generated_problem(args, comm)
    with comm.together():
        method, penalty = chosen_method(args), first_penalty(args)
        if comm.rank == 0:
            job.check_outputs([args.out, args.report], [args.data, args.target])
    runner = Runner(args, comm)
    settings = {name: getattr(args, name) for name in _PASSED_ON}
    A, y = load_with_targets(args, comm) if known is None else (known.A, known.y)
    primal = args.l1_fraction is not None or args.cv is not None
    fit = Fit(A, y, penalty=penalty, method=method, group=comm, primal=primal, many_classes=True, **settings)
    del A, y  # the fit has what it needs of them
    chosen = settle_penalty(args, fit)
    result = fit_classes(fit, lambda positive: runner.run(fit, positive))
    write_outputs(args, comm, result, chosen | runner.report() | excess_report(known, result))


def main(argv: Sequence[str] | None = None) -> int:
    return job.run(train, train_parser(), argv)
