"""Minimising a quadratic model over the ranks' working sets, by local passes with momentum."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ....kernels.contract import Matrix, Quadratic
from ....kernels.descents import QUICK
from ....placement.columns import ColumnPlacement
from ....util.arrays import as_vector_on, read
from ...base import Budget
from .newton import Goal


@dataclass(frozen=True)
class Point:
    x: Tensor
    #: weights·(A (x - origin) - its mean): what x has added to the loss's derivatives.
    u: Tensor
    value: float
    #: The change of the intercept: minus that mean.
    shift: float = 0.0


class Subproblem:
    """A `Quadratic` whose rows are shared between ranks.

    Each rank passes over its own columns as if its changes to row j counted ω′_j times. That bounds
    the joint effect of all ranks from above, so their steps can simply be added.
    """

    def __init__(
        self,
        matrix: Matrix,
        placement: ColumnPlacement,
        model: Quadratic,
        overcount: Tensor | None,
        local: Quadratic,
    ) -> None:
        self.placement, self.model, self.height = placement, model, matrix.height
        self.sweep = matrix.sweeper(local)
        self.undo_overcount = None if overcount is None else 1 / overcount
        self.halved_inverse = torch.where(model.weights > 0, 0.5 / model.weights, 0.0)
        self.damping, self.thorough = 1.0, False

    @classmethod
    def of(cls, matrix: Matrix, placement: ColumnPlacement, model: Quadratic, centres: bool) -> "Subproblem":
        """`centres` says whether this rank's pass works on centred columns, and so touches every row."""
        if placement.ranks == 1:
            return cls(matrix, placement, model, None, model)
        overcount, total = placement.ranks_touching, math.inf
        if model.total < math.inf:
            overcount = (overcount + placement.sum_over_columns(centres)[0]).clamp_max(placement.ranks)
            total = placement.sum_over_rows((model.weights * overcount * placement.owned).sum())[0]
        # Where it is nearly the same in all rows, one number spares the kernels a look-up.
        if len(overcount) and not centres and overcount.mean() > 0.97 * overcount.max():
            overcount = overcount.max()
        elif len(overcount) and overcount.min() == overcount.max():
            overcount = overcount[0]
        local = replace(
            model, weights=model.weights * overcount, total=total if centres else math.inf, diagonal=None
        )
        return cls(matrix, placement, model, overcount, local)

    def _round(self, x: Tensor, u: Tensor, shift: float, vote: bool) -> tuple[Point, float, bool]:
        """One pass and one all-reduce from (x, u), which are overwritten. Any rank's vote stops all."""
        placement, model, shared = self.placement, self.model, self.placement.shared
        if self.undo_overcount is None:
            step, own = self.sweep(x, u, self.damping, self.thorough)
            sums = read(step, own, u.sum() if model.total < math.inf else 0.0, vote, self._quadratic(u))
        else:
            change = u.clone()
            step, own = self.sweep(x, change, self.damping, self.thorough)
            change.sub_(u).mul_(self.undo_overcount)
            # The local rows' part of the value rides along. Every rank works out the shared rows' part.
            if len(placement.shared_rows) < self.height:
                local = u + change
                local[shared] = 0.0
                own = own + self._quadratic(local)
            extras = as_vector_on(u.device, step, own, change.sum() if model.total < math.inf else 0.0, vote)
            message = placement.add_up(torch.cat([change[shared], extras]))
            change[shared] = message[:-4]
            u += change
            sums = torch.cat([message[-4:], self._quadratic(u, shared).view(1)]).tolist()
        moved, value, total, votes, quadratic = sums
        value += quadratic
        if total:  # the intercept follows at once, by centring
            value -= total**2 / (2 * model.total)
            u.sub_(model.weights, alpha=total / model.total)
        return Point(x, u, value, shift - total / model.total), moved, votes > 0

    def _quadratic(self, u: Tensor, part: slice | Tensor | None = None) -> Tensor:
        factor = self.halved_inverse
        if part is not None:
            u, factor = u[part], factor[part] if factor.ndim else factor
        return (u * factor) @ u if factor.ndim else (u @ u).mul_(factor)

    def minimise(self, goal: Goal, budget: Budget) -> tuple[Point, int]:
        """The best point found, and the rounds taken. The ranks leave the loop on reduced values alone."""
        origin, self.thorough = self.model.origin, goal.thorough
        current = previous = Point(origin, origin.new_zeros(self.height), 0.0)
        streak, setbacks, first, last = 0, 0, 0.0, math.inf
        for rounds in range(1, budget.rounds + 1):
            # Nesterov's extrapolation, which may leave the box: the pass brings every coordinate back.
            reach = 1 + max(0, streak - 1) / (streak + 1)
            if reach == 1:
                x, u = current.x.clone(), current.u.clone()
            else:
                x, u = previous.x.lerp(current.x, reach), previous.u.lerp(current.u, reach)
            shift = previous.shift + reach * (current.shift - previous.shift)
            point, moved, stop = self._round(x, u, shift, vote=setbacks >= 5 or budget.expired())
            rise, quick = point.value - current.value, moved <= QUICK * last
            if rise < 0:
                # While plain passes are quick, momentum only overshoots.
                previous, current, streak, setbacks = current, point, streak + (not quick), 0
            elif reach == 1 and not rise <= goal.rounding:  # estimated step weights were too small
                self.damping *= 2
            else:
                current, streak, setbacks = point if reach == 1 else current, 0, setbacks + 1
            self.thorough |= goal.uneven and not quick
            first = moved if rounds == 1 else first
            next_step = moved * moved / last if quick and rounds > 1 else moved
            if stop or next_step <= max(
                goal.enough, first * (goal.quick_reduction if quick else goal.reduction)
            ):
                break
            last = moved
        return current, rounds
