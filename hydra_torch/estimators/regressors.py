"""Penalised least squares."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.extmath import row_norms
from sklearn.utils.metadata_routing import UNUSED

from ..errors import InputError, require_number
from ..fit.fitting import Fit
from ..methods.newton import NAME
from ..problem.base import NEGLIGIBLE_RIDGE
from ..problem.family import Family
from ..results.result import Result
from ..selection.strengths import checked_strengths, grid, top_strength
from ..selection.validation import held_out_scores
from ..util.arrays import Array
from .base import Linear, as_sparse, from_torch
from .least_norm import least_norm
from .splits import routed, router, splits_of


class Regressor(RegressorMixin, Linear):  # type: ignore[misc]
    def predict(self, X: Any) -> Array:
        return self._scores(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², the share of the variance that is explained."""
        return float(super().score(X, from_torch(y), from_torch(sample_weight)))

    def _keep_targets(self, results: list[Result], y: Array, scale: float) -> None:
        """A y of one column gives a vector of coefficients, as a vector does, but an array for intercept."""
        self._keep(results)
        self.dual_gap_: Any = np.array([gap_of(result) / scale for result in results])
        if len(results) == 1:
            self.n_iter_, self.dual_gap_ = int(self.n_iter_[0]), float(self.dual_gap_[0])
        if len(self.coef_) == 1:
            self.coef_ = self.coef_[0]
        if y.ndim == 1:
            self.intercept_ = self.intercept_[0]


def gap_of(result: Result) -> float:
    return np.nan if result.gap is None else result.gap


def _alpha_grids(fit: Fit, families: list[Family], given: int | Array, eps: float, total: float) -> Array:
    """A falling line of alphas for each family. `total` is the sum of the weights."""
    if isinstance(given, int):
        fit.points = given
        return np.array([grid(*top_strength(fit, family), given, eps) / total for family in families])
    return np.tile(np.sort(given)[::-1], (len(families), 1))


def enet_path(
    X: Any,
    y: Any,
    *,
    l1_ratio: float = 0.5,
    eps: float = 1e-3,
    alphas: Any = None,
    n_alphas: int = 100,
    coef_init: Any = None,
    return_n_iter: bool = False,
    Xy: Any = None,
    check_input: bool = True,
    sample_weight: Any = None,
    **parameters: Any,
) -> tuple[Any, ...]:
    """The alphas, the coefficients by column and alpha, and the duality gaps. No intercept is fitted.

    `parameters` are those of `ElasticNet`. `Xy` and `check_input` have no effect.
    """
    net = ElasticNet(fit_intercept=False, **parameters)
    given = checked_strengths(n_alphas if alphas is None else alphas, eps, ("alphas", "eps"))
    X, y, weights = net._checked(X, y, sample_weight, y_numeric=True)
    family, total = Family(net._penalty(1.0, l1_ratio)), weights.sum()
    fit = net._load(X, y, weights, primal=True, penalty=family.shape)
    alphas = _alpha_grids(fit, [family], given, eps, total)[0]
    if coef_init is not None:
        fit = net._load(X, y, weights, primal=True, penalty=family.shape, x0=coef_init)
    (results,) = net._sweep(family, alphas * total).within(fit)
    _, steps, gaps = results.figures()
    found = alphas, results.dense()[0][:, 0].T, gaps / total
    return (*found, np.maximum(steps, 1).tolist()) if return_n_iter else found


def lasso_path(X: Any, y: Any, **parameters: Any) -> tuple[Any, ...]:
    """`ElasticNet.path`, with `l1_ratio` 1 unless it is given."""
    return enet_path(X, y, **{"l1_ratio": 1.0, **parameters})


@dataclass(eq=False, repr=False, kw_only=True)
class _GivenAlpha(Regressor):
    alpha: Any = field(default=1.0, kw_only=False)
    warm_start: bool = False
    #: No effect: X is never written to.
    copy_X: bool = True

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _fit_targets(self, X: Any, y: Array, weights: Array, scale: float, l1_ratio: float) -> list[Result]:
        """Fit each column of y by itself. `scale` is what multiplies alpha for a summed loss."""
        targets, alphas = y.reshape(len(y), -1).T, np.ravel(from_torch(self.alpha)).tolist()
        if len(alphas) not in (1, len(targets)):
            raise InputError(f"alpha has {len(alphas)} values, but there are {len(targets)} targets")
        results = []
        for index, (target, x0) in enumerate(zip(targets, self._warm_starts(len(targets)), strict=True)):
            alpha = alphas[index % len(alphas)]
            require_number("alpha", alpha, 0)
            penalty = self._penalty(alpha * scale, l1_ratio)
            results.append(self._run(self._load(X, target, weights, penalty=penalty, x0=x0)))
        self._keep_targets(results, y, scale)
        return results


