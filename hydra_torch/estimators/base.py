"""What all estimators share. Each is a dataclass, whose fields are its parameters."""

import warnings
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from sklearn import exceptions, get_config
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from ..data.vectors import as_weights
from ..errors import ConvergenceWarning, InputError, require_number
from ..fit.fitting import Fit
from ..fit.outcome import Wording
from ..problem.penalties import L1, L2, Box, StandardPenalty
from ..results.result import Record, Result
from ..util.arrays import Array, to_numpy

_ACCEPTED: dict[str, Any] = {"accept_sparse": ("csc", "csr"), "dtype": (np.float64, np.float32)}
#: Below this many entries the dual saves no time. In the primal a weight acts just as repeating a row does.
_SMALL = 100_000


class _NotConverged(ConvergenceWarning, exceptions.ConvergenceWarning):  # type: ignore[misc]
    """A filter for either library's warning catches it."""


_ADVICE = "raise tol, scale the columns of X, or use a stronger penalty"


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

    _wording = Wording(_NotConverged, more_rounds=_ADVICE, stalled=_ADVICE, penalise="use an alpha above 0")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked(self, X: Any, y: Any, sample_weight: Any, **checks: Any) -> tuple[Any, Array, Array]:
        if self.max_iter is not None:
            require_number("max_iter", self.max_iter, 0, whole=True)
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise InputError(f"fit_intercept must be True or False, not {self.fit_intercept!r}")
        if self.positive not in (True, False, None):
            raise InputError(f"positive must be True or False, not {self.positive!r}")
        X, y = validate_data(self, from_torch(X), from_torch(y), **_ACCEPTED, **checks)
        self._dtype = X.dtype
        if sp.issparse(y):
            y = y.toarray()
        if isinstance(sample_weight, Real):
            sample_weight = np.full(len(y), sample_weight)
        return X, y, as_weights(sample_weight, len(y))

    def _penalty(self, strength: float, l1_ratio: float) -> StandardPenalty:
        require_number("l1_ratio", l1_ratio, 0)
        if l1_ratio > 1:
            raise InputError(f"l1_ratio must be at most 1, not {l1_ratio!r}")
        return self._sparsifier(strength * l1_ratio) + L2(strength * (1 - l1_ratio))

    def _sparsifier(self, weight: float) -> StandardPenalty:
        return L1(weight) + Box(0.0 if self.positive else None)

    def _load(self, X: Any, y: Array, weights: Array, primal: bool = False, **problem: Any) -> Fit:
        seed = self.random_state
        if isinstance(seed, Integral):
            require_number("random_state", seed, 0, whole=True)
        elif seed is not None:
            seed = check_random_state(seed).randint(2**31 - 1)
        fit = Fit(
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
        fit.wording = self._wording
        return fit

    def _run(self, fit: Fit) -> Result:
        """`max_iter` counts the driver's steps, each of which is many passes over a working set."""
        steps = -1

        def enough(record: Record) -> bool:
            nonlocal steps
            steps += 1
            return self.max_iter is not None and steps >= self.max_iter

        result = fit.run(enough, bool(self.verbose))
        if result.stop_reason == "callback" and self.tol:
            message = f"did not converge to tol={self.tol:g} within max_iter={self.max_iter}: raise either"
            warnings.warn(message, _NotConverged, stacklevel=4)
        return result

    def _warm_starts(self, count: int) -> list[Any]:
        """A starting point, or None, for each of `count` problems."""
        if not (getattr(self, "warm_start", False) and hasattr(self, "coef_")):
            return [None] * count
        starts = np.atleast_2d(self.coef_.toarray() if sp.issparse(self.coef_) else self.coef_)
        if starts.shape != (count, self.n_features_in_):
            raise InputError(
                f"warm_start needs data of the last fit's shape, whose coef_ is {self.coef_.shape}"
            )
        return list(starts)

    def _keep(self, results: list[Result]) -> None:
        """With one line of coefficients for each class or target, in the type of X."""
        self.coef_: Any = np.vstack([to_numpy(result.x) for result in results], dtype=self._dtype)
        self.intercept_: Any = np.hstack(
            [to_numpy(result.intercept) for result in results], dtype=self._dtype
        )
        self.n_iter_: Any = np.array([steps_of(result) * (self.max_iter != 0) for result in results])

    def _scores(self, X: Any) -> Array:
        check_is_fitted(self, "coef_")
        product = validate_data(self, from_torch(X), reset=False, **_ACCEPTED) @ self.coef_.T
        return np.asarray((product.toarray() if sp.issparse(product) else product) + self.intercept_)


def steps_of(result: Result) -> int:
    return max(1, len(result.history) - 1)


def from_torch(values: Any) -> Any:
    """A tensor of any dtype, layout and device, as NumPy or SciPy has it. Anything else stays as it is."""
    if not isinstance(values, torch.Tensor):
        return values
    if values.layout == torch.strided or values.ndim != 2:
        return to_numpy(values.to_dense())
    entries = values.detach().to_sparse_coo().coalesce()
    return sp.csr_array((to_numpy(entries.values()), tuple(to_numpy(entries.indices()))), tuple(values.shape))


def as_sparse(coefficients: Any) -> Any:
    """As CSR with a line for each class or target, in the interface that scikit-learn is set to."""
    kind = sp.csr_array if get_config().get("sparse_interface") == "sparray" else sp.csr_matrix
    return kind(coefficients if sp.issparse(coefficients) else np.atleast_2d(coefficients))
