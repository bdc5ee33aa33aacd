"""What the outputs tell each other between their passes, in a Newton model whose rows have the Hessian

    diag(own) - weights·p·pᵀ

s is the change in one output's predictions, and `mean` is Σ p·s over all outputs. `total` is the sum of
the output's `diagonal`, or infinite without an intercept.
"""

from ..util.arrays import Array
from .jit import summing_kernel


@summing_kernel
def enter_pass(
    own: Array,
    weights: Array,
    p: Array,
    diagonal: Array,
    total: float,
    s: Array,
    mean: Array,
    before: Array,
    u: Array,
) -> None:
    """Set `before` to the model's derivatives for this output, and u to those at its best intercept."""
    shift = 0.0
    for j in range(len(s)):
        before[j] = own[j] * s[j] - weights[j] * p[j] * mean[j]
        shift += before[j]
    shift /= total
    for j in range(len(s)):
        u[j] = before[j] - diagonal[j] * shift


@summing_kernel
def leave_pass(
    p: Array, diagonal: Array, total: float, s: Array, mean: Array, before: Array, u: Array
) -> None:
    """Take into s and `mean` what a pass has done to u, and fit the intercept again."""
    shift = 0.0
    for j in range(len(s)):
        shift += u[j]
    shift /= total
    for j in range(len(s)):
        change = (u[j] - before[j]) / max(diagonal[j], 1e-300) - shift
        s[j] += change
        mean[j] += p[j] * change


@summing_kernel
def mix(own: Array, weights: Array, p: Array, s: Array, mean: Array) -> float:
    """Set `mean` from the lines of all outputs, and return s·H s. One line of `own` or p may hold for all."""
    mean[:] = 0.0
    bend = 0.0
    for k in range(len(s)):
        line, chances, curvatures = s[k], p[k % len(p)], own[k % len(own)]
        for j in range(len(mean)):
            mean[j] += chances[j] * line[j]
            bend += curvatures[j] * line[j] * line[j]
    for j in range(len(mean)):
        bend -= weights[j] * mean[j] * mean[j]
    return bend
