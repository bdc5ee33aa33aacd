"""The shard command."""

import argparse
import re
from collections.abc import Sequence
from dataclasses import replace

from ..comm import Communicator
from ..errors import InputError, require_number
from ..formats import add_read_flags, read_options
from ..placement.choosing import SPLITS
from ..placement.partition import DEFAULT_PARTITION, PARTITIONS
from ..results.model import load
from ..store.shards import is_shard_folder, write_together, write_within_budget
from ..store.shards.part import ONES
from ..store.shards.spilling import LEAST_BUDGET
from ..tables.encoding import Encoding
from ..util.storage import locate
from . import job
from .signals import unwinding_on_sigterm


class _Unnamed(str):
    """A flag's value when the user gave none."""


def _bytes(text: str) -> int:
    match = re.fullmatch(r"([0-9]{1,15}(?:\.[0-9]+)?) ?(?:([KMGT])I?)?B?", text.upper())
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 500M or 4G")
    size = int(float(match[1]) * 1024 ** " KMGT".index(match[2] or " "))
    if size < LEAST_BUDGET:
        raise argparse.ArgumentTypeError(f"{text} is too little: give at least {LEAST_BUDGET >> 20}M")
    return size


def shard(args: argparse.Namespace, comm: Communicator) -> None:
    with comm.together():
        folder, options = locate(args.out), replace(read_options(args), labelled_only=True)
        like = None if args.like is None else load(args.like)
        if like is not None and options.wishes != Encoding(numeric=options.numeric, drop=options.drop):
            raise InputError("--like takes the model's encoding: leave out the flags that choose another")
        require_number("--seed", args.seed, 0, whole=True)
        if is_shard_folder(args.data):
            raise InputError(f"{args.data} holds shards already, and any number of ranks can read them")
        if args.memory is not None and comm.size > 1:
            raise InputError("--memory is for one process: leave out torchrun, or --memory")
        named, partition = not isinstance(args.partition, _Unnamed), args.partition
        if args.split == "rows" and named:
            raise InputError("--partition divides columns: leave it out, or --split rows")
        split = "columns" if named else args.split
        if args.memory is not None and partition != DEFAULT_PARTITION:
            raise InputError("--memory writes one part, with the columns in order: leave out --partition")
    with unwinding_on_sigterm():
        if args.memory is None:
            manifest = write_together(
                comm, args.data, options, folder, args.dtype, split, partition, args.seed, like
            )
        else:
            manifest = write_within_budget(args.data, options, folder, args.dtype, args.memory, split, like)
    if comm.rank == 0:
        parts = manifest.parts
        kinds = " and ".join(sorted({part.dtype for part in parts} - {ONES}))
        print(
            f"{folder}: {manifest.height:,} rows, {manifest.width:,} columns and "
            f"{sum(part.entries for part in parts):,} {kinds + ' nonzeros' if kinds else 'ones'} in "
            f"{len(parts)} part{'s' * (len(parts) > 1)} of {manifest.split}, "
            f"{sum(part.size for part in parts):,} bytes"
        )


def shard_parser() -> argparse.ArgumentParser:
    parser = job.new_parser("shard", "Convert data to shards, which any number of ranks can load.")
    add = parser.add_argument
    add("data", help="a data file, or a folder or glob of part files")
    add("--out", metavar="FOLDER", required=True, help="write the shards here, one part for each rank")
    add("--dtype", choices=("float32", "float64"), help="of the stored values (default: as they are read)")
    add("--memory", type=_bytes, metavar="SIZE", help="work on disk, within this much memory, such as 4G")
    add("--split", choices=SPLITS, default="auto", help="what the parts hold (default: the cheaper to fit)")
    add(
        "--partition",
        choices=PARTITIONS,
        default=_Unnamed(DEFAULT_PARTITION),
        help="of the columns (default: %(default)s)",
    )
    add("--seed", type=int, default=0, help="of the partition (default: 0)")
    add("--like", metavar="MODEL", help="read and encode test data as this model's training data was")
    add_read_flags(parser)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    return job.run(shard, shard_parser(), argv)
