"""The predict command."""

import argparse
import logging
import re
import sys
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np

from ..comm import Communicator
from ..errors import InputError
from ..results.model import Model, load
from ..store.files import failing_to, replacing
from ..util.arrays import Array, spans
from ..util.storage import locate
from ..util.text import value_text
from . import applying, job
from .flags.others import predict_parser

#: A rank hands its lines to rank 0 in pieces of this many bytes.
_PIECE = 1 << 22
#: Where a spreadsheet would take a label, or its part after a separator, for a formula that does something.
#: Labels such as "+" and "-1" are common, and stay as they are.
_FORMULA = re.compile(r'(^|[,;])(?=[ "]*(?:=.|[-+@].*[(|!]))', re.MULTILINE)


def _lines(values: Array, for_spreadsheet: bool, separator: str) -> str:
    """A line for each row, with the separator between the numbers of several classes or outputs."""
    if values.ndim == 2:
        return "".join(separator.join(map(value_text, row)) + "\n" for row in values.tolist())
    text = "".join(f"{value_text(value)}\n" for value in values.tolist())
    return _FORMULA.sub(r"\1'", text) if for_spreadsheet and values.dtype.kind == "U" else text


def _shown(args: argparse.Namespace, model: Model, scores: Array) -> Array:
    if args.probabilities:
        return np.asarray(np.exp(model._link.log_probabilities(scores)))
    return scores if args.scores else model._predictions(scores)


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
            job.check_outputs([args.out, args.report], [args.model, args.data, args.target])
        model = load(args.model)
        with failing_to(f"read the model {args.model}"):
            checksum = zlib.crc32(locate(args.model).read()) if comm.size > 1 else None
        if args.probabilities:
            model._link.require_probabilities()
    comm.require_same({"the checksum of the model file": checksum})
    if args.probabilities and model.classes is not None:
        labels = ", ".join(map(value_text, model.classes.tolist()))
        logging.getLogger("hydra_torch").warning("the columns are the probabilities of %s", labels)
    is_csv = comm.gather_json(args.out is not None and locate(args.out).name.lower().endswith(".csv"))[0]
    tally, separator = model._tally(), "," if is_csv and not args.scores else "\t"
    with _output(comm, args.out) as write:
        for batch in applying.batches(args, comm, model):
            shown = _shown(args, model, batch.scores)
            write("".join(_lines(shown[span], is_csv, separator) for span in spans(len(shown))))
            applying.count(comm, model, tally, batch)
    scores = tally.totals(comm)
    with comm.together():
        if comm.rank == 0 and tally.rows:
            print(*applying.score_lines(tally, scores), sep="\n", file=sys.stderr)
        if comm.rank == 0 and args.report is not None:
            applying.write_report(args.report, applying.score_report(tally, scores))


def main(argv: Sequence[str] | None = None) -> int:
    return job.run(predict, predict_parser(), argv)
