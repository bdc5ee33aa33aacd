"""Of the least-squares solutions on dependent columns, the shortest."""

import numpy as np
import torch

from ...kernels.newton.state import Newton
from ...problem.base import EPSILON, NEGLIGIBLE_RIDGE
from ...util.arrays import Array
from .penalty import Weights


def applies(core: Newton, weights: Weights, strength: float) -> bool:
    """Whether the penalty is an L2 weight so small that any exact fit has a gap at rounding level."""
    problem = core.problem
    if weights.sparse or weights.boxed or not (problem.quadratic and core.working.takes_all):
        return False
    l2, norms = strength * weights.slopes[1] + weights.constants[1], problem.norms[: problem.intercepts]
    return bool(l2[l2.argmax()] <= NEGLIGIBLE_RIDGE * norms[norms.argmax()] ** 2)


def shortest(core: Newton, scales: Array) -> list[Array]:
    """x less its part in the Hessian's null space, in the norm of the L2 weights; and its dimension."""
    working, factor, x, intercepts = core.working, core.model.factor, core.x.copy(), core.problem.intercepts
    size, coordinates = working.size, working.coordinates[: working.size]
    if (factor.inverses[: factor.size] ** 2 * factor.diagonal[: factor.size]).max(initial=0.0) < 1 / np.sqrt(
        EPSILON
    ):
        return [x, np.zeros(1)]
    hessian = np.zeros((size, size))
    hessian[np.tri(size, dtype=bool)] = working.hessian[: size * (size + 1) // 2]
    norms = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1.0))
    values, vectors = torch.linalg.eigh(torch.from_numpy(hessian / np.outer(norms, norms)))
    null = vectors[:, values <= 8 * EPSILON * values[-1]] / torch.from_numpy(norms)[:, None]
    l2 = core.penalty.l2[coordinates]
    lengths = (
        np.sqrt(l2)
        if l2[coordinates < intercepts].all()
        else np.append(scales, 0.0)[coordinates // core.problem.outputs]
    )
    weighted = torch.from_numpy(lengths)[:, None] * torch.cat(
        [null, torch.from_numpy(x[coordinates, None])], 1
    )
    if null.numel():
        x[coordinates] -= (null @ torch.linalg.lstsq(weighted[:, :-1], weighted[:, -1:]).solution)[
            :, 0
        ].numpy()
    return [x, np.array([null.numel()])]
