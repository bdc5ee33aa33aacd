"""What text tables and Parquet share: their columns pass through an encoding."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..comm import Communicator, Solo
from ..tables.coding import Coding
from ..tables.converting import Cells, Converter, Manner, is_target
from ..tables.encoding import HeldOut
from ..tables.learning import Encoded, apply, apply_in_blocks, learn
from ..tables.notation import Notation
from ..tables.schema import Schema
from .blocks import Block, Reader, Share
from .header import ChosenColumns


class TableReader(Reader):
    """Its schema is complete once the rows have been read."""

    def _settle(
        self, columns: ChosenColumns, text_target: bool, notation: Notation, dtype: Any, named: bool = True
    ) -> None:
        """For the constructor. Numbers in place of names would match the wrong columns of another file."""
        self.columns, self._named = columns, named
        labelled_only = self.like is None or self.options.labelled_only
        text_target = text_target and "target 2" not in columns.roles
        self.manner = Manner(notation, dtype, columns.roles, text_target, labelled_only)
        self.target_file = None if "target" in columns.roles else self.options.target

    @abstractmethod
    def scan(self, share: Share, size: int, converter: Converter) -> Iterator[Cells]:
        """This rank's rows, through `converted`."""

    def converted(self, converter: Converter, arrays: Sequence[Any]) -> Cells:
        """`arrays` are those at `columns.places`."""
        count = len(self.columns.request.inputs)
        return converter(arrays[:count], dict(zip(self.columns.roles, arrays[count:], strict=True)))

    def empty(self) -> Block:
        return Block(np.empty((0, 0), self.manner.dtype), **self.manner.no_vectors())

    def part(self, comm: Communicator, size: int, held_out: HeldOut | None) -> Block:
        scan = partial(self.scan, Share(comm.rank, comm.size, kept=True), size)
        if (coding := self._known_coding()) is None:
            coding, rows = learn(comm, scan, self.columns.request, self.manner, held_out=held_out)
            assert rows is not None
        else:
            rows = apply(comm, scan, coding, self.manner)
        self._adopt(coding)
        self._announce(comm, coding)
        return _block(rows)

    def blocks(self, share: Share, size: int) -> Iterator[Block]:
        """Without a model the table is read twice, first to learn its encoding."""
        scan = partial(self.scan, share, size)
        coding = self._known_coding() or learn(Solo(), scan, self.columns.request, self.manner, keep=False)[0]
        self._adopt(coding)
        yield from map(_block, apply_in_blocks(Solo(), scan, coding, self.manner, learnt=self.like is None))
        self._announce(Solo(), coding)

    def _announce(self, comm: Communicator, coding: Coding) -> None:
        """Collective. Say how the file was understood, once it has been read."""
        self.columns.announce(comm.rank)

    def _known_coding(self) -> Coding | None:
        if self.like is None:
            return None
        request = self.columns.request
        coding = self.like.origin.coding_for(request.inputs)
        asked = {
            own for own, name in zip(coding.inputs, request.inputs, strict=True) if name in request.numeric
        }
        return replace(coding, lenient=(*coding.lenient, *asked.intersection(coding.numbers)))

    def _adopt(self, coding: Coding) -> None:
        roles: dict[str, Any] = self.columns.without_target().roles
        if targets := [name for role, name in self.columns.roles.items() if is_target(role)]:
            roles |= {"target": targets[0] if self._named else None, "more_targets": (*targets[1:],) or None}
        names = self.columns.request.inputs if self._named else None
        if self.like is None:
            self.schema = Schema.learnt(coding, names, **roles)
        else:
            self.schema = Schema(
                None, names, coding=self.like.origin.coding, means=self.like.origin.means, **roles
            )


def _block(rows: Encoded) -> Block:
    return Block(rows.matrix, **rows.vectors)
