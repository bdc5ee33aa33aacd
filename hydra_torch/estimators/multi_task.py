"""Least squares for several targets that use the same columns."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ..errors import InputError, require_number
from ..problem.penalties import StandardPenalty
from .base import as_sparse
from .regressors import Regressor, gap_of


@dataclass(eq=False, repr=False, kw_only=True)
class MultiTaskLasso(Regressor):
    """Minimises ‖Y − XWᵀ − b‖²/2n + alpha·Σ_i ‖W[:, i]‖. `copy_X` and `selection` have no effect."""

    alpha: float = field(default=1.0, kw_only=False)
    warm_start: bool = False
    copy_X: bool = True
    selection: str = "cyclic"

    l1_ratio = 1.0

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags

    def _elastic(self, l1: float, l2: float) -> StandardPenalty:
        if self.positive:
            raise InputError(f"{type(self).__name__} does not take positive=True: Lasso and ElasticNet do")
        return StandardPenalty(l2=l2, column_weight=l1)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """y has a column for each target."""
        require_number("alpha", self.alpha, 0)
        X, y, weights = self._checked(X, y, sample_weight, y_numeric=True, multi_output=True)
        if y.ndim == 1:
            raise InputError(f"For mono-task outputs, use {type(self).__name__.removeprefix('MultiTask')}")
        starts, total = self._warm_starts(y.shape[1]), weights.sum()
        x0 = starts[0] if starts[0] is None or len(starts) == 1 else np.array(starts)
        penalty = self._penalty(self.alpha * total, self.l1_ratio)
        result = self._run(self._load(X, y, weights, penalty=penalty, x0=x0))
        self._keep([result])
        self.n_iter_, self.dual_gap_ = int(self.n_iter_[0]), gap_of(result) / total
        return self

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` as a CSR matrix."""
        return as_sparse(self.coef_)


@dataclass(eq=False, repr=False, kw_only=True)
class MultiTaskElasticNet(MultiTaskLasso):
    """`MultiTaskLasso`, with the penalty alpha·(l1_ratio·Σ_i ‖W[:, i]‖ + (1 − l1_ratio)·‖W‖²/2)."""

    l1_ratio: float = 0.5
