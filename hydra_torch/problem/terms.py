"""Penalties as the solver sees them: bound to one rank's coordinates, on its device."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..kernels.screening import beyond
from ..util.arrays import pick
from ..util.lazy import lazy

TINY = 1e-300
#: Scaling by this much less than the exact ratio keeps a dual point feasible after rounding.
INSIDE = 1 - 2e-15


class Term(ABC):
    #: Each coordinate's group, numbered from 0, or None where every coordinate stands alone.
    groups: Tensor | None = None
    #: Whether the term is known to be at least 0.
    nonnegative: bool = True
    #: Whether `step`, `active` and `dual_scales` round alike on every machine.
    reproducible: bool = False

    @abstractmethod
    def take(self, index: Tensor) -> Self:
        """The term on some coordinates. Groups are taken whole."""

    @abstractmethod
    def value(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def step(self, x: Tensor, g: Tensor, v: Tensor) -> Tensor:
        """The t that minimises g·(t - x) + v·(t - x)²/2 + term(t). v is constant within a group."""

    def change(self, x: Tensor, origin: Tensor) -> Tensor:
        """value(x) - value(origin). Overrides avoid the cancellation."""
        return self.value(x) - self.value(origin)

    def project(self, x: Tensor) -> Tensor:
        """The nearest point with a finite value."""
        return x

    def active(self, x: Tensor, g: Tensor) -> Tensor | None:
        """All coordinates but those that are 0 and would stay so. None stands for every one."""
        return None

    def moving(self, x: Tensor) -> Tensor:
        """Which coordinates lie off every kink and bound, and so belong in any working set."""
        return torch.ones_like(x, dtype=torch.bool)

    def compiled(self) -> tuple[bool, tuple[Tensor, Tensor, Tensor, Tensor]] | None:
        """For a term that the compiled sweep knows: whether it is the entropy, and l1, l2, lower, upper."""
        return None

    def has_gap(self) -> bool:
        """Whether some multiple of any q has a finite conjugate."""
        return False

    def dual_scales(self, q: Tensor) -> tuple[float, float]:
        """The largest scale up to 1 at which q has a finite conjugate, and a smaller one worth trying."""
        raise NotImplementedError

    def fenchel_gap(self, x: Tensor, q: Tensor) -> Tensor:
        """term(x) + conjugate(q) - q·x."""
        raise NotImplementedError


def soft_threshold(t: Tensor, width: Tensor) -> Tensor:
    return t - t.clamp(-width, width)


def largest(values: Tensor) -> float:
    """The maximum of values that are at least 0, of which there may be none."""
    return float(values.max()) if values.numel() else 0.0


def scale_within(excess: Tensor) -> float:
    """The largest scale up to 1 that brings all these ratios to at most 1."""
    worst = largest(excess)
    return 1.0 if worst <= INSIDE else INSIDE / worst


@dataclass(frozen=True)
class Elastic(Term):
    """l1·|t| + l2·t²/2 on [lower, upper]. A 0-d tensor holds for all coordinates."""

    l1: Tensor
    l2: Tensor
    lower: Tensor
    upper: Tensor
    #: False promises that no bound is finite.
    boxed: bool = True
    reproducible = True

    def take(self, index: Tensor) -> Self:
        fields = (self.l1, self.l2, self.lower, self.upper)
        if not any(field.ndim for field in fields):
            return self
        l1, l2, lower, upper = (pick(field, index) for field in fields)
        return type(self)(l1, l2, lower, upper, self.boxed)

    def value(self, x: Tensor) -> Tensor:
        size = x.abs()
        return size @ torch.addcmul(self.l1, self.l2, size, value=0.5)

    def change(self, x: Tensor, origin: Tensor) -> Tensor:
        new, old = x.abs(), origin.abs()
        return (new - old) @ torch.addcmul(self.l1, self.l2, new + old, value=0.5)

    def step(self, x: Tensor, g: Tensor, v: Tensor) -> Tensor:
        return self.project(soft_threshold(v * x - g, self.l1) / (v + self.l2).clamp_min_(TINY))

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower, self.upper) if self.boxed else x

    @lazy
    def sparsifies(self) -> bool:
        return bool(self.l1.any())

    def active(self, x: Tensor, g: Tensor) -> Tensor | None:
        return beyond(g.abs(), self.l1, x) if self.sparsifies else None

    @property
    def smooth(self) -> bool:
        """Whether it has no kink and no bound."""
        return not (self.sparsifies or self.boxed)

    def moving(self, x: Tensor) -> Tensor:
        off_kink = (x != 0) | (self.l1 == 0)
        return off_kink & (x > self.lower) & (x < self.upper) if self.boxed else off_kink

    def compiled(self) -> tuple[bool, tuple[Tensor, Tensor, Tensor, Tensor]]:
        return False, (self.l1, self.l2, self.lower, self.upper)

    def has_gap(self) -> bool:
        return not ((self.l1 == 0) & (self.l2 == 0) & (self.upper - self.lower).isinf()).any()

    @lazy
    def _curved(self) -> bool:
        return bool(self.l2.any())

    def dual_scales(self, q: Tensor) -> tuple[float, float]:
        excess = torch.where(self.l1 > 0, q.abs() / self.l1, 0.0)
        if self.boxed:
            excess = torch.where(torch.where(q > 0, self.upper, self.lower).isinf(), excess, 0.0)
        # With a small l2 the conjugate is finite but steep, and the scale that L1 alone needs is better.
        useful = scale_within(excess)
        return scale_within(torch.where(self.l2 == 0, excess, 0.0)) if self._curved else useful, useful

    def entry_ratios(self, x: Tensor, g: Tensor) -> Tensor:
        """For each coordinate, the least multiple of l1 that holds it at 0."""
        g = torch.where(torch.where(g > 0, x > self.lower, x < self.upper), g, 0.0)
        return torch.where(self.l1 > 0, g.abs() / self.l1, 0.0)

    def fenchel_gap(self, x: Tensor, q: Tensor) -> Tensor:
        pull = soft_threshold(q, self.l1)
        best = self.project(torch.where(pull == 0, 0.0, pull / self.l2))
        return q @ (best - x) + self.change(x, best)


def nonzero(mask: Tensor) -> Tensor:
    """The indices of a vector's nonzeros. On the CPU NumPy finds them several times faster."""
    if mask.device.type == "cpu":
        return torch.from_numpy(mask.numpy().astype(bool, copy=False).nonzero()[0])
    return mask.nonzero()[:, 0]


