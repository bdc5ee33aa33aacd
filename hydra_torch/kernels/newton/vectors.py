"""Sums of products, on which the core spends most of its time."""

from ..jit import helper
from ..native import Floats, c_function, summing_c_function


@helper
def triangle(rows: int) -> int:
    """The entries in so many rows of a packed lower triangle."""
    return rows * (rows + 1) >> 1


@c_function
def fill(out: Floats, value: float, length: int) -> None:
    for j in range(length):
        out[j] = value


@summing_c_function
def add_multiple(out: Floats, factor: float, a: Floats, length: int) -> None:
    for j in range(length):
        out[j] += factor * a[j]


@summing_c_function
def dot(a: Floats, b: Floats, length: int) -> float:
    total = 0.0
    for j in range(length):
        total += a[j] * b[j]
    return total


@summing_c_function
def dots_4x3(
    a0: Floats,
    a1: Floats,
    a2: Floats,
    a3: Floats,
    b0: Floats,
    b1: Floats,
    b2: Floats,
    length: int,
    out: Floats,
) -> None:
    """out[3·i + k] = a_i·b_k: the register tile of a matrix product, with 7 loads for 12 multiplications."""
    s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = s30 = s31 = s32 = 0.0
    for j in range(length):
        p, q, r = b0[j], b1[j], b2[j]
        a = a0[j]
        s00, s01, s02 = s00 + a * p, s01 + a * q, s02 + a * r
        a = a1[j]
        s10, s11, s12 = s10 + a * p, s11 + a * q, s12 + a * r
        a = a2[j]
        s20, s21, s22 = s20 + a * p, s21 + a * q, s22 + a * r
        a = a3[j]
        s30, s31, s32 = s30 + a * p, s31 + a * q, s32 + a * r
    out[0], out[1], out[2], out[3], out[4], out[5] = s00, s01, s02, s10, s11, s12
    out[6], out[7], out[8], out[9], out[10], out[11] = s20, s21, s22, s30, s31, s32
