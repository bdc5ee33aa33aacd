"""The train command's scores on rows that it did not fit: --holdout and --test."""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np

from ..comm import Communicator
from ..errors import InputError
from ..fit.fitting import Fit
from ..results.metrics import Tally
from ..results.model import Model
from ..selection.folds import count_rows, held_back
from ..selection.scores import HeldOut
from ..selection.weights import balance_classes, multiply_weights
from ..util.arrays import Array
from . import applying

Scores = tuple[Tally, dict[str, float]]

#: How the training file is to be encoded. The model has settled these for the test file.
_SETTLED = {"categorical": [], "cross": [], "hash_bits": None, "min_count": None, "drop": []}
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
    if args.class_weight is not None:
        balance_classes(fit)
    if held is not None or args.class_weight is not None:
        try:
            fit.set_up()
        except InputError as error:
            raise InputError(f"{'without the rows of --holdout, ' * (held is not None)}{error}") from error
    return held


def tested(args: argparse.Namespace, comm: Communicator, model: Model, held: HeldOut | None) -> Scores:
    """Collective."""
    if held is not None:
        return held.tally(held.predictions(model), model._link.metrics)
    tally, target = model._tally(), None if model.origin.target is not None else args.test_target
    reading = vars(args) | _SETTLED | _REMEMBERED | {"data": args.test, "target": target}
    for batch in applying.batches(argparse.Namespace(**reading), comm, model):
        applying.count(comm, model, tally, batch)
    scores = tally.totals(comm)
    if not tally.rows:
        raise InputError(
            f"{args.test} has no targets to score against"
            + ": give their file with --test-target" * (model.origin.target is None)
        )
    return tally, scores
