"""The inspect command."""

import argparse
from collections.abc import Sequence

from ..comm import Communicator
from ..errors import require_number
from ..results.coefficients import SIZE_MEANING
from ..results.model import load
from ..store.files import replacing
from . import job
from .flags.others import inspect_parser


def inspect(args: argparse.Namespace, comm: Communicator) -> None:
    with comm.together():
        if args.top is not None:
            require_number("--top", args.top, 1, whole=True)
        if comm.rank:
            return
        job.check_outputs([args.out], [args.model])
        model = load(args.model)
        coefficients = model._ranked(model._deviations, args.top)
        if args.out is not None:
            with replacing(args.out) as draft, draft.open("w", encoding="utf-8", newline="") as file:
                coefficients._write_csv(file)
        lines = [f"{name:10} {text}" for name, text in model._facts()]
        if coefficients and args.out is None:
            lines += ["", *coefficients._lines(), *["", SIZE_MEANING] * coefficients._has_sizes]
        print("\n".join(lines))


def main(argv: Sequence[str] | None = None) -> int:
    return job.run(inspect, inspect_parser(), argv)
