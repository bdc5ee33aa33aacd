"""What the train command writes: the model, the report and a summary."""

import argparse
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from torch import Tensor

from ..comm import Communicator
from ..errors import InputError
from ..results.result import Result
from ..selection.scores import HeldOut
from .applying import score_lines, score_report, write_report
from .train_penalty import describe_choice
from .train_test import tested

_REPORTED = (
    *("objective", "gap", "converged", "stop_reason", "rounds", "epochs", "seconds", "nonzeros"),
    *("intercept", "ranks", "split", "bytes_sent", "beta_raised"),
)


def write_outputs(
    args: argparse.Namespace,
    comm: Communicator,
    result: Result,
    more: Mapping[str, Any],
    held: HeldOut | None,
) -> None:
    """Collective. `more` goes into the report. A test file that cannot be read costs nothing else."""
    with comm.together():
        if comm.rank == 0 and args.out is not None:
            result.model.save(args.out)
    lines, failure = [result.summary(), *describe_choice(args, more)], None
    if "excess" in more:
        lines.append(f"L - L*     {more['excess']:.3g}, down from {more['initial_excess']:.3g}")
    if held is not None or args.test is not None:
        try:
            scores = tested(args, comm, result.model, held)
            more = {**more, "test": score_report(*scores)}
            lines += [f"{'' if n else 'test':10} {line}" for n, line in enumerate(score_lines(*scores))]
        except InputError as error:
            failure = InputError(f"the model was fitted, but could not be tested: {error}")
    with comm.together():
        if comm.rank == 0 and args.report is not None:
            report = {name: getattr(result, name) for name in _REPORTED} | result.details
            if isinstance(result.intercept, Tensor):
                report["intercept"] = result.intercept.tolist()
            write_report(args.report, {**report, **more, "history": list(map(asdict, result.history))})
    if comm.rank == 0:
        print(*lines, sep="\n", flush=True)
    if failure is not None:
        raise failure
