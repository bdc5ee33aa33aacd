"""exp and log as polynomials without branches, so that a loop over rows uses vector instructions.

Each is within a few units in the last place.
"""

import math
from typing import Any

import numpy as np
from numba import types

from ..jit import fusing_helper, intrinsic

#: Adding it rounds a number to a whole one, which then stands in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
#: log 2 in two parts, of which the first times a whole number is exact (Cody and Waite, 1980).
_LOG2_HIGH, _LOG2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_LOG2_E = 1 / math.log(2)
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
#: The range of exp's argument. Above its lower end, the product of two results is still a normal number.
LOWEST, HIGHEST = -340.0, 700.0


def _reinterpreting(source: Any, target: Any) -> Any:
    def define(_typing: Any, value: Any) -> tuple[Any, Any]:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.bitcast(args[0], context.get_value_type(target))

        return target(source), emit

    return intrinsic(define, lambda value: np.dtype(source.name).type(value).view(target.name))


_bits, _from_bits = _reinterpreting(types.float64, types.int64), _reinterpreting(types.int64, types.float64)


@fusing_helper
def exp_and_expm1(t: float) -> tuple[float, float]:
    """exp(t) = 2^k·exp(r) with |r| ≤ log(2)/2, and Taylor's series for r. t is held to its range."""
    t = LOWEST if t < LOWEST else HIGHEST if t > HIGHEST else t
    rounded = t * _LOG2_E + _ROUNDER
    k = rounded - _ROUNDER
    r = t - k * _LOG2_HIGH - k * _LOG2_LOW
    s = r * r
    even = 1 / 2 + s * (1 / 24 + s * (1 / 720 + s * (1 / 40320 + s * (1 / 3628800 + s * (1 / 479001600)))))
    odd = 1 / 6 + s * (
        1 / 120 + s * (1 / 5040 + s * (1 / 362880 + s * (1 / 39916800 + s * (1 / 6227020800))))
    )
    power = _from_bits((_bits(rounded) + 1023) << 52)
    rest = power * (r + s * (even + r * odd))
    return power + rest, (power - 1) + rest


@fusing_helper
def log1p(t: float) -> float:
    """For t ≥ 0. With 1 + t = 2^k·f and √½ ≤ f < √2, log f = 2·artanh((f - 1)/(f + 1)), by its series."""
    bits = _bits(1 + t)
    k = (bits - _ROOT_HALF_BITS) >> 52
    f = _from_bits(bits - (k << 52))
    r = (t if k == 0 else f - 1) / (f + 1)
    s = r * r
    q = s * s
    even = 2 / 3 + q * (2 / 7 + q * (2 / 11 + q * (2 / 15 + q * (2 / 19))))
    odd = 2 / 5 + q * (2 / 9 + q * (2 / 13 + q * (2 / 17 + q * (2 / 21))))
    exponent: float = _from_bits(k + _ROUNDER_BITS) - _ROUNDER
    return exponent * _LOG2_HIGH + (2 * r + (r * s * (even + s * odd) + exponent * _LOG2_LOW))  # type: ignore[no-any-return]
