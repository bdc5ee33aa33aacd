"""The train command's scores on rows that it did not fit: --holdout and --test."""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np

from ..comm import Communicator
from ..errors import InputError
from ..fit.fitting import Fit
from ..formats import ReadOptions
from ..formats.files import exists
from ..results.metrics import Tally
from ..results.model import Model
from ..selection.classes import positives
from ..selection.folds import count_rows, held_back
from ..selection.scores import HeldOut
from ..selection.weights import balance_classes, class_weights, multiply_weights
from ..tables.names import shown
from ..util.arrays import Array
from ..util.text import value_text
from . import applying
from .loading import names_shards

Scores = tuple[Tally, dict[str, float]]

#: How the training file is to be encoded. The model has settled these for the test file.
_SETTLED: dict[str, object] = {"categorical": [], "cross": [], "hash_bits": None, "min_count": None}
#: The columns that the model remembers, and finds by itself.
_REMEMBERED = {"weights": None, "offset": None, "exposure": None}


def rows_held_back(args: argparse.Namespace) -> Callable[[int, int, int], Array] | None:
    """For the reader, which keeps these rows out of the means and the levels."""
    if args.holdout is None:
        return None
    return lambda first, count, height: held_back(args.holdout, args.seed, height, first + np.arange(count))


def settle_weights(args: argparse.Namespace, fit: Fit) -> HeldOut | None:
    """Collective. Set the rows of --holdout aside with their own weights, then balance the others."""
    held = None
    if args.holdout is not None:
        holds = partial(held_back, args.holdout, args.seed, count_rows(fit))
        held = HeldOut(fit, holds)
        multiply_weights(fit, lambda data: ~holds(data.example_ids))
        if len(positives(fit)) > 1 and not (totals := class_weights(fit)).all():
            assert fit.extent.classes is not None
            label = shown(value_text(fit.extent.classes[totals.argmin()].item()))
            raise InputError(
                f"--holdout leaves no row of the class {label} to fit: try another --seed, or --loss softmax"
            )
    if args.class_weight is not None:
        balance_classes(fit)
    if held is not None or args.class_weight is not None:
        try:
            fit.set_up()
        except InputError as error:
            raise InputError(f"{'without the rows of --holdout, ' * (held is not None)}{error}") from error
    return held


def _reading(args: argparse.Namespace, comm: Communicator, model: Model) -> argparse.Namespace:
    """Collective. The flags for reading the test data."""
    if names_shards(args, comm, args.test):
        return argparse.Namespace(**vars(ReadOptions()), data=args.test)
    target = args.test_target
    if target is None and model.origin.target is None and args.target and args.target[0].isdigit():
        target = None if exists(args.target) else args.target  # a column of a table without a header
    return argparse.Namespace(**vars(args) | _SETTLED | _REMEMBERED | {"data": args.test, "target": target})


def tested(args: argparse.Namespace, comm: Communicator, model: Model, held: HeldOut | None) -> Scores:
    """Collective."""
    if held is not None:
        return held.tally(held.predictions(model), model._link.metrics)
    tally = model._tally()
    for batch in applying.batches(_reading(args, comm, model), comm, model):
        applying.count(comm, model, tally, batch)
    scores = tally.totals(comm)
    if not tally.rows:
        raise InputError(
            f"{args.test} has no targets to score against: name their column or file with --test-target"
        )
    return tally, scores
