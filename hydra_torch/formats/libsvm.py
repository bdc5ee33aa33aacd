"""LIBSVM and SVMlight text."""

import math
import re
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..tables.names import shown
from ..util.arrays import Array
from . import libsvm_kernel
from .blocks import Block, Reader, Share
from .files import LONE_RETURN, DataFile
from .limits import MAX_INDEX
from .lines import Fault, count_bytes, parsed_blocks, text_ranges
from .options import Like, ReadOptions

_TOKEN = re.compile(rb"[^ \t\r\n#]*")
_FIRST_TOKEN = re.compile(rb"^[ \t\r]*([^ \t\r\n#]+)", re.MULTILINE)


class Libsvm(Reader):
    numbered = True

    def __init__(self, sources: list[DataFile], options: ReadOptions, like: Like | None) -> None:
        super().__init__(sources, options, like)
        first = _FIRST_TOKEN.search(sources[0].text_head)
        may_lack_labels = like is not None or options.target is not None
        self.labelled = not (may_lack_labels and first and b":" in first[1])
        self.zero_allowed = options.index_base != 1

    def blocks(self, share: Share, size: int) -> Iterator[Block]:
        for source, begin, end in text_ranges(self.sources, share):
            yield from parsed_blocks(source, begin, end, size, self.parse, kept=share.kept)

    def empty(self) -> Block:
        return Block(sparse.csr_array((0, 0)), np.empty(0) if self.labelled else None)

    def parse(self, text: bytes) -> Block:
        """Whole lines as a block whose columns are numbered as in the file."""
        if b"\r" in text and (stray := LONE_RETURN.search(text)):  # a comment would swallow the next row
            raise Fault(stray.start(), "this line ends in CR alone, unlike those at the start of the file")
        raw = np.frombuffer(text, np.uint8)
        lines, colons = count_bytes(text, "\n"), count_bytes(text, ":")
        labels, starts, indptr = np.empty(lines), np.empty(lines, np.int32), np.empty(lines + 1, np.int32)
        indices, values = np.empty(colons, np.int32), np.empty(colons)
        fault, position, rows, ascending = libsvm_kernel.scan(
            raw, self.labelled, *libsvm_kernel.powers_of_ten(), labels, starts, indptr, indices, values
        )
        if fault:
            raise Fault(position, _explain(fault, _token(text, position)))
        y = _round_hard_numbers(labels[:rows], text) if self.labelled else None
        indices, values = indices[: indptr[rows]], _round_hard_numbers(values[: indptr[rows]], text)
        shape = (rows, int(indices.max(initial=-1)) + 1)
        matrix = sparse.csr_array((values, indices, indptr[: rows + 1]), shape=shape)
        if not ascending:
            matrix.sort_indices()
            row_of = np.repeat(np.arange(rows), np.diff(matrix.indptr))
            repeats = (np.diff(matrix.indices) == 0) & (np.diff(row_of) == 0)
            if repeats.any():
                entry = repeats.argmax()
                raise Fault(starts[row_of[entry]], f"index {matrix.indices[entry]} is repeated")
        if not self.zero_allowed and not matrix.indices.all():
            row = np.searchsorted(matrix.indptr, matrix.indices.argmin(), "right") - 1
            raise Fault(starts[row], "there is an index 0, but --index-base is 1")
        return Block(matrix, y)


def _token(text: bytes, position: int) -> bytes:
    match = _TOKEN.match(text, position)
    return match[0] if match else b""


def _round_hard_numbers(numbers: Array, text: bytes) -> Array:
    """Let Python convert the few numbers that the kernel marked."""
    hard = np.flatnonzero(np.isnan(numbers))
    positions = numbers[hard].view(np.uint64) & np.uint64(2**48 - 1)
    for slot, position in zip(hard.tolist(), positions.tolist(), strict=True):
        numbers[slot] = value = float(_token(text, position))
        if math.isinf(value):
            raise Fault(position, f"{shown(_token(text, position))} is too large for a float64")
    return numbers


def _explain(fault: int, token: bytes) -> str:
    index, colon, value = token.partition(b":")
    if fault == libsvm_kernel.BAD_VALUE:
        if re.fullmatch(rb"[-+]?\d*,\d+", value):
            return f"the value in {shown(token)} has a comma, and LIBSVM files use a decimal point"
        return f"the value in {shown(token)} is not a finite number"
    if fault == libsvm_kernel.BAD_LABEL:
        if colon:
            return f"the line starts with {shown(token)}, and has no label"
        if re.fullmatch(rb"[-+]?\d+(,\d+)+", token):
            return f"the label {shown(token)} has a comma: a row takes one label, with a decimal point"
        return f"the label {shown(token)} is not a finite number"
    if colon and index.isdigit():
        return f"index {shown(index)} is above the limit of {MAX_INDEX:,}. Hash into a smaller range"
    if fault == libsvm_kernel.UNEXPECTED_LABEL and not colon:
        return f"the line starts with {shown(token)}, but the first row has no label"
    return f"expected index:value, with an index of 0 or more, but found {shown(token)}"
