"""Learning a table's encoding from its rows, on all ranks together, and applying a model's."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import astuple
from typing import Any, NamedTuple

import numpy as np

from ..comm import Communicator
from ..errors import InputError
from ..util.arrays import Array
from .cells import pa
from .coding import Coding
from .converting import Cells, Converter, Manner
from .encoder import Encoder
from .encoding import HeldOut
from .kinds import Tally
from .levels import Levels
from .means import Means
from .names import shown
from .notes import TYPED_LEVELS, encoding_notes
from .request import Request
from .spelling import unlabelled_note
from .totals import LastRow
from .vocabulary import Part, Vocabulary

#: One pass over a rank's rows, which hands each block to the converter. There may be several.
Scan = Callable[[Converter], Iterable[Cells]]

#: Blocks are joined up to this size, since each costs time for every level in it.
_PART_ROWS, _PART_BYTES = 1 << 20, 16 << 20


class Encoded(NamedTuple):
    matrix: Any
    vectors: dict[str, Array]


class _Pass:
    """One pass over a rank's rows. It surveys them as they come, or keeps them, or both."""

    def __init__(self, converter: Converter, cells: Iterable[Cells], keep: bool, survey: bool) -> None:
        self.converter, self.parts, self.last_row = converter, list[Part](), LastRow()
        self._keep, self._survey, self.labels = keep, survey, set[str]()
        self._tallies, self._waiting = defaultdict[str, Tally](Tally), list[dict[str, Levels]]()
        numbers, vectors, size, rows = bytearray(), [converter.manner.no_vectors()], 0, 0
        self._start()
        for block in cells:
            if not len(block.numbers):
                continue
            if converter.rows == len(block.numbers):  # the first block settles which columns are text
                self._start()
            self.last_row.add(block)
            if converter.manner.text_target and "y" in block.vectors and len(self.labels) <= TYPED_LEVELS:
                self.labels.update(block.vectors["y"].tolist())
            if survey:
                self.means.add(block.numbers)
            if keep:
                numbers += block.numbers.reshape(-1).view(np.uint8).data
                vectors.append(block.vectors)
            if block.texts:
                self._waiting.append(dict(block.texts))
                size += sum(levels.nbytes for levels in block.texts.values())
                rows += len(block.numbers)
                if not keep or size >= _PART_BYTES or rows >= _PART_ROWS:
                    size = rows = 0
                    self._add_part()
        if self._waiting:
            self._add_part()
        shape = converter.rows * keep, len(converter.numbers)
        self.numbers = np.frombuffer(numbers, converter.manner.dtype).reshape(shape)
        self.vectors = {name: np.concatenate([some[name] for some in vectors]) for name in vectors[0]}

    def _start(self) -> None:
        self.means = Means(len(self.converter.numbers))
        self.vocabulary = Vocabulary(self.converter.request, self.converter.text)

    def _add_part(self) -> None:
        converter, part = self.converter, {}
        for name in list(self._waiting[0]):
            as_written = Levels.joined([texts.pop(name) for texts in self._waiting])
            if name in converter.text and name not in converter.request.categorical:
                self._tallies[name] += Tally.of(as_written, converter.manner.notation)
            part[name] = converter.manner.notation.levels(as_written)
        self._waiting.clear()
        if self._survey:
            self.vocabulary.add(part)
        if self._keep:
            self.parts.append(part)

    def doubtful(self) -> list[str]:
        """The columns that are not plainly numbers, nor categorical by request."""
        return [*self._tallies, *self.converter.faults]

    def tally(self, name: str) -> Tally:
        converter = self.converter
        if name in converter.text:
            return self._tallies[name]
        numbers = converter.rows - int(converter.lacking[converter.numbers.index(name)])
        return converter.faults.get(name, Tally()) + Tally(numbers)

    def survey(self, rows: Array) -> None:
        """Of the kept rows, only these."""
        self.means.add(self.numbers, rows)
        for part in self.parts:
            own, rows = np.split(rows, [len(next(iter(part.values())).codes)])
            self.vocabulary.add(part, own)

    def encoded(self, encoder: Encoder) -> Encoded:
        """Each part is freed once it is in the matrix."""
        pa.default_memory_pool().release_unused()
        parts = (self.parts.pop(0) for _ in range(len(self.parts)))
        return Encoded(encoder.matrix(self.numbers, parts), self.vectors)


