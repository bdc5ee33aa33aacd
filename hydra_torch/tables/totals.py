"""Noticing a spreadsheet's row of totals, which would outweigh all the data in a fit."""

import logging
import re

from ..comm import Communicator
from ..errors import InputError
from .converting import Cells
from .names import shown

_LABEL = re.compile(
    r"(grand )?total[se]?( général)?|sum|summe|gesamt(summe|ergebnis)?|totaal|итого|合计|合計", re.IGNORECASE
)
#: A spreadsheet saves its cells rounded, and adds them up unrounded.
_ROUNDING = 1e-3
#: In fewer rows, a target is too often the sum of the others by chance.
_LEAST_ROWS = 10


class LastRow:
    """Follows a rank's blocks, none of which is empty."""

    def __init__(self) -> None:
        self._last: Cells | None = None
        self._rows, self._sum, self._largest = 0, 0.0, list[float]()

    def add(self, block: Cells) -> None:
        self._last, self._rows = block, self._rows + len(block.numbers)
        if (y := block.vectors.get("y")) is not None and y.ndim == 1 and y.dtype.kind == "f":
            self._sum += float((y * 2.0**-64).sum()) * 2.0**64  # which overflows without a warning
            sizes = abs(y)
            self._largest = [max([*self._largest, float(sizes[:-1].max(initial=0))]), float(sizes[-1])]

    def check(self, comm: Communicator) -> None:
        """Collective. A label such as "Total" or a target that is the sum gets a note, and both an error."""
        label = target = None
        if self._last is not None:
            cells = (
                str(values[codes[-1]].as_py()).strip(" :") for codes, values in self._last.texts.values()
            )
            label = min(filter(_LABEL.fullmatch, cells), default=None)
            target = float(self._last.vectors["y"][-1]) if self._largest else None
        told = [
            own for own in comm.gather_json([self._rows, self._sum, self._largest, label, target]) if own[0]
        ]
        if not told:
            return
        rows, sums, sizes, (*_, label), (*_, target) = zip(*told, strict=True)
        others = [size for own in sizes for size in own][:-1]
        is_sum = (
            target is not None
            and abs(target) > max(others)
            and abs(sum(sums) - 2 * target) <= _ROUNDING * abs(target)
            and (label is not None or sum(rows) >= _LEAST_ROWS)
        )
        signs = [f"it is labelled {shown(label or '')}"] * bool(label)
        signs += ["its target is the sum of all the others"] * is_sum
        finding = f"the table's last row looks like one of totals: {' and '.join(signs)}"
        if len(signs) == 2:
            raise InputError(f"{finding}. Remove it")
        if signs and comm.rank == 0:
            logging.getLogger("hydra_torch").warning(f"{finding}. It was kept, so remove it if it is one")
