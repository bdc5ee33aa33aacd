"""The Gram matrix of a dense block, by slabs of rows."""

import torch
from torch import Tensor

from ..util.arrays import spans
from .contract import Matrix
from .workers import Workers

#: A slab has about so many numbers, and at least so many rows.
_SLAB, _SLAB_ROWS = 2**16, 512


def dense_gram(
    matrix: Matrix,
    weights: Tensor,
    first: int,
    workers: Workers,
    stride: int = 1,
    dtype: torch.dtype = torch.float64,
) -> Tensor:
    """The lines from `first` on of AᵀWA, whole up to the diagonal, from every `stride`-th slab.

    A last column has the same lines of Aᵀweights, and a last line ends in the sum of the weights.
    """
    height, width = matrix.height, matrix.width
    rows = _SLAB_ROWS if stride > 1 else max(_SLAB_ROWS, _SLAB // max(width, 1))
    slabs, every_weight = list(spans(height, size=rows))[::stride], weights.to(dtype).expand(height)
    parts = min(workers.parts(height * width * (width - first + 32) // (32 * stride)), max(1, len(slabs)))

    # Narrow panels waste little above the diagonal, and wide ones run faster.
    panel = 48 * min(4, 1 + width // 512)

    def accumulate(part: int) -> Tensor:
        sums = every_weight.new_zeros(width - first + 1, width + 1)
        for span in slabs[part::parts]:
            slab = matrix.slab_as(span, dtype)
            weighted = slab[first:] * every_weight[span]
            for lines in spans(width - first, size=panel):
                sums[lines, : first + lines.stop].addmm_(weighted[lines], slab[: first + lines.stop].T)
            sums[:, width] += torch.cat([weighted.sum(1), every_weight[span].sum().view(1)])
        return sums

    total, *others = workers.map(accumulate, parts)
    return sum(others, total)
