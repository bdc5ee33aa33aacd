"""Generalised linear models for counts and costs."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.metrics import d2_tweedie_score

from ..errors import InputError, require_choice, require_number
from ..problem.losses import Tweedie
from ..util.arrays import Array
from .base import from_torch
from .regressors import Regressor

_NAMED = {0: "square", 1: "poisson", 2: "gamma"}


@dataclass(eq=False, repr=False, kw_only=True)
class _Deviance(Regressor):
    alpha: float = 1.0
    l1_ratio: float = 0.0
    warm_start: bool = False
    #: No effect.
    solver: str = "lbfgs"

    def _power(self) -> float:
        """The variance is the mean to this power. 0 has the identity link, and the others the log link."""
        raise NotImplementedError

    def __sklearn_tags__(self) -> Any:
        tags, power = super().__sklearn_tags__(), getattr(self, "power", 1)
        tags.target_tags.positive_only = isinstance(power, Real) and power != 0
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        require_number("alpha", self.alpha, 0)
        power = self._power()
        X, y, weights = self._checked(X, y, sample_weight, y_numeric=True)
        loss, total = _NAMED[int(power)] if power in _NAMED else Tweedie(power), weights.sum()
        penalty, (x0,) = self._penalty(self.alpha * total, self.l1_ratio), self._warm_starts(1)
        fit = self._load(X, y, weights, loss=loss, penalty=penalty, x0=x0)
        self._keep_targets([self._run(fit)], y, total)
        return self

    def predict(self, X: Any) -> Array:
        """The expected value of y."""
        return np.exp(self._scores(X)) if self._power() else self._scores(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """D², the share of the deviance that is explained."""
        given = {"sample_weight": from_torch(sample_weight), "power": self._power()}
        return float(d2_tweedie_score(from_torch(y), self.predict(X), **given))


@dataclass(eq=False, repr=False, kw_only=True)
class PoissonRegressor(_Deviance):
    """Minimises the mean Poisson deviance/2 + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖²/2), for y ≥ 0."""

    def _power(self) -> float:
        return 1


@dataclass(eq=False, repr=False, kw_only=True)
class GammaRegressor(_Deviance):
    """As `PoissonRegressor`, with the gamma deviance, for y > 0."""

    def _power(self) -> float:
        return 2


@dataclass(eq=False, repr=False, kw_only=True)
class TweedieRegressor(_Deviance):
    """As `PoissonRegressor`, with the Tweedie deviance.

    It takes the convex cases: `power` 0 with the identity link, and from 1 to 2 with the log link.
    """

    power: float = 0.0
    link: str = "auto"

    def _power(self) -> float:
        require_choice("link", self.link, ("auto", "identity", "log"))
        convex = isinstance(self.power, Real) and (self.power == 0 or 1 <= self.power <= 2)
        if not convex or self.link == ("identity" if self.power else "log"):
            raise InputError(
                f"power={self.power!r} with link={self.link!r} is not supported: "
                "use power 0 with the identity link, or a power from 1 to 2 with the log link"
            )
        return float(self.power)
