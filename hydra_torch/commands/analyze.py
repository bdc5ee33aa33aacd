"""The analyze command."""

import argparse
import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import PurePath
from typing import Any

from ..comm import Communicator
from ..errors import import_extra, require_choice, require_number
from ..planning.measuring import analyze
from ..store.files import replacing
from ..util.storage import locate
from . import job
from .flags.others import analyze_parser
from .loading import load_data


def _blank_picture(path: str) -> tuple[Any, str]:
    """A figure, and the format that the path asks for."""
    figure = import_extra("matplotlib.figure", "plot").Figure((6.4, 4), layout="constrained")
    kind = PurePath(locate(path).name).suffix.lower()[1:] or "png"
    require_choice("the ending of --plot", kind, ("png", "svg", "pdf"))
    return figure, kind


def report(args: argparse.Namespace, comm: Communicator) -> None:
    with comm.together():
        if args.l2 is not None:
            require_number("--l2", args.l2, 1e-50)
        if comm.rank == 0:
            job.check_outputs([args.plot, args.report], [args.data, args.target])
            picture = None if args.plot is None else _blank_picture(args.plot)
    A = load_data(args, comm).A
    network = {"latency": args.latency, "bandwidth": args.bandwidth}
    found = analyze(A, args.ranks, args.tau, args.partition, group=comm, seed=args.seed, **network)
    with comm.together():
        if comm.rank != 0:
            return
        rounds = None if args.l2 is None else found.rounds(l2=args.l2, loss=args.loss)
        if picture is not None:
            figure, kind = picture
            found.plot(figure.subplots())
            with replacing(args.plot) as draft:
                figure.savefig(draft, format=kind, dpi=150)
        if args.report is not None:
            fields = {name: value for name, value in asdict(found).items() if not name.startswith("_")}
            with replacing(args.report) as draft:
                draft.write_text(
                    json.dumps(fields | {"rounds": rounds, "advice": found.advice}, indent=1) + "\n"
                )
    print(found.summary())
    if rounds is not None:
        print(f"- By the theorem, {rounds:,} rounds cut L - L* a millionfold, with probability 95%.")


def main(argv: Sequence[str] | None = None) -> int:
    return job.run(report, analyze_parser(), argv)
