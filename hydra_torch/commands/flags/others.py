"""The flags of shard, predict, inspect and analyze."""

import argparse
import re

from ...util.choices import DEFAULT_PARTITION, LATENCY, LEAST_BUDGET, LOSSES, PARTITIONS, PER_BYTE, SPLITS
from .base import add_read_flags, new_parser


class Unnamed(str):
    """A flag's value when the user gave none."""


def _bytes(text: str) -> int:
    match = re.fullmatch(r"([0-9]{1,15}(?:\.[0-9]+)?) ?(?:([KMGT])I?)?B?", text.upper())
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 500M or 4G")
    size = int(float(match[1]) * 1024 ** " KMGT".index(match[2] or " "))
    if size < LEAST_BUDGET:
        raise argparse.ArgumentTypeError(f"{text} is too little: give at least {LEAST_BUDGET >> 20}M")
    return size


def shard_parser() -> argparse.ArgumentParser:
    parser = new_parser("shard", "Convert data to shards, which any number of ranks can load.")
    add = parser.add_argument
    add("data", help="a data file, or a folder or glob of part files")
    add("--out", metavar="FOLDER", required=True, help="write the shards here, one part for each rank")
    add("--dtype", choices=("float32", "float64"), help="of the stored values (default: as they are read)")
    add("--memory", type=_bytes, metavar="SIZE", help="work on disk, within this much memory, such as 4G")
    add("--split", choices=SPLITS, default="auto", help="what the parts hold (default: the cheaper to fit)")
    add(
        "--partition",
        choices=PARTITIONS,
        default=Unnamed(DEFAULT_PARTITION),
        help="of the columns (default: %(default)s)",
    )
    add("--seed", type=int, default=0, help="of the partition (default: 0)")
    add("--like", metavar="MODEL", help="read and encode test data as this model's training data was")
    add_read_flags(parser)
    return parser


def predict_parser() -> argparse.ArgumentParser:
    parser = new_parser("predict", "Write one prediction a line, and score them if there are targets.")
    parser.add_argument("model", help="a model file from train")
    parser.add_argument("data", help="a data file, a folder or glob of part files, or a shard folder")
    parser.add_argument("--out", metavar="FILE", help="write the predictions here (default: standard output)")
    parser.add_argument("--report", metavar="FILE", help="write the scores here, as JSON")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--scores", action="store_true", help="write A x + intercept + offset in place of predictions")
    add("--probabilities", action="store_true", help="write a column for each class, in ascending order")
    add_read_flags(parser, fitting=False)
    return parser


def inspect_parser() -> argparse.ArgumentParser:
    parser = new_parser("inspect", "List a model's nonzero coefficients by name, largest first.")
    parser.add_argument("model", help="a model file from train")
    parser.add_argument("--out", metavar="FILE", help="write them here, as CSV")
    parser.add_argument("--top", type=int, metavar="N", help="only the N largest")
    return parser


def analyze_parser() -> argparse.ArgumentParser:
    parser = new_parser("analyze", "Tell how the data suits some ranks, without starting them.")
    parser.add_argument("data", help="a data file, a folder or glob of part files, or a shard folder")
    plan = parser.add_argument_group("plan")
    plan.add_argument("--ranks", type=int, help="the planned ranks (default: those of this job)")
    plan.add_argument("--tau", type=int, help="columns for each rank and round (default: the best)")
    plan.add_argument("--partition", choices=PARTITIONS, default="contiguous", help="default: contiguous")
    plan.add_argument("--seed", type=int, default=0, help="default: 0")
    plan.add_argument(
        "--latency",
        type=float,
        default=LATENCY,
        metavar="SECONDS",
        help="of one hop (default: %(default)g)",
    )
    plan.add_argument(
        "--bandwidth",
        type=float,
        default=1 / PER_BYTE,
        metavar="BYTES",
        help="a second (default: %(default)g)",
    )
    theorem = parser.add_argument_group("the theorem's round count")
    theorem.add_argument("--l2", type=float, help="the L2 weight, which makes the problem strongly convex")
    smooth = [name for name in LOSSES if name != "hinge"]
    theorem.add_argument("--loss", choices=smooth, default="square", help="default: square")
    add_read_flags(parser)
    output = parser.add_argument_group("output")
    output.add_argument("--plot", metavar="FILE", help="draw the predicted speed-ups here")
    output.add_argument("--report", metavar="FILE", help="write all figures here, as JSON")
    return parser
