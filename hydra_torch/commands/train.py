"""The train command."""

import argparse
from collections.abc import Sequence

from ..comm import Communicator
from ..fit.deviations import measure_columns
from ..fit.fitting import Fit
from ..fit.outcome import Wording
from . import job
from .flags.train import train_parser
from .loading import load_for_fit
from .train_checkpoints import Runner
from .train_flags import check_flags, check_targets, chosen_loss, chosen_method
from .train_generated import excess_report, generated_problem
from .train_output import write_outputs
from .train_penalty import first_penalty, fitted
from .train_test import rows_held_back, settle_weights

_PASSED_ON = (
    *("intercept", "standardize", "split", "partition"),
    *("tol", "max_rounds", "max_seconds", "seed", "threads", "device", "kernels"),
)
_WORDING = Wording(
    more_rounds="raise --max-rounds or --tol",
    more_seconds="raise --max-seconds or --tol",
    stalled="raise --tol, add --standardize, or use a stronger penalty",
    penalise="add a penalty, with --l1, --l2 or --cv",
)


def train(args: argparse.Namespace, comm: Communicator) -> None:
    comm.require_same({"whether there is a test file": args.test is not None})
    known = generated_problem(args, comm)
    with comm.together():
        settings = {name: getattr(args, name) for name in _PASSED_ON}
        settings |= {"method": chosen_method(args), "loss": chosen_loss(args), "penalty": first_penalty(args)}
        check_flags(args)
        if comm.rank == 0:
            job.check_outputs([args.out, args.report], [args.data, args.target, args.test, args.test_target])
    runner = Runner(args, comm)
    A, y, weights, offset = (
        load_for_fit(args, comm, rows_held_back(args)) if known is None else (known.A, known.y, None, None)
    )
    with comm.together():
        check_targets(args, y)
    settings["primal"] = any(flag is not None for flag in (args.l1_fraction, args.cv, args.max_nonzeros))
    fit = Fit(A, y, sample_weight=weights, offset=offset, group=comm, many_classes=True, **settings)
    del A, y, weights, offset  # the fit has what it needs of them
    fit.wording = _WORDING
    held = settle_weights(args, fit)
    result, chosen = fitted(args, fit, runner)
    # The summary names a table's largest coefficients, so it needs the whole model too.
    if comm.max(args.out is not None or result._names is not None or held is not None or bool(args.test))[0]:
        measure_columns(fit, [result.model])
    write_outputs(args, comm, result, chosen | runner.report() | excess_report(known, result), held)


def main(argv: Sequence[str] | None = None) -> int:
    return job.run(train, train_parser(), argv)
