"""Applying a model to a data file, and reporting its scores: for predict, and for train's test."""

import argparse
import json
import logging
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..comm import Communicator
from ..formats import read_chunks, read_options
from ..inputs.shard import Examples, RowShard
from ..results.metrics import Tally
from ..results.model import Model, with_offset
from ..results.scoring import scores_by_rows, scores_of_rows
from ..results.targets import offsets
from ..store.files import replacing
from ..util.arrays import Array
from . import loading

_note = logging.getLogger("hydra_torch").warning


class Batch(NamedTuple):
    """Consecutive rows."""

    scores: Array
    y: Array | None
    weights: Array | None


def batches(args: argparse.Namespace, comm: Communicator, model: Model) -> Iterator[Batch]:
    """Collective. One process streams `args.data`. Else there is one batch, with a rank's rows."""
    if comm.size == 1 and not loading.names_shards(args, comm):
        for chunk in read_chunks(args.data, read_options(args), like=model):
            yield Batch(model._offset_scores(chunk.matrix, chunk.offset), chunk.y, chunk.weights)
        return
    A, y, weights, offset = loading.load_data(args, comm, like=model)
    if isinstance(A, RowShard):
        scores = scores_of_rows(comm, model, A)
    elif isinstance(A, Examples):
        with comm.together():
            empty = np.zeros((0, *model._intercept.shape))
            scores = model._scores(A.release()) if A.matrix.shape[0] else empty
    else:
        scores, (y, weights, offset) = scores_by_rows(comm, model, A, (y, weights, offset))
    with comm.together():
        offset = offsets(None, offset, model.origin, len(scores))
    yield Batch(with_offset(scores, offset), y, weights)


def count(comm: Communicator, model: Model, tally: Tally, batch: Batch) -> None:
    """Collective. Text is no target for a regression, and its rows are predicted all the same."""
    with comm.together():
        if batch.y is not None and (model.classes is not None or batch.y.dtype.kind != "U"):
            model._count(tally, batch.scores, batch.y, batch.weights)


def score_lines(tally: Tally, scores: Mapping[str, float]) -> list[str]:
    """The first line has the figure that is easiest to read, and the second all others."""
    if tally.strangers:
        _note("%d targets are none of the model's labels", tally.strangers)
    rows = f"on {tally.rows} {'weighted ' * tally.weighted}rows"
    if "accuracy" not in scores:
        first = f"mean squared error {tally.mean_squared_error:.6g} {rows}"
    else:
        right = rows if tally.weighted else f"({scores['accuracy'] * tally.rows:.0f} of {tally.rows})"
        first = f"accuracy {scores['accuracy']:.4%} {right}"
    others = ", ".join(f"{name} {value:.6g}" for name, value in scores.items() if name != "accuracy")
    return [first, others] if others else [first]


def score_report(tally: Tally, scores: Mapping[str, float]) -> dict[str, Any]:
    """JSON has no NaN, so a figure that the rows leave undefined is null."""
    return {name: value if math.isfinite(value) else None for name, value in scores.items()} | {
        "rows": tally.rows
    }


def write_report(path: str, report: Mapping[str, Any]) -> None:
    with replacing(path) as draft:
        draft.write_text(json.dumps(report, indent=1) + "\n")