def learn(
    comm: Communicator,
    scan: Scan,
    request: Request,
    manner: Manner,
    *,
    keep: bool = True,
    held_out: HeldOut | None = None,
) -> tuple[Coding, Encoded | None]:
    """Collective. The coding, and with `keep` this rank's rows in it. No target has a part in it."""
    done = _settled_pass(comm, scan, request, manner, keep, survey=held_out is None)
    converter = done.converter
    done.last_row.check(comm)
    if held_out is not None:
        counts = comm.gather_json(converter.rows)
        with comm.together():
            done.survey(~held_out(sum(counts[: comm.rank]), converter.rows, sum(counts)))
    means, (factors, identifiers) = done.means.of_all_ranks(comm), done.vocabulary.agreed(comm)
    coding = Coding(
        request.inputs,
        tuple(converter.numbers),
        means.values(),
        tuple(name for name, known in zip(converter.numbers, means.known, strict=True) if known < means.rows),
        tuple(name for name in converter.numbers if name in request.numeric),
        factors,
        request.hash_bits if factors else None,
    )
    _note_unlabelled(comm, converter)
    labels = {label for told in comm.gather_json(sorted(done.labels)) for label in told}
    if comm.rank == 0 and means.rows:
        empty = [name for name, known in zip(converter.numbers, means.known, strict=True) if not known]
        classes = {manner.roles["target"]: sorted(labels)} if labels else {}
        for line in encoding_notes(coding, request, identifiers, empty, classes):
            logging.getLogger("hydra_torch").warning(line)
    return coding, _encoded(comm, done, coding) if keep else None


def _settled_pass(
    comm: Communicator, scan: Scan, request: Request, manner: Manner, keep: bool, survey: bool
) -> _Pass:
    """A rank guesses from its first block which columns are text, and reads again if that was wrong."""
    converter: Converter | None = Converter(request, manner, request.categorical, guess=True)
    while True:
        with comm.together():
            if converter is not None:
                done = _Pass(converter, scan(converter), keep, survey)
        doubtful = sorted({name for told in comm.gather_json(done.doubtful()) for name in told})
        told = comm.gather_json([astuple(done.tally(name)) for name in doubtful]) if doubtful else []
        tallies = {name: sum((Tally(*own[i]) for own in told), Tally()) for i, name in enumerate(doubtful)}
        text = {name for name in doubtful if tallies[name].may_be_text} | request.categorical
        converter = None if text <= done.converter.text else Converter(request, manner, text)
        settled = not comm.max(converter is not None)[0]
        mixed = {name for name in doubtful if name not in text or (settled and not tallies[name].is_text)}
        if mixed:
            del done
            with comm.together():  # read on to the first such cell, to say where it is
                for _ in scan(Converter(request, manner, text - mixed, strict=mixed)):
                    pass
            raise InputError("the table changed while it was read")
        if settled:
            return done
        if converter is not None:
            del done


def _encoded(comm: Communicator, done: _Pass, coding: Coding) -> Encoded:
    with comm.together():
        encoder = Encoder(coding)
        encoded = done.encoded(encoder)
    encoder.report(comm)
    return encoded


def _converter_for(coding: Coding, manner: Manner, for_frame: bool = False) -> Converter:
    crosses = tuple(factor.inputs for factor in coding.factors)
    lenient = frozenset(() if coding.means is None else coding.lenient)
    request = Request(coding.inputs, coding.numbers, numeric=lenient, crosses=crosses, for_frame=for_frame)
    return Converter(request, manner, (), strict=set(coding.numbers), gaps=coding.means is not None)


def apply(comm: Communicator, scan: Scan, coding: Coding, manner: Manner, for_frame: bool = False) -> Encoded:
    """Collective. This rank's rows, in a coding that is known."""
    converter = _converter_for(coding, manner, for_frame)
    with comm.together():
        done = _Pass(converter, scan(converter), keep=True, survey=False)
    _note_unlabelled(comm, converter)
    return _encoded(comm, done, coding)


def apply_in_blocks(
    comm: Communicator, scan: Scan, coding: Coding, manner: Manner, learnt: bool
) -> Iterator[Encoded]:
    """The same, a block at a time. `learnt` says that `learn` has seen these very rows."""
    converter, encoder = _converter_for(coding, manner), Encoder(coding)
    for block in scan(converter):
        if len(block.numbers):
            part = {name: manner.notation.levels(Levels.joined([own])) for name, own in block.texts.items()}
            yield Encoded(encoder.matrix(block.numbers, [part]), block.vectors)
    if not learnt:
        _note_unlabelled(comm, converter)
    encoder.report(comm)


def _note_unlabelled(comm: Communicator, converter: Converter) -> None:
    rows, unlabelled = map(int, comm.sum(converter.rows, converter.unlabelled))
    if unlabelled and not rows:
        raise InputError(f"no row has a target: column {shown(converter.manner.roles['target'])} is empty")
    if unlabelled and comm.rank == 0:
        logging.getLogger("hydra_torch").warning(unlabelled_note(unlabelled, rows + unlabelled))