def count_nonzero(values: Tensor) -> Tensor | int:
    """On the CPU NumPy is several times faster here too."""
    return int(np.count_nonzero(values.numpy() != 0)) if values.is_cpu else values.count_nonzero()


@dataclass(frozen=True)
class Entropy(Term):
    """|bound|·(p log p + (1 - p) log(1 - p)) with p = t / bound: the dual of the logistic loss."""

    bound: Tensor
    nonnegative = False

    def take(self, index: Tensor) -> Self:
        return type(self)(self.bound[index])

    def value(self, x: Tensor) -> Tensor:
        return self.bound.abs() @ entropy(torch.where(self.bound == 0, 0.0, x / self.bound))

    def step(self, x: Tensor, g: Tensor, v: Tensor) -> Tensor:
        raise NotImplementedError("the logistic dual is chosen only with the compiled sweep")

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(self.bound.clamp_max(0), self.bound.clamp_min(0))

    def compiled(self) -> tuple[bool, tuple[Tensor, Tensor, Tensor, Tensor]]:
        zero = self.bound.new_zeros(())
        return True, (zero, zero, self.bound.clamp_max(0), self.bound.clamp_min(0))


def entropy(p: Tensor) -> Tensor:
    p = p.clamp(0, 1)
    return p * p.clamp_min(TINY).log() + (1 - p) * (-p).clamp_min(2**-53 - 1).log1p()
