"""What `analyze` returns."""

from dataclasses import dataclass
from typing import Any

from ..errors import InputError, require_number
from ..methods.hydra.step_sizes import rounds_needed
from ..problem.losses import Loss, as_loss, traits_of
from . import report
from .findings import Findings


@dataclass(frozen=True, kw_only=True, repr=False)
class Analysis(Findings):
    @property
    def advice(self) -> list[str]:
        return report.advice(self)

    def rounds(
        self,
        *,
        l2: float = 0.0,
        loss: str | Loss = "square",
        mu_f: float = 0.0,
        reduction: float = 1e6,
        failure: float = 0.05,
    ) -> int:
        """The theorem: after this many rounds of ra-ps with the spectral rule, L - L* is `reduction` times
        smaller than at the start, except with probability `failure`.

        It needs strong convexity: an L2 weight, or the loss's own, `mu_f`, in the norm Σ M_ii x_i².
        """
        for name, value, least in (("l2", l2, 0), ("mu_f", mu_f, 0), ("reduction", reduction, 1)):
            require_number(name, value, least)
        require_number("failure", failure, 1e-300)
        if failure >= 1 or mu_f > 1:
            raise InputError(f"failure must be below 1 and mu_f at most 1, not {failure} and {mu_f}")
        checked = as_loss(loss)
        if not traits_of(checked).smooth:
            raise InputError("the theorem does not cover the hinge loss, whose dual is not strongly convex")
        mu_r = l2 / (checked.curvature * (self._column_squares or 1.0))
        if mu_f + mu_r < 1e-100:
            raise InputError("the theorem needs strong convexity: give l2 or mu_f")
        return rounds_needed(self.s, self.tau, self.beta["spectral"], mu_f, mu_r, reduction, failure)

    def plot(self, ax: Any = None) -> Any:
        """Draw the predicted speed-ups on Matplotlib axes, by default new ones, and return them."""
        return report.plot(self, ax)

    def summary(self) -> str:
        """The quantities, a table of speed-ups, and the advice."""
        return report.summary(self)

    __repr__ = summary
