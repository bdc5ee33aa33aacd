"""The one way that a command loads its data: a rank's rows of a file, or its part of a shard folder."""

import argparse
import logging
from dataclasses import replace

from ..comm import Communicator
from ..errors import InputError, redacted
from ..formats import ReadOptions, read_options, read_part
from ..formats.options import Like
from ..inputs.shard import Examples, Loaded, Shard
from ..store.shards import is_shard_folder, read_shard
from ..tables.encoding import HeldOut

_note = logging.getLogger("hydra_torch").warning


def names_shards(args: argparse.Namespace, comm: Communicator, path: str | None = None) -> bool:
    """Collective. Whether `path`, or else `args.data`, is a shard folder."""
    with comm.together():
        shards = is_shard_folder(path or args.data)
    comm.require_same({"the data": f"{'a' if shards else 'no'} shard folder"})
    return shards


def load_data(
    args: argparse.Namespace,
    comm: Communicator,
    like: Like | None = None,
    path: str | None = None,
    held_out: HeldOut | None = None,
) -> Loaded:
    """Collective. This rank's part of `args.data`, or of the test data at `path`, which needs no weights."""
    with comm.together():
        options = read_options(args) if path is None else replace(read_options(args), weights=None)
    if not names_shards(args, comm, path):
        part = read_part(path or args.data, comm, options, like, held_out)
        return Loaded(Examples(part.matrix, part.first_row, part.schema), part.y, part.weights, part.offset)
    loaded = read_shard(path or args.data, comm)
    assert not isinstance(loaded.A, Examples)
    schema = loaded.A._schema
    with comm.together():
        for name, given in vars(options).items() if path is None else ():
            if given not in (getattr(ReadOptions(), name), getattr(schema, name, None)):
                flag = f"--{name.replace('_', '-')}"
                raise InputError(
                    f"{redacted(args.data)} holds shards, which are read already: give {flag} to shard"
                )
    if held_out is not None and schema.coding is not None and comm.rank == 0:
        _note("the shards' means and levels come from all their rows, those of --holdout too")
    return loaded


def load_for_fit(args: argparse.Namespace, comm: Communicator, held_out: HeldOut | None = None) -> Loaded:
    """Collective. Rows that are `held_out` are loaded, but a table's encoding is learnt without them."""
    loaded = load_data(args, comm, held_out=held_out)
    if isinstance(loaded.A, Shard) and args.partition is not None:
        _note("shards keep the partition that the shard command gave them")
    if loaded.y is None:
        where = " when you make the shards" * (not isinstance(loaded.A, Examples))
        raise InputError(
            f"{redacted(args.data)} has no targets: name their column or file with --target{where}"
        )
    return loaded
