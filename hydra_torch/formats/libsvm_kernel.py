"""The compiled scan of LIBSVM text.

The text must end with a newline. Every inner loop stops at one, which keeps all reads within bounds.
Positions are unsigned, so that Numba emits no test for a negative index.
"""

from functools import cache
from typing import Any

import numpy as np

from ..kernels.jit import helper, kernel
from ..util.arrays import Array
from .limits import MAX_INDEX

FINE, BAD_LABEL, BAD_INDEX, BAD_VALUE, UNEXPECTED_LABEL = range(5)

U: Any = np.uint64
_0, _1, _10, _32, _LOW = U(0), U(1), U(10), U(32), U(2**32 - 1)
_NEWLINE, _SPACE, _HASH, _PLUS, _MINUS, _DOT, _ZERO, _COLON = b"\n #+-.0:"
_TAB, _RETURN, _E, _Q, _I, _D = b"\t\reqid"
#: Within these powers of ten, 19 digits neither overflow nor become subnormal.
_POWER = 285


@cache
def powers_of_ten() -> tuple[Array, Array, Array]:
    """10^q as (top + a fraction) · 2^shift with a 64-bit top, and the powers that a float holds exactly."""
    tops, shifts = [], []
    for q in range(-_POWER, _POWER + 1):
        scaled = (10**q << 1100) if q >= 0 else (1 << 1100) // 10**-q
        excess = scaled.bit_length() - 64
        tops.append(scaled >> excess)
        shifts.append(excess - 1100)
    return np.array(tops, np.uint64), np.array(shifts, np.int64), np.array([float(10**q) for q in range(23)])


@helper
def _is_blank(byte: int) -> bool:
    return (byte == _SPACE) | (byte == _TAB) | (byte == _RETURN)


@helper
def _ends_token(byte: int) -> bool:
    return _is_blank(byte) | (byte == _NEWLINE) | (byte == _HASH)


@helper
def _high_product(a: Any, b: Any) -> Any:
    """The upper 64 bits of a · b."""
    cross = (a >> _32) * (b & _LOW) + (((a & _LOW) * (b & _LOW)) >> _32)
    other = (a & _LOW) * (b >> _32) + (cross & _LOW)
    return (a >> _32) * (b >> _32) + (cross >> _32) + (other >> _32)


@helper
def _nearest_float(digits: Any, top: Any, shift: int, slack: Any) -> Any:
    """The float nearest to digits · top · 2^shift, or NaN if it is too close to a tie to tell.

    The true product lies less than `slack` above the computed one. Unless that interval holds the
    midpoint of two floats, all of it rounds the same way.
    """
    zeros = U(1086) - (np.float64(digits).view(np.uint64) >> U(52))
    zeros += _1 - ((digits << zeros) >> U(63))
    product = _high_product(digits << zeros, top)
    dropped = _10 + (product >> U(63))
    half = _1 << (dropped - _1)
    rest = product & (half + half - _1)
    if rest <= half < rest + slack:
        return np.nan
    mantissa = (product >> dropped) + U(rest > half)
    exponent = shift + 64 + np.int64(dropped) - np.int64(zeros)
    return np.float64(np.int64(mantissa)) * U((exponent + 1023) << 52).view(np.float64)


@kernel
def scan(
    text: Array,
    labelled: bool,
    tops: Array,
    shifts: Array,
    exact: Array,
    labels: Array,
    row_starts: Array,
    indptr: Array,
    indices: Array,
    values: Array,
) -> tuple[int, Any, Any, bool]:
    """Fill the five output arrays, which need room for a row per newline and an entry per colon.

    A number that cannot be rounded safely here is stored as a NaN whose low bits hold its position.
    Returns the fault and its position, the number of rows, and whether every row's indices ascend.
    """
    at, rows, entries = _0, _0, _0
    ascending, in_row, previous = True, False, -1
    indptr[0] = 0
    while at < U(len(text)):
        byte = text[at]
        if _is_blank(byte):
            at += _1
            continue
        if byte == _HASH or byte == _NEWLINE:  # noqa: SIM109
            while text[at] != _NEWLINE:
                at += _1
            at += _1
            if in_row:
                rows += _1
                indptr[rows] = entries
            in_row, previous = False, -1
            continue

        token, is_label, fault = at, labelled and not in_row, BAD_LABEL
        if not in_row:
            row_starts[rows] = at
        if not is_label:
            if byte == _Q and text[at + _1] == _I and text[at + U(2)] == _D and text[at + U(3)] == _COLON:
                at += U(4)
                while U(text[at] - _ZERO) < _10:
                    at += _1
                if not _ends_token(text[at]):
                    return BAD_INDEX, np.int64(token), np.int64(rows), ascending
                in_row = True
                continue
            index = 0
            while U(text[at] - _ZERO) < _10 and index <= MAX_INDEX:
                index = index * 10 + (text[at] - _ZERO)
                at += _1
            if at == token or text[at] != _COLON or index > MAX_INDEX:
                return BAD_INDEX if in_row else UNEXPECTED_LABEL, np.int64(token), np.int64(rows), ascending
            at += _1
            indices[entries] = index
            ascending &= index > previous
            previous, fault = index, BAD_VALUE

        # The number is digits · 10^power. Digits after the first 19 only widen the slack.
        number, negative = at, text[at] == _MINUS
        at += U(negative or text[at] == _PLUS)
        first, digits, power, slack = at, _0, 0, U(2)
        while U(text[at] - _ZERO) < _10:
            if digits < U(10**18):
                digits = digits * _10 + U(text[at] - _ZERO)
            else:
                power, slack = power + 1, U(24)
            at += _1
        if text[at] == _DOT:
            at += _1
            first += _1
            while U(text[at] - _ZERO) < _10:
                if digits < U(10**18):
                    digits, power = digits * _10 + U(text[at] - _ZERO), power - 1
                else:
                    slack = U(24)
                at += _1
        if at != first and text[at] | 32 == _E:
            at += _1
            sign = -1 if text[at] == _MINUS else 1
            at += U(sign < 0 or text[at] == _PLUS)
            first, exponent = at, 0
            while U(text[at] - _ZERO) < _10:
                exponent = min(exponent * 10 + (text[at] - _ZERO), 10**12)
                at += _1
            power += sign * exponent
        if at == first or not _ends_token(text[at]):
            return fault, np.int64(token), np.int64(rows), ascending

        if digits == _0 or (power == 0 and digits < U(2**53)):
            value = np.float64(np.int64(digits))
        elif digits < U(10**15) and -22 <= power < 0:  # both are exact, so the quotient is rounded once
            value = np.float64(np.int64(digits)) / exact[U(-power)]
        elif -_POWER <= power <= _POWER:
            value = _nearest_float(digits, tops[U(power + _POWER)], shifts[U(power + _POWER)], slack)
        else:
            value = np.float64(np.nan)
        if value != value:
            value = U(U(0x7FF8 << 48) | number).view(np.float64)
        elif negative:
            value = -value
        if is_label:
            labels[rows] = value
        else:
            values[entries] = value
            entries += _1
        in_row = True
    return FINE, 0, np.int64(rows), ascending
