"""The group Lasso on one rank's coordinates."""

from dataclasses import dataclass, field
from typing import Self

import torch
from torch import Tensor

from ..util.arrays import pick
from .terms import TINY, Term, nonzero, scale_within, soft_threshold


def group_sums(values: Tensor, groups: Tensor) -> Tensor:
    """For each coordinate, the sum over its group."""
    return torch.zeros_like(values).index_add_(0, groups, values)[groups]


@dataclass(frozen=True)
class GroupNorms(Term):
    """Σ_g weight_g·‖x_g‖ + l1·|x| + l2·x²/2.

    Everything is stored by coordinate. `weight` and `l2` are constant within a group.
    """

    groups: Tensor = field()
    weight: Tensor
    l1: Tensor
    l2: Tensor

    def take(self, index: Tensor) -> Self:
        groups = self.groups[index].unique(return_inverse=True)[1]
        return type(self)(groups, pick(self.weight, index), pick(self.l1, index), pick(self.l2, index))

    def _norms(self, x: Tensor) -> Tensor:
        """The norm of each coordinate's group."""
        return group_sums(x * x, self.groups).sqrt_()

    def value(self, x: Tensor) -> Tensor:
        return self.change(x, torch.zeros_like(x))

    def change(self, x: Tensor, origin: Tensor) -> Tensor:
        # ‖x‖ - ‖o‖ = (‖x‖² - ‖o‖²) / (‖x‖ + ‖o‖)
        slope = self.weight / (self._norms(x) + self._norms(origin)).clamp_min(1e-150) + self.l2 / 2
        return ((x - origin) * (x + origin) * slope + self.l1 * (x.abs() - origin.abs())).sum()

    def _shrink(self, pull: Tensor) -> Tensor:
        pull = soft_threshold(pull, self.l1)
        return pull * (1 - self.weight / self._norms(pull).clamp_min(TINY)).clamp_min(0)

    def step(self, x: Tensor, g: Tensor, v: Tensor) -> Tensor:
        return self._shrink(v * x - g) / (v + self.l2).clamp_min(TINY)

    def active(self, x: Tensor, g: Tensor) -> Tensor:
        return nonzero(self.moving(x) | (self._norms(soft_threshold(g, self.l1)) > self.weight))

    def moving(self, x: Tensor) -> Tensor:
        return self._norms(x) > 0

    def has_gap(self) -> bool:
        return not ((self.weight == 0) & (self.l1 == 0) & (self.l2 == 0)).any()

    def dual_scales(self, q: Tensor) -> tuple[float, float]:
        # Scaling q scales soft_threshold(q) at least as much, so this ratio is enough.
        by_group = self._norms(soft_threshold(q, self.l1)) / self.weight
        excess = torch.where(self.weight > 0, by_group, torch.where(self.l1 > 0, q.abs() / self.l1, 0.0))
        return scale_within(torch.where(self.l2 == 0, excess, 0.0)), scale_within(excess)

    def entry_ratios(self, x: Tensor, g: Tensor) -> Tensor:
        """Exact for the group Lasso. With an L1 part too, they are upper bounds."""
        return torch.where(self.weight > 0, self._norms(g) / self.weight, g.abs() / self.l1).nan_to_num_(0, 0)

    def fenchel_gap(self, x: Tensor, q: Tensor) -> Tensor:
        best = torch.where(self.l2 > 0, self._shrink(q) / self.l2, 0.0)
        return q @ (best - x) + self.change(x, best)
