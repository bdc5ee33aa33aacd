"""Of all coefficients that make the same predictions, the shortest."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from ..util.arrays import Array

#: Predictions that differ by this share are the same, and so are lengths.
_SAME = 1e-9


def least_norm(X: Any, weights: Array, x: Array, intercept: bool) -> tuple[Array, float]:
    """The part of x that lies in the span of the (centred) rows, and what the intercept must gain.

    LSQR never leaves that span. Where it cannot reach the same predictions, x stays as it is.
    """
    used = weights > 0
    mean = X.T @ (used / used.sum()) * intercept
    rows = LinearOperator(
        X.shape,
        lambda h: used * (X @ h - mean @ h),
        lambda u: X.T @ (used * u) - mean * (used @ u),
        dtype=float,
    )
    wanted = rows @ x
    short = lsqr(rows, wanted, atol=1e-15, btol=1e-15, conlim=0, iter_lim=min(10 * min(X.shape) + 20, 2000))[
        0
    ]
    same = np.linalg.norm(rows @ short - wanted) <= _SAME * np.linalg.norm(wanted)
    if same and short @ short < (1 - _SAME) * (x @ x):
        return short, float(mean @ (x - short))
    return x, 0.0