@dataclass(eq=False, repr=False, kw_only=True)
class Ridge(_GivenAlpha):
    """Minimises ‖y − Xw − b‖² + alpha·‖w‖². With alpha=0, w is the shortest that does.

    `solver` has no effect.
    """

    solver: str = "auto"

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """y may have a column for each of several targets."""
        X, y, weights = self._checked(X, y, sample_weight, y_numeric=True, multi_output=True)
        results = self._fit_targets(X, y, weights, 1.0, 0.0)
        self.solver_ = self.solver
        # The Newton core has found the shortest by itself.
        if self.positive or all(NAME in result.details["inner_solvers"] for result in results):
            return self
        lines, shifts = np.atleast_2d(self.coef_), np.zeros(np.size(self.intercept_), self._dtype)
        negligible = NEGLIGIBLE_RIDGE * weights @ row_norms(X, squared=True) / X.shape[1]
        for line, alpha in enumerate(np.broadcast_to(np.ravel(from_torch(self.alpha)), len(lines))):
            if alpha <= negligible:
                lines[line], shifts[line] = least_norm(
                    X, weights, lines[line].astype(float), self.fit_intercept
                )
        self.intercept_ += shifts if y.ndim > 1 else shifts[0]
        return self


@dataclass(eq=False, repr=False, kw_only=True)
class Lasso(_GivenAlpha):
    """Minimises ‖y − Xw − b‖²/2n + alpha·‖w‖₁. `precompute` and `selection` have no effect."""

    precompute: Any = False
    selection: str = "cyclic"

    l1_ratio = 1.0
    path = staticmethod(lasso_path)
    __metadata_request__fit = {"check_input": UNUSED}  # noqa: RUF012

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Self:
        """y may have a column for each of several targets. The input is checked whatever `check_input` is."""
        X, y, weights = self._checked(X, y, sample_weight, y_numeric=True, multi_output=True)
        self._fit_targets(X, y, weights, weights.sum(), self.l1_ratio)
        return self

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` as a CSR matrix, with a line for each target."""
        return as_sparse(self.coef_)


@dataclass(eq=False, repr=False, kw_only=True)
class ElasticNet(Lasso):
    """Minimises ‖y − Xw − b‖²/2n + alpha·l1_ratio·‖w‖₁ + alpha·(1 − l1_ratio)·‖w‖²/2."""

    l1_ratio: float = 0.5

    path = staticmethod(enet_path)


@dataclass(eq=False, repr=False, kw_only=True)
class LassoCV(Regressor):
    """`Lasso`, with `alpha_` chosen along a path by the held-out mean squared error.

    `precompute`, `selection`, `copy_X` and `n_jobs` have no effect.
    """

    eps: float = 1e-3
    alphas: Any = 100
    cv: Any = None
    precompute: Any = "auto"
    selection: str = "cyclic"
    copy_X: bool = True
    n_jobs: int | None = None

    path = staticmethod(lasso_path)

    def _l1_ratios(self) -> list[float]:
        return [1.0]

    def get_metadata_routing(self) -> Any:
        return router(self)

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """`params`, such as `groups`, go to the splitter."""
        metadata, ratios = routed(self, "fit", sample_weight, params), self._l1_ratios()
        X, y, weights = self._checked(X, y, sample_weight, y_numeric=True)
        families, total = [Family(self._penalty(1.0, ratio)) for ratio in ratios], weights.sum()
        given = checked_strengths(100 if self.alphas is None else self.alphas, self.eps, ("alphas", "eps"))
        fit = self._load(X, y, weights, primal=True, penalty=families[0].shape)
        splits = splits_of(self, X, y, weights, metadata)
        alphas = _alpha_grids(fit, families, given, self.eps, total)
        folds = [split.fold(number, weights) for number, split in enumerate(splits)]
        sweeps = map(self._sweep, families, alphas * total)
        errors = np.array([2 * held_out_scores(fit, sweep, folds)[0].T for sweep in sweeps])
        line, point = np.unravel_index(errors.mean(axis=2).argmin(), alphas.shape)
        self.alpha_ = float(alphas[line, point])
        self.alphas_ = alphas if len(ratios) > 1 and isinstance(given, int) else alphas[0]
        self.mse_path_ = errors if len(ratios) > 1 else errors[0]
        if hasattr(self, "l1_ratio"):
            self.l1_ratio_ = ratios[line]
        fit.points = 1
        fit.set_strength(families[line], self.alpha_ * total)
        self._keep_targets([self._run(fit)], y, total)
        return self


@dataclass(eq=False, repr=False, kw_only=True)
class ElasticNetCV(LassoCV):
    """`ElasticNet`, with `alpha_` chosen as in `LassoCV`, and `l1_ratio_` too if `l1_ratio` is a list."""

    l1_ratio: Any = 0.5

    path = staticmethod(enet_path)

    def _l1_ratios(self) -> list[float]:
        if not np.size(self.l1_ratio):
            raise InputError("l1_ratio must hold at least one number")
        return list(np.ravel(self.l1_ratio).tolist())
