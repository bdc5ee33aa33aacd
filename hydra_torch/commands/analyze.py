"""The analyze command."""

import argparse
import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import PurePath
from typing import Any

from ..comm import Communicator
from ..errors import import_extra, require_choice, require_number
from ..formats import add_read_flags
from ..methods.hydra.costs import CostModel
from ..placement.partition import PARTITIONS
from ..planning.measuring import analyze
from ..problem.losses import LOSSES, traits_of
from ..store.files import replacing
from ..util.storage import locate
from . import job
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
    parser = job.new_parser("analyze", "Tell how the data suits some ranks, without starting them.")
    parser.add_argument("data", help="a data file, a folder or glob of part files, or a shard folder")
    plan = parser.add_argument_group("plan")
    plan.add_argument("--ranks", type=int, help="the planned ranks (default: those of this job)")
    plan.add_argument("--tau", type=int, help="columns for each rank and round (default: the best)")
    plan.add_argument("--partition", choices=PARTITIONS, default="contiguous", help="default: contiguous")
    plan.add_argument("--seed", type=int, default=0, help="default: 0")
    plan.add_argument(
        "--latency",
        type=float,
        default=CostModel.latency,
        metavar="SECONDS",
        help="of one hop (default: %(default)g)",
    )
    plan.add_argument(
        "--bandwidth",
        type=float,
        default=1 / CostModel.per_byte,
        metavar="BYTES",
        help="a second (default: %(default)g)",
    )
    theorem = parser.add_argument_group("the theorem's round count")
    theorem.add_argument("--l2", type=float, help="the L2 weight, which makes the problem strongly convex")
    smooth = [name for name, loss in LOSSES.items() if traits_of(loss).smooth]
    theorem.add_argument("--loss", choices=smooth, default="square", help="default: square")
    add_read_flags(parser)
    output = parser.add_argument_group("output")
    output.add_argument("--plot", metavar="FILE", help="draw the predicted speed-ups here")
    output.add_argument("--report", metavar="FILE", help="write all figures here, as JSON")
    return job.run(report, parser, argv)
