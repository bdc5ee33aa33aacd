"""The predict command."""

import argparse
import math
import sys
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from ..comm import Communicator
from ..errors import InputError
from ..formats import add_read_flags, read_chunks, read_options
from ..inputs.shard import Examples, RowShard
from ..results.model import Model, load
from ..results.scoring import scores_by_rows, scores_of_rows
from ..store.files import replacing
from ..util.arrays import Array, spans
from ..util.text import value_text
from . import job, loading

#: A rank hands its lines to rank 0 in pieces of this many bytes.
_PIECE = 1 << 22


def _lines(values: Array) -> str:
    """A line for each row, with tabs between the scores of several classes."""
    if values.ndim == 1:
        return "".join(f"{value_text(value)}\n" for value in values.tolist())
    return "".join("\t".join(map(value_text, row)) + "\n" for row in values.tolist())


def _known(classes: Array, y: Array) -> int:
    """How many targets are among a classifier's labels."""
    labels, counts = np.unique(y, return_counts=True)
    names = set(map(value_text, classes.tolist()))
    return int(counts[[value_text(label) in names for label in labels.tolist()]].sum())


def _score(model: Model, predictions: Array, y: Array) -> float:
    """The right labels, or the sum of squared errors."""
    if model.classes is None:
        return math.nan if y.dtype.kind == "U" else float(np.sum((predictions - y) ** 2))
    if (y.dtype.kind == "U") != (predictions.dtype.kind == "U"):
        return sum(
            value_text(a) == value_text(b) for a, b in zip(predictions.tolist(), y.tolist(), strict=True)
        )
    return int(np.sum(predictions == y))


def _batches(
    args: argparse.Namespace, comm: Communicator, model: Model
) -> Iterator[tuple[Array, Array | None]]:
    """Scores and targets. One process streams a file. Else there is one batch, with a rank's rows."""
    if comm.size == 1 and not loading.names_shards(args, comm):
        for chunk in read_chunks(args.data, read_options(args), like=model):
            yield model.decision_function(chunk.matrix), chunk.y
        return
    A, y = loading.load(args, comm, like=model)
    if isinstance(A, RowShard):
        yield scores_of_rows(comm, model, A), y
    elif isinstance(A, Examples):
        with comm.together():
            scores = model.decision_function(A.release()) if A.matrix.shape[0] else np.zeros(0)
        yield scores, y
    else:
        yield scores_by_rows(comm, model, A, y)


@contextmanager
def _output(comm: Communicator, path: str | None) -> Iterator[Callable[[str], None]]:
    """Yields a collective function, which writes every rank's text in rank order."""
    with ExitStack() as stack:
        out = sys.stdout
        with comm.together():
            if comm.rank == 0 and path is not None:
                out = stack.enter_context(stack.enter_context(replacing(path)).open("w", encoding="utf-8"))

        def put(text: str) -> None:
            with comm.together():
                try:
                    if comm.rank == 0:
                        out.write(text)
                        out.flush()
                except BrokenPipeError:
                    raise
                except OSError as error:
                    raise InputError(f"cannot write {path or 'the output'}: {error.strerror}") from error

        def write(text: str) -> None:
            none = np.zeros(0, np.uint8)
            for sender, length in enumerate(comm.gather_json(len(text))):
                for span in spans(length, size=_PIECE):
                    own = np.frombuffer(text[span].encode(), np.uint8) if sender == comm.rank else none
                    put(comm.all_to_all([own] + [none] * (comm.size - 1))[sender].tobytes().decode())

        yield write


def predict(args: argparse.Namespace, comm: Communicator) -> None:
    with comm.together():
        if comm.rank == 0:
            job.check_outputs([args.out], [args.model, args.data, args.target])
        model = load(args.model)
        checksum = zlib.crc32(Path(args.model).read_bytes()) if comm.size > 1 else None
    comm.require_same({"the checksum of the model file": checksum})
    scored, score, known = 0.0, 0.0, 0.0
    with _output(comm, args.out) as write:
        for scores, y in _batches(args, comm, model):
            predictions = model._predictions(scores)
            shown = scores if args.scores else predictions
            write("".join(_lines(shown[span]) for span in spans(len(shown))))
            if y is not None and len(y):
                scored, score = scored + len(y), score + _score(model, predictions, y)
                known += len(y) if model.classes is None else _known(model.classes, y)
    scored, score, known = comm.sum(scored, score, known)
    if scored and comm.rank == 0:
        if known < scored:
            print(f"note: {scored - known:.0f} targets are none of the model's labels", file=sys.stderr)
        if model.classes is not None:
            print(f"accuracy {score / scored:.4%} ({score:.0f} of {scored:.0f})", file=sys.stderr)
        else:
            print(f"mean squared error {score / scored:.6g} on {scored:.0f} rows", file=sys.stderr)


def predict_parser() -> argparse.ArgumentParser:
    parser = job.new_parser("predict", "Write one prediction a line, and print the accuracy or error.")
    parser.add_argument("model", help="a model file from train")
    parser.add_argument("data", help="a data file, a folder or glob of part files, or a shard folder")
    parser.add_argument("--out", metavar="FILE", help="write the predictions here (default: standard output)")
    parser.add_argument("--scores", action="store_true", help="write A x + intercept in place of labels")
    add_read_flags(parser)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    return job.run(predict, predict_parser(), argv)
