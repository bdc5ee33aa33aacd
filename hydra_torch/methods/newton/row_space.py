"""Under an L2 penalty the answer lies in the span of the rows (Hastie and Tibshirani, 2004).

So a problem with few rows and many columns is a small one in that span. The Gram matrix of the rows squares
the condition number, so the small one's answer is only a start, which the solver then certifies.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from ...kernels.columns import Columns
from ...kernels.rows import Rows
from ...problem.base import Coefficients
from ...util.arrays import Array, to_tensor
from .sums import Task

#: Eigenvalues below this share of the largest are rounding.
_NEGLIGIBLE = 1e-14


def start(task: Task, l2: Array, solve: Callable[[Task], Coefficients]) -> tuple[Array, Any]:
    """On one rank, x and the intercept for these L2 weights by column. `solve` fits with a weight of 1."""
    data, stored = task.data, task.data.stored
    operator = stored.turned.operator().T if isinstance(stored, Rows) else stored.operator()
    rows = np.asarray(operator.toarray() if sp.issparse(operator) else operator, np.float64) / np.sqrt(l2)
    means = rows.mean(0) * task.intercept
    rows -= means
    values, vectors = (part.numpy() for part in torch.linalg.eigh(to_tensor(rows @ rows.T)))
    kept = values > _NEGLIGIBLE * values[-1]
    roots, lines = np.sqrt(values[kept, None]), vectors.T[kept]
    small = replace(
        data, stored=Columns.dense(lines * roots), positions=slice(0, len(lines)), passed_ids=None
    )
    found = solve(replace(task, data=small, standardize=False))
    x = found.dense(len(lines)) @ (lines / roots) @ rows
    return x / np.sqrt(l2), found.intercept - x @ means
