"""The paper's formulas: β, and the theorem's round count."""

import math
from typing import Any

from .spectrum import Spectrum


def beta_one(sigma: Any, tau: Any, s: int) -> Any:
    """β₁: the price of stepping τ of a rank's s coordinates at once."""
    return 1 + (tau - 1) * (sigma - 1) / max(1, s - 1)


def beta(sigma: Any, sigma_prime: Any, tau: Any, s: int) -> Any:
    """β₁ + β₂. It rises with σ and σ′, so upper bounds on them are safe too."""
    return beta_one(sigma, tau, s) + (tau / s - (tau - 1) / max(1, s - 1)) * sigma * (1 - 1 / sigma_prime)


def beta_by_rule(rule: str, spectrum: Spectrum, tau: int, s: int) -> float:
    """For every rule but rowwise, which gives each column its own. It computes only what the rule needs."""
    if rule == "exact":
        return float(beta(spectrum.sigma, spectrum.sigma_prime, tau, s))
    if rule == "omega":
        return float(beta(spectrum.omega, spectrum.omega_prime, tau, s))
    if rule == "doubled" and tau >= 2:
        return float(2 * beta_one(spectrum.sigma, tau, s))
    return float(beta(spectrum.safe_sigma, spectrum.omega_prime, tau, s))


def rounds_needed(
    s: int, tau: int, beta: float, mu_f: float, mu_r: float, reduction: float, failure: float
) -> int:
    """The theorem: after this many rounds L - L* has fallen by the factor `reduction`, with probability
    1 - `failure`. mu_f and mu_r are the strong convexity of loss and penalty in the norm Σ M_ii x_i²."""
    return math.ceil(s / tau * (beta + mu_r) / (mu_f + mu_r) * math.log(reduction / failure))
