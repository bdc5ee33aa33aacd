"""The shard command."""

import argparse
from collections.abc import Sequence
from dataclasses import replace

from ..comm import Communicator
from ..errors import InputError, require_number
from ..formats import read_options
from ..results.model import load
from ..store.shards import is_shard_folder, write_together, write_within_budget
from ..store.shards.part import ONES
from ..tables.encoding import Encoding
from ..util.choices import DEFAULT_PARTITION
from ..util.storage import locate
from . import job
from .flags.others import Unnamed, shard_parser
from .signals import unwinding_on_sigterm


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
        named, partition = not isinstance(args.partition, Unnamed), args.partition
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


def main(argv: Sequence[str] | None = None) -> int:
    return job.run(shard, shard_parser(), argv)
