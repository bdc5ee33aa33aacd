"""What all estimators share. Each is a dataclass, whose fields are its parameters."""

import warnings
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn import exceptions
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from ..data.vectors import as_weights
from ..errors import ConvergenceWarning, InputError, require_number
from ..fit.fitting import Fit
from ..problem.penalties import L1, L2, Box, StandardPenalty
from ..results.result import Record, Result
from ..util.arrays import Array

_ACCEPTED: dict[str, Any] = {"accept_sparse": ("csc", "csr"), "dtype": (np.float64, np.float32)}
#: Below this many entries the dual saves no time. In the primal a weight acts just as repeating a row does.
_SMALL = 100_000


class _IterationLimit(ConvergenceWarning, exceptions.ConvergenceWarning):  # type: ignore[misc]
    """A filter for either library's warning catches it."""


@dataclass(eq=False, repr=False, kw_only=True)
class Linear(BaseEstimator):  # type: ignore[misc]
    fit_intercept: bool = True
    positive: bool = False
    tol: float = 1e-8
    max_iter: int | None = 1000
    random_state: Any = None
    verbose: int = 0
    ranks: int = 1
    threads: int | None = None
    device: Any = None
    split: str = "auto"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked(self, X: Any, y: Any, sample_weight: Any, **checks: Any) -> tuple[Any, Array, Array]:
        if self.max_iter is not None:
            require_number("max_iter", self.max_iter, 1, whole=True)
        X, y = validate_data(self, X, y, **_ACCEPTED, **checks)
        if isinstance(sample_weight, Real):
            sample_weight = np.full(len(y), sample_weight)
        return X, y, as_weights(sample_weight, len(y))

    def _penalty(self, strength: float, l1_ratio: float) -> StandardPenalty:
        require_number("l1_ratio", l1_ratio, 0)
        if l1_ratio > 1:
            raise InputError(f"l1_ratio must be at most 1, not {l1_ratio!r}")
        return L1(strength * l1_ratio) + L2(strength * (1 - l1_ratio)) + Box(0.0 if self.positive else None)

    def _load(self, X: Any, y: Array, weights: Array, primal: bool = False, **problem: Any) -> Fit:
        seed = self.random_state
        if not (seed is None or isinstance(seed, Integral)):
            seed = check_random_state(seed).randint(2**31 - 1)
        return Fit(
            X,
            y,
            sample_weight=weights,
            intercept=self.fit_intercept,
            primal=primal or X.size < _SMALL,
            tol=self.tol,
            seed=seed,
            ranks=self.ranks,
            threads=self.threads,
            device=self.device,
            split=self.split,
            **problem,
        )

    def _run(self, fit: Fit) -> Result:
        """`max_iter` counts the driver's steps, each of which is many passes over a working set."""
        steps = -1

        def enough(record: Record) -> bool:
            nonlocal steps
            steps += 1
            return self.max_iter is not None and steps >= self.max_iter

        result = fit.run(enough, bool(self.verbose))
        if result.stop_reason == "callback" and self.tol:
            message = f"stopped at max_iter={self.max_iter}, short of tol={self.tol:g}: raise either"
            warnings.warn(message, _IterationLimit, stacklevel=4)
        return result

    def _warm_starts(self, count: int) -> list[Any]:
        """A starting point, or None, for each of `count` problems."""
        if not (getattr(self, "warm_start", False) and hasattr(self, "coef_")):
            return [None] * count
        starts = np.atleast_2d(self.coef_)
        if starts.shape != (count, self.n_features_in_):
            raise InputError(
                f"warm_start needs data of the last fit's shape, whose coef_ is {self.coef_.shape}"
            )
        return list(starts)

    def _keep(self, results: list[Result]) -> None:
        """With one line of coefficients for each result."""
        self.coef_: Any = np.stack([result.x.cpu().numpy() for result in results])
        self.intercept_: Any = np.array([result.intercept for result in results])
        self.n_iter_: Any = np.array([max(1, len(result.history) - 1) for result in results])

    def _scores(self, X: Any) -> Array:
        check_is_fitted(self, "coef_")
        X = validate_data(self, X, reset=False, **_ACCEPTED)
        return np.asarray(X @ self.coef_.T + self.intercept_)


def training_rows(splits: list[tuple[Array, Array]], height: int) -> list[Any]:
    """scikit-learn's splits, as the `training` of `cross_validate`."""
    return [partial(_times, train, height) for train, _ in splits]


def _times(train: Array, height: int, rows: Array) -> Array:
    return np.bincount(np.arange(height)[train], minlength=height)[rows]
