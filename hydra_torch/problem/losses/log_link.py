"""The losses for counts and costs: half deviances, whose prediction is exp(z).

Their curvature has no bound. They are written in z - log y, which keeps their digits when y is large.
"""

import math
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError
from ...util.arrays import Array
from ..terms import TINY
from .base import BuiltinLoss, Traits


def _divergence(z: Tensor, y: Tensor) -> Tensor:
    """exp(z) - y·z + y·log y - y, which is also the Fenchel gap of exp at the slope y."""
    r = z - y.clamp_min(TINY).log_()
    # Beyond r = 40 all but exp(z) is lost in rounding. So a y of 0 gets there too.
    return torch.where((r < 40) & (y > 0), r.clamp_max(40).expm1_().sub_(r).mul_(y), z.exp())


class _LogLink(BuiltinLoss):
    curvature = math.inf

    def _outside(self, y: Array) -> Array:
        return y < 0

    def _escapes(self, y: Array) -> Array:
        return np.where(y == 0, np.int8(-1), np.int8(0))


class Poisson(_LogLink):
    _traits = Traits("poisson", never_zero=True, has_dual=False, log_link=True, domain="at least 0")

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return _divergence(z, y)

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return z.exp().sub_(y)

    def second_derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return z.exp()

    def _gaps(self, z: Tensor, y: Tensor, u: Tensor) -> Tensor:
        return _divergence(z, y + u)


class Gamma(_LogLink):
    _traits = Traits("gamma", has_dual=False, log_link=True, domain="above 0")

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        r = y.log() - z
        return r.expm1().sub_(r)

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return (y.log() - z).expm1_().neg_()

    def second_derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return (y.log() - z).exp_()

    def _gaps(self, z: Tensor, y: Tensor, u: Tensor) -> Tensor:
        return _divergence(y.log() - z, 1 - u)

    def _outside(self, y: Array) -> Array:
        return y <= 0


class Tweedie(_LogLink):
    """For costs that are often exactly 0. The variance is the mean to this power, between 1 and 2."""

    power: float
    #: The loss is a rising and a falling exponential, with these rates.
    _up: float
    _down: float

    def __init__(self, p: float) -> None:
        if not isinstance(p, Real) or not 1 < p < 2:
            raise InputError(
                f"the Tweedie power must lie between 1 and 2, not {p!r}: "
                "for 0, 1 and 2 use the square, poisson and gamma losses"
            )
        self.power = float(p)
        self._up, self._down = 2 - self.power, self.power - 1
        self._traits = Traits(
            "tweedie",
            never_zero=True,
            has_dual=False,
            log_link=True,
            parameter=self.power,
            domain="at least 0",
        )

    def _logs(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Of the sizes of the two exponentials' slopes."""
        return self._up * z, torch.where(y > 0, y.clamp_min(TINY).log_() - self._down * z, -math.inf)

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        up, down, log_y = self._up, self._down, y.clamp_min(TINY).log_()
        r = z - log_y
        relative = (up * r).expm1_().div_(up).add_((-down * r).expm1_(), alpha=1 / down)
        return torch.where(y > 0, relative.mul_(log_y.mul_(up).exp_()), (up * z).exp_().div_(up))

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        rising, falling = self._logs(z, y)
        return rising.exp_().sub_(falling.exp_())

    def second_derivative(self, z: Tensor, y: Tensor) -> Tensor:
        rising, falling = self._logs(z, y)
        return rising.exp_().mul_(self._up).add_(falling.exp_(), alpha=self._down)

    def _gaps(self, z: Tensor, y: Tensor, u: Tensor) -> Tensor:
        """The conjugate has no closed form. Any division of u between the exponentials bounds it from above.

        This one follows their curvatures, and so is exact to second order.
        """
        up, down, (rising, falling) = self._up, self._down, self._logs(z, y)
        a, b = rising.exp(), falling.exp()
        share = down * b / (up * a + down * b).clamp_min_(TINY)
        fall = torch.maximum(b - share * (u - a + b), -u).clamp_min_(0)
        return _divergence(rising, u + fall) / up + _divergence(falling, fall) / down

    def __repr__(self) -> str:
        return f"Tweedie({self.power!r})"
