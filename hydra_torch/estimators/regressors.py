"""Penalised least squares."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.model_selection import check_cv

from ..errors import InputError, require_number
from ..fit.fitting import Fit
from ..results.result import Result
from ..selection.strengths import Family, checked_strengths, grid, top_strength
from ..selection.validation import cross_validate
from ..util.arrays import Array
from .base import Linear, training_rows


class _Regressor(RegressorMixin, Linear):  # type: ignore[misc]
    def predict(self, X: Any) -> Array:
        return self._scores(X)

    def _keep_targets(self, results: list[Result], y: Array, scale: float) -> None:
        self._keep(results)
        self.dual_gap_: Any = np.array([np.nan if r.gap is None else r.gap / scale for r in results])
        if y.ndim == 1:
            self.coef_, self.intercept_ = self.coef_[0], float(self.intercept_[0])
            self.n_iter_, self.dual_gap_ = int(self.n_iter_[0]), float(self.dual_gap_[0])


@dataclass(eq=False, repr=False, kw_only=True)
class _GivenAlpha(_Regressor):
    alpha: Any = field(default=1.0, kw_only=False)
    warm_start: bool = False
    #: No effect: X is never written to.
    copy_X: bool = True

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _scaling(self, weights: Array) -> tuple[float, float]:
        """What multiplies alpha for a summed loss, and the L1 part's share."""
        raise NotImplementedError

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """y may have a column for each of several targets, which are fitted one by one."""
        X, y, weights = self._checked(X, y, sample_weight, y_numeric=True, multi_output=True)
        targets, (scale, l1_ratio) = y.reshape(len(y), -1).T, self._scaling(weights)
        alphas = np.ravel(self.alpha).tolist()
        if len(alphas) not in (1, len(targets)):
            raise InputError(f"alpha has {len(alphas)} values, but there are {len(targets)} targets")
        results = []
        for index, (target, x0) in enumerate(zip(targets, self._warm_starts(len(targets)), strict=True)):
            alpha = alphas[index % len(alphas)]
            require_number("alpha", alpha, 0)
            penalty = self._penalty(alpha * scale, l1_ratio)
            results.append(self._run(self._load(X, target, weights, penalty=penalty, x0=x0)))
        self._keep_targets(results, y, scale)
        return self


@dataclass(eq=False, repr=False, kw_only=True)
class Ridge(_GivenAlpha):
    """Minimises ‖y − Xw − b‖² + alpha·‖w‖². `solver` has no effect."""

    solver: str = "auto"

    def _scaling(self, weights: Array) -> tuple[float, float]:
        return 1.0, 0.0


@dataclass(eq=False, repr=False, kw_only=True)
class Lasso(_GivenAlpha):
    """Minimises ‖y − Xw − b‖²/2n + alpha·‖w‖₁. `precompute` and `selection` have no effect."""

    precompute: Any = False
    selection: str = "cyclic"

    def _scaling(self, weights: Array) -> tuple[float, float]:
        return weights.sum(), 1.0


@dataclass(eq=False, repr=False, kw_only=True)
class ElasticNet(Lasso):
    """Minimises ‖y − Xw − b‖²/2n + alpha·l1_ratio·‖w‖₁ + alpha·(1 − l1_ratio)·‖w‖²/2."""

    l1_ratio: float = 0.5

    def _scaling(self, weights: Array) -> tuple[float, float]:
        return weights.sum(), self.l1_ratio


@dataclass(eq=False, repr=False, kw_only=True)
class LassoCV(_Regressor):
    """`Lasso`, with `alpha_` chosen along a path. X is loaded once, and each fold is a set of row weights.

    `precompute`, `selection`, `copy_X` and `n_jobs` have no effect.
    """

    eps: float = 1e-3
    alphas: Any = 100
    cv: Any = None
    precompute: Any = "auto"
    selection: str = "cyclic"
    copy_X: bool = True
    n_jobs: int | None = None

    def _l1_ratios(self) -> list[float]:
        return [1.0]

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y, weights = self._checked(X, y, sample_weight, y_numeric=True)
        splits, ratios = list(check_cv(self.cv).split(X, y)), self._l1_ratios()
        families = [Family(self._penalty(1.0, ratio)) for ratio in ratios]
        given = checked_strengths(100 if self.alphas is None else self.alphas, self.eps, ("alphas", "eps"))
        fit, total = self._load(X, y, weights, primal=True, penalty=families[0].shape), weights.sum()
        if isinstance(given, int):
            alphas = np.array([grid(*top_strength(fit, f), given, self.eps) / total for f in families])
        else:
            alphas = np.tile(np.sort(given)[::-1], (len(ratios), 1))
        errors = self._errors(fit, families, alphas, splits, X, y, weights)
        line, point = np.unravel_index(errors.mean(axis=2).argmin(), alphas.shape)
        self.alpha_ = float(alphas[line, point])
        self.alphas_ = alphas if len(ratios) > 1 and isinstance(given, int) else alphas[0]
        self.mse_path_ = errors if len(ratios) > 1 else errors[0]
        if hasattr(self, "l1_ratio"):
            self.l1_ratio_ = ratios[line]
        fit.set_penalty(families[line].at(self.alpha_ * total))
        self._keep_targets([self._run(fit)], y, total)
        return self

    def _errors(
        self,
        fit: Fit,
        families: list[Family],
        alphas: Array,
        splits: list[Any],
        X: Any,
        y: Array,
        weights: Array,
    ) -> Array:
        """The mean squared error by L1 ratio, alpha and fold."""
        for fold, (train, test) in enumerate(splits):
            if not (weights[train].any() and weights[test].any()):
                raise InputError(f"the sample weights of fold {fold} are all zero, in training or in testing")

        def grids(fold: int) -> list[list[Any]]:
            strengths = alphas * weights[splits[fold][0]].sum()
            return [list(map(family.at, line)) for family, line in zip(families, strengths, strict=True)]

        @lru_cache(1)
        def held_out(fold: int) -> list[Any]:
            return [values[splits[fold][1]] for values in (X, y, weights)]

        def error(fold: int, positive: int, point: int, result: Result) -> Any:
            X, y, weights = held_out(fold)
            return np.average((X @ result.x.cpu().numpy() + result.intercept - y) ** 2, weights=weights)

        errors = np.zeros((*alphas.shape, len(splits)))
        for fold, line, found in cross_validate(fit, training_rows(splits, len(y)), grids, self._run, error):
            errors[line, :, fold] = found[0]
        return errors


@dataclass(eq=False, repr=False, kw_only=True)
class ElasticNetCV(LassoCV):
    """`ElasticNet`, with `alpha_` chosen as in `LassoCV`, and `l1_ratio_` too if `l1_ratio` is a list."""

    l1_ratio: Any = 0.5

    def _l1_ratios(self) -> list[float]:
        return list(np.ravel(self.l1_ratio).tolist())
