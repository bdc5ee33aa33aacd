"""Single passes over raw arrays, at the speed of memory."""

import numpy as np

from ..util.arrays import Array, writable_view
from .jit import helper, kernel, summing_kernel


@summing_kernel
def scan_values(values: Array) -> tuple[float, int, int]:
    """The sum of squares, and the numbers of zeros and of ones."""
    squares, zeros, ones = 0.0, 0, 0
    for k in range(len(values)):
        squares += np.float64(values[k]) ** 2
        zeros += values[k] == 0
        ones += values[k] == 1
    return squares, zeros, ones


@kernel
def scan_rows(starts: Array, rows: Array) -> tuple[int, int]:
    """For some columns: the largest row, read as unsigned, and how often rows fail to ascend."""
    begin, end = np.uint64(starts[0]), np.uint64(starts[-1])
    if begin == end:
        return -1, 0
    one, highest, descents = np.uint64(1), np.uint32(rows[begin]), 0
    for k in range(begin + one, end):
        highest = max(highest, np.uint32(rows[k]))
        descents += rows[k] <= rows[k - one]
    for i in range(1, len(starts) - 1):  # a new column may begin anywhere
        first = np.uint64(starts[i])
        if starts[i - 1] < starts[i] < starts[-1]:
            descents -= rows[first] <= rows[first - one]
    return np.int64(highest), descents  # type: ignore[return-value]


@kernel
def count_by_digits(lengths: Array, counts: Array, sums: Array) -> None:
    """Count and add up numbers by how many binary digits they have, which a float's exponent tells."""
    for k in range(len(lengths)):
        digits = max(0, int(np.float64(lengths[k]).view(np.int64)) // 2**52 - 1022)
        counts[digits] += 1
        sums[digits] += lengths[k]


@kernel
def _mix(words: Array) -> np.uint64:
    total = np.uint64(0)
    for k in range(len(words)):
        total += np.uint64(words[k]) * np.uint64(2 * k + 1)
    return total


def checksum(*arrays: Array | None) -> str:
    """Tells apart arrays of 4- or 8-byte numbers that differ by accident."""
    sums = (
        int(_mix(writable_view(np.ascontiguousarray(a)).reshape(-1).view(np.uint32)))
        for a in arrays
        if a is not None
    )
    return f"checksum {hash(tuple(sums)) % 2**64:016x}"


@helper
def _scramble(word: np.uint64) -> np.uint64:
    """SplitMix64's last step. Fingerprints in stored checkpoints depend on it, so it must never change."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@kernel
def _scramble_all(words: Array) -> None:
    for k in range(len(words)):
        words[k] = _scramble(words[k])


def scrambled(ids: Array, salt: int) -> Array:
    """A hash of each id, as uint64."""
    words = ids.astype(np.uint64)
    words += np.uint64((salt + 1) * 0x9E3779B97F4A7C15 % 2**64)
    _scramble_all(words)
    return words


@kernel
def hash_entries(
    starts: Array, rows: Array | None, values: Array | None, column_keys: Array, row_keys: Array
) -> np.uint64:
    """The sum of a hash of each nonzero's place and float64 value. Their order does not matter."""
    total = np.uint64(0)
    for i in range(len(column_keys)):
        begin = np.uint64(starts[i])
        for k in range(begin, np.uint64(starts[i + 1])):
            row = k - begin if rows is None else np.uint64(rows[k])
            value = np.float64(1.0 if values is None else values[k])
            if value != 0:
                total += _scramble(column_keys[i] ^ row_keys[row] ^ np.float64(value).view(np.uint64))
    return total
