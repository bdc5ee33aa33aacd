"""What all estimators share. Each is a dataclass, whose fields are its parameters."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from sklearn import exceptions, get_config
from sklearn.base import BaseEstimator
from sklearn.utils import assert_all_finite, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from ..data.vectors import as_weights
from ..errors import ConvergenceWarning, InputError, require_number
from ..fit.fitting import Fit
from ..fit.outcome import Wording
from ..problem.family import Family
from ..problem.penalties import StandardPenalty
from ..results.result import Result
from ..selection.sweep import Sweep
from ..util.arrays import Array, some, to_numpy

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
        if _is_plain(X, y):
            X, y = np.asarray(X) if _is_array(X) else X, np.asarray(y)
            self.n_features_in_ = X.shape[1]
            self.__dict__.pop("feature_names_in_", None)
        else:
            X, y = validate_data(self, from_torch(X), from_torch(y), **_ACCEPTED, **checks)
        self._dtype = X.dtype
        if sp.issparse(y):
            y = y.toarray()
        if sample_weight is not None and isinstance(sample_weight, Real):
            sample_weight = np.full(len(y), sample_weight)
        return X, y, as_weights(sample_weight, len(y))

    def _penalty(self, strength: float, l1_ratio: float) -> StandardPenalty:
        require_number("l1_ratio", l1_ratio, 0)
        if l1_ratio > 1:
            raise InputError(f"l1_ratio must be at most 1, not {l1_ratio!r}")
        return self._elastic(strength * l1_ratio, strength * (1 - l1_ratio))

    def _elastic(self, l1: float, l2: float) -> StandardPenalty:
        return StandardPenalty(l1, l2, 0.0 if self.positive else -np.inf)

    def _load(self, X: Any, y: Array, weights: Array, primal: bool = False, **problem: Any) -> Fit:
        seed = self.random_state
        if isinstance(seed, Integral):
            require_number("random_state", seed, 0, whole=True)
        elif seed is not None:
            seed = check_random_state(seed).randint(2**31 - 1)
        try:
            fit = Fit(
                X,
                y,
                sample_weight=weights if weights.strides[0] else None,
                intercept=self.fit_intercept,
                primal=primal or X.size < _SMALL,
                tol=self.tol,
                max_steps=self.max_iter,
                seed=seed,
                ranks=self.ranks,
                threads=self.threads,
                device=self.device,
                split=self.split,
                **problem,
            )
        except InputError:  # for a bad value, scikit-learn's message is the one that its users know
            assert_all_finite(X, input_name="X", estimator_name=type(self).__name__)
            raise
        fit.wording = self._wording
        return fit

    def _run(self, fit: Fit) -> Result:
        return fit.run(progress=bool(self.verbose))

    def _sweep(self, family: Family, strengths: Array) -> Sweep:
        return Sweep(family, strengths, run=lambda fit, _: self._run(fit), watched=bool(self.verbose))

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
        x = np.array([result._x.array() for result in results], self._dtype)
        self.coef_: Any = x.reshape(-1, x.shape[-1])
        self.intercept_: Any = np.array([result.model._intercept for result in results], self._dtype).ravel()
        self.n_iter_: Any = np.array([steps_of(result) * (self.max_iter != 0) for result in results])

    def _scores(self, X: Any) -> Array:
        check_is_fitted(self, "coef_")
        product = validate_data(self, from_torch(X), reset=False, **_ACCEPTED) @ self.coef_.T
        return np.asarray((product.toarray() if sp.issparse(product) else product) + self.intercept_)


def _is_array(values: Any) -> bool:
    return isinstance(values, np.ndarray) and not isinstance(values, (np.ma.MaskedArray, np.matrix))


def _is_plain(X: Any, y: Any) -> bool:
    """Whether scikit-learn's checks, which take longer than a small fit, could only find a bad value in X.

    Loading finds those too.
    """
    matrix = _is_array(X) or (sp.issparse(X) and X.format in _ACCEPTED["accept_sparse"])
    if not (matrix and _is_array(y) and X.ndim == 2 and X.dtype in _ACCEPTED["dtype"]):
        return False
    return y.shape == X.shape[:1] and all(X.shape) and y.dtype.kind in "biuf" and not some(~np.isfinite(y))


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
