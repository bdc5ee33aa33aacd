"""What the train command writes: the model, the report and a summary."""

import argparse
import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from ..comm import Communicator
from ..results.result import Result
from ..store.files import replacing
from .train_penalty import describe_choice

_REPORTED = (
    *("objective", "gap", "converged", "stop_reason", "rounds", "epochs", "seconds", "nonzeros"),
    *("intercept", "ranks", "split", "bytes_sent", "beta_raised"),
)


def write_outputs(
    args: argparse.Namespace, comm: Communicator, result: Result, more: Mapping[str, Any]
) -> None:
    """Collective. `more` goes into the report."""
    # The summary names a table's largest coefficients, so it needs the whole model too.
    model = result.model if comm.max(args.out is not None or result._names is not None)[0] else None
    with comm.together():
        if comm.rank != 0:
            return
        if model is not None and args.out is not None:
            model.save(args.out)
        if args.report is not None:
            report = {name: getattr(result, name) for name in _REPORTED} | result.details
            report |= {**more, "history": [asdict(record) for record in result.history]}
            with replacing(args.report) as draft:
                draft.write_text(json.dumps(report, indent=1) + "\n")
    print(result.summary())
    if "cv" in more:
        print(describe_choice(more))
    if "excess" in more:
        print(f"L - L*     {more['excess']:.3g}, down from {more['initial_excess']:.3g}")
