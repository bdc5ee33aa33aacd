"""The one way that a command loads its data: a rank's rows of a file, or its part of a shard folder."""

import argparse
import logging
from collections.abc import Callable
from dataclasses import asdict
from typing import NamedTuple

from ..comm import Communicator
from ..errors import InputError
from ..formats import ReadOptions, read_options, read_part
from ..formats.options import Like
from ..inputs.shard import Examples, RowShard, Shard
from ..store.shards import is_shard_folder, read_shard
from ..util.arrays import Array


def names_shards(args: argparse.Namespace, comm: Communicator) -> bool:
    """Collective. Whether `args.data` is a shard folder."""
    shards = is_shard_folder(args.data)
    comm.require_same({"the data": f"{'a' if shards else 'no'} shard folder"})
    return shards


def load(
    args: argparse.Namespace, comm: Communicator, like: Like | None = None
) -> tuple[Examples | RowShard | Shard, Array | None]:
    """Collective. This rank's part of `args.data`, and the targets of its rows if there are any."""
    with comm.together():
        options = read_options(args)
    if not names_shards(args, comm):
        part = read_part(args.data, comm, options, like)
        return Examples(part.matrix, part.first_row, part.schema), part.y
    shard, y = read_shard(args.data, comm)
    stored = vars(shard._schema)
    with comm.together():
        for name, given in asdict(options).items():
            if given not in (getattr(ReadOptions(), name), stored.get(name)):
                flag = f"--{name.replace('_', '-')}"
                raise InputError(f"{args.data} holds shards, which are read already: give {flag} to shard")
    return shard, y


def load_with_targets(
    args: argparse.Namespace, comm: Communicator
) -> tuple[Examples | RowShard | Shard, Array]:
    """Collective. For fitting."""
    A, y = load(args, comm)
    if isinstance(A, Shard) and args.partition is not None:
        logging.getLogger("hydra_torch").warning("shards keep the partition that the shard command gave them")
    if y is None:
        where = " when you make the shards" * (not isinstance(A, Examples))
        raise InputError(f"{args.data} has no targets: name their column or file with --target{where}")
    return A, y


class Loaded(NamedTuple):
    """A rank's part of the data, and what belongs to each of its rows."""

    A: Examples | RowShard | Shard
    y: Array | None
    weights: Array | None = None
    offset: Array | None = None


def load_data(
    args: argparse.Namespace, comm: Communicator, like: Like | None = None, path: str | None = None
) -> Loaded:
    return Loaded(*load(argparse.Namespace(**vars(args) | {"data": path or args.data}), comm, like))


def load_for_fit(
    args: argparse.Namespace, comm: Communicator, held_out: Callable[[int, int, int], Array] | None = None
) -> Loaded:
    return Loaded(*load_with_targets(args, comm))
