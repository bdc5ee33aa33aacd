"""Encoding a frame that has text or gaps, through Arrow."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from ..comm import Communicator, Solo
from ..errors import InputError
from ..util.arrays import Array, spans
from .cells import BadCell, is_text, is_usable, matching, pa, simplified
from .coding import Coding
from .converting import Cells, Converter, Manner, row_values
from .encoding import Encoding
from .learning import apply, learn
from .names import Names, shown
from .notation import Notation
from .request import option, resolved
from .spelling import is_real, note_numeric_categories

_CELLS_AT_ONCE = 1 << 18


def learnt(comm: Communicator, A: Any, labels: Sequence[Any], encoding: Encoding) -> tuple[Any, Coding]:
    """Collective."""
    with comm.together():
        label = {str(label): label for label in labels}
        request = resolved(Names("the frame", map(str, labels)), encoding, for_frame=True)
        if not request.inputs:
            raise InputError("the frame has no columns left to fit")
        arrays = {name: _arrow(A[label[name]], name) for name in request.inputs}
        free = [name for name in request.features if name not in request.numeric | request.categorical]
        categories = {name for name in free if pa.types.is_dictionary(arrays[name].type)}
        arrays = {name: simplified(array) for name, array in arrays.items()}
        text = {name for name in free if is_text(arrays[name].type) and arrays[name].null_count < len(A)}
        # Digits that are kept as text are codes. Any other spelling may be why a column of numbers is text.
        spelt = {name for name in text - categories if not _are_digits(arrays[name])}
    told = comm.gather_json([sorted(text), sorted(spelt)])
    text, spelt = ({name for own in told for name in own[i]} for i in (0, 1))
    request = replace(request, categorical=request.categorical | (text - spelt))
    if comm.rank == 0:
        note_numeric_categories([name for name in free if name in categories and name not in text])
    coding, rows = learn(comm, partial(_scan, list(arrays.values())), request, Manner())
    assert rows is not None
    return rows.matrix, coding


def applied(A: Any, labels: Sequence[Any], coding: Coding) -> Any:
    arrays = [simplified(_arrow(A[label], str(label))) for label in labels]
    return apply(Solo(), partial(_scan, arrays), coding, Manner(), for_frame=True).matrix


def offsets(A: Any, label: Any, role: str) -> Array:
    with _rows_from(0):
        return row_values(role, simplified(_arrow(A[label], str(label))), str(label), Notation())


def _are_digits(array: Any) -> bool:
    return all(matching(cells.drop_null().unique(), "[0-9]+").all() for cells in (array[:100], array))


def _arrow(column: Any, name: str) -> Any:
    if hasattr(column, "sparse"):
        column = column.sparse.to_dense()
    try:
        array = column.to_arrow() if hasattr(column, "to_arrow") else pa.array(column, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError, UnicodeError):
        array = None
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    if array is None or (pa.types.is_dictionary(array.type) and not is_usable(array.type)):
        array = _spelt_out(column)  # objects of several types, or the intervals of pandas.cut
    if array is None or not is_usable(array.type):
        raise InputError(
            f"column {shown(name)} holds {shown(str(column.dtype))}, not numbers, text or dates. Convert it, "
            f"or leave it out with {option('drop', name, for_frame=True)}"
        )
    return array


def _spelt_out(column: Any) -> Any:
    cells, missing = column.to_numpy(), column.isna() if hasattr(column, "isna") else column.is_null()
    if str(column.dtype) != "category" and not all(
        gap or isinstance(cell, str) or is_real(cell) for cell, gap in zip(cells, missing, strict=True)
    ):
        return None
    texts = [
        None if gap else str(cell).encode(errors="replace") for cell, gap in zip(cells, missing, strict=True)
    ]
    return pa.array(texts, pa.string())


def _scan(arrays: list[Any], converter: Converter) -> Iterator[Cells]:
    for span in spans(len(arrays[0]), size=max(256, _CELLS_AT_ONCE // len(arrays))):
        with _rows_from(span.start):
            yield converter([array[span] for array in arrays], {})


@contextmanager
def _rows_from(first: int) -> Iterator[None]:
    try:
        yield
    except BadCell as bad:
        raise InputError(f"the frame, row {first + bad.row} (counted from 0), {bad}") from None
