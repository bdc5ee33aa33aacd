"""The core's active-set method by itself, for a quadratic model whose Hessian is at hand."""

import numpy as np

from ...kernels.newton import loop, step
from ...kernels.newton.state import Problem
from ...util.arrays import Array
from .core import new_core, set_penalty
from .penalty import Weights


def minimise_quadratic(hessian: Array, origin: Array, linear: Array, penalty: Array) -> Array:
    """The x that minimises linear·h + hᵀ·hessian·h/2 + the penalty, where h = x - origin.

    The rows of `penalty` are l1, l2, lower and upper. Its work does not grow with the condition number.
    """
    size = len(origin)
    problem = Problem(outputs=1, width=size, intercepts=size, quadratic=1).allocate(
        np.zeros, lengths=size, nonzeros=size, numbers=size
    )
    core = new_core(problem, size)
    set_penalty(core, Weights(penalty[:2], penalty[:2], penalty[2:]))
    core.penalty.weights[:], core.working.takes_all = core.penalty.constants, 1
    core.x[:], core.gradient[:] = origin, linear
    loop.restart(core)
    core.working.hessian[:] = hessian[np.tri(size, dtype=bool)]
    step.propose(core)
    return core.x
