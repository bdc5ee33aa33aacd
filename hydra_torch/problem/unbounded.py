"""Finding that a problem has no finite minimiser.

Some rows' losses fall for ever as their predictions go one way: a class's rows, or those with no claims.
There is no minimiser if x can move, at no penalty, so that some such rows go that way and no row goes
another. That direction is the proof, and both searches here check the one that they find.
"""

import numpy as np
import torch
from torch import Tensor

from ..kernels.extremes import extremes
from ..kernels.lines import Lines
from ..util.arrays import Array, pick, to_numpy
from .base import Problem, State
from .group_term import GroupNorms
from .joint import Joint, JointState
from .losses import BuiltinLoss, traits_of
from .primal import Primal
from .terms import Elastic, Term, largest, nonzero

#: A row has run off if its derivative is below this share of the mean size.
_RUN_OFF = 0.02
#: A prediction that moves by no more than this stands still. Those that run off move by whole units.
_STILL = 1e-7
#: The most columns that are named, and the most rounds of the search among combinations.
_MOST_NAMED, _MOST_ROUNDS = 100, 300


def unbounded_columns(problem: Problem, state: State) -> list[int] | None:
    """Collective. Columns with no finite optimum; [] if it is the intercept, and None if none is found."""
    if not (isinstance(problem, Primal) and traits_of(problem.loss).never_zero):
        return None
    if not problem.has_gap and isinstance(problem.term, Elastic | GroupNorms):
        search = _Search(problem, state)
        for find in search.single_columns, search.combination:
            own = problem.data.number(to_numpy(find()))[:_MOST_NAMED].astype(np.int64)
            if len(found := problem.placement.join_columns(own)):
                return sorted(found.tolist())[:_MOST_NAMED]
    if problem.centred and traits_of(problem.loss).log_link:
        targets = problem.data.targets
        if not problem.placement.anywhere(((targets.y > 0) & (targets.weights > 0)).any()):
            return []
    return None


def _free_ways(term: Term, width: int) -> tuple[Tensor, Tensor]:
    """Whether each column may rise, and whether it may fall, for ever and at no cost."""
    assert isinstance(term, Elastic | GroupNorms)
    free = ((term.l1 == 0) & (term.l2 == 0)).expand(width)
    if isinstance(term, GroupNorms):
        return (free & (term.weight == 0),) * 2
    return free & term.upper.isinf(), free & term.lower.isinf()


class _Search:
    """With one output, everything has a single line."""

    def __init__(self, problem: Primal, state: State) -> None:
        self.problem, self.state, self.placement = problem, state, problem.placement
        rises, falls = _free_ways(problem.term, problem.matrix.width)
        self.columns = nonzero(rises | falls)
        self.rises, self.falls = pick(rises, self.columns), pick(falls, self.columns)
        y, self.joint = problem.data.targets.y, isinstance(problem, Joint)
        assert isinstance(problem.loss, BuiltinLoss)
        #: A row's class; or 0, 1 or 2 as it may fall, must stay or may rise. -1 if it has no weight.
        kinds = y if self.joint else problem.loss._escapes(y) + 1
        self.kinds = np.where(problem.data.targets.weights > 0, kinds, -1).astype(np.int32)

    def _extremes(self) -> tuple[Tensor, Tensor]:
        """Each free column's largest and least entry in each kind of row, with the zeros."""
        problem, count = self.problem, self.problem.outputs or 3
        found = extremes(problem.data.stored, to_numpy(self.columns), self.kinds, count)
        bounds, stored = map(problem.backend.tensor, found)
        rows: Array = np.bincount(self.kinds[self.placement.owned_mask] + 1, minlength=count + 1)[1:]
        totals = bounds.new_tensor(self.placement.sum_over_rows(*rows))
        bounds = self.placement.complete_columns(bounds, "max")
        bounds = torch.where(self.placement.complete_columns(stored) < totals, bounds.clamp_min(0), bounds)
        return bounds[0], -bounds[1]

    def single_columns(self) -> Tensor:
        """Those with the rows that may rise on one side of some value, and those that may fall on the other.

        Without an intercept, that value is 0.
        """
        most, least = self._extremes()
        found = torch.zeros_like(self.rises)
        for allowed, high, low in (self.rises, most, least), (self.falls, -least, -most):
            if self.joint:  # one class rises, and all others fall
                first, second = high.topk(2).values.T[:, :, None]
                above, below = low, torch.where(high == first, second, first)
            else:
                above, below = low[:, 1:].amin(1, keepdim=True), high[:, :2].amax(1, keepdim=True)
            parted = below <= above if self.problem.centred else (below <= 0) & (above >= 0)
            found |= allowed & (parted & (above.isfinite() | (not self.joint))).any(1)
        most, least = most.amax(1), least.amin(1)
        return self.columns[found & (most > least if self.problem.centred else (most > 0) | (least < 0))]

    def _point(self) -> tuple[Tensor, Tensor, Tensor]:
        """x on the free columns, the intercepts, and the sizes of the derivatives."""
        problem, state = self.problem, self.state
        if isinstance(problem, Joint) and isinstance(state, JointState):
            columns = torch.cat([state.columns, self.columns]).unique()
            intercept, u = problem.rows.derivatives(state.product, state.intercept)
            return state.on(columns)[:, torch.searchsorted(columns, self.columns)], intercept, u.abs()
        u = problem.losses.derivatives(problem.predictions(state))
        return state.x[self.columns][None], u.new_tensor([state.intercept]), u.abs()[None]

    def combination(self) -> Tensor:
        """The chief columns of a direction that is x, less what it takes to hold the other rows still.

        Conjugate gradients find that part. Where there is no direction, they soon leave nothing of x.
        """
        problem, placement, (x, intercept, sizes) = self.problem, self.placement, self._point()
        every = (
            problem.lines if isinstance(problem, Joint) else Lines(problem.matrix, problem.backend.workers)
        )
        lines = every.take(to_numpy(self.columns))
        kinds = problem.backend.tensor(self.kinds).long()[None]
        used, owned = kinds >= 0, placement.counted(torch.ones_like(sizes[0]))
        total, count = placement.sum_over_rows(((sizes * used) @ owned).sum(), used[0].double() @ owned)
        held = used & (sizes >= _RUN_OFF * total / count / len(sizes))
        held = held.scatter(0, kinds.clamp_min(0), used) if self.joint else held | (kinds == 1)
        scale = placement.complete_columns(lines.squares(used.double()))

        def predictions(d: Tensor) -> Tensor:
            return placement.complete_lines(lines.products(d[:, 1:])) + d[:, :1]

        def margins(s: Tensor) -> Tensor:
            """How far each prediction goes the way that lowers its loss."""
            if self.joint:
                return (s.gather(0, kinds.clamp_min(0)) - s) * used
            return torch.where(kinds == 1, -s.abs(), (kinds - 1) * s) * used

        def pull(s: Tensor) -> Tensor:
            """The gradient of half the squared moves of the rows that are held."""
            u = (s - (s * held).sum(0) / held.sum(0).clamp_min(1) if self.joint else s) * held
            sums = placement.add_up(u @ owned) * problem.centred
            return torch.cat([sums[:, None], placement.complete_columns(lines.gradients(u))], 1)

        def inner(a: Tensor, b: Tensor) -> float:
            parts = a[:, 0] @ b[:, 0] / placement.ranks, (a[:, 1:] * b[:, 1:]).sum()
            return placement.sum_over_both(parts)[0]

        d = torch.cat([intercept[:, None], x], 1)
        inverse = torch.cat([scale.new_full((1, 1), 1 / count), torch.where(scale > 0, 1 / scale, 0.0)], 1)
        s, direction, last = predictions(d), torch.zeros_like(d), np.inf
        start = margins(s).abs_().mul_(0.1)
        for _ in range(_MOST_ROUNDS):
            gains = margins(s)
            wrong, gain = placement.largest(largest(-gains), largest((gains - start) * ~held))
            if wrong <= _STILL and placement.largest(largest(gains - start))[0] >= 0.5:
                return self._chief(d[:, 1:], scale)
            if gain < 0.5 or not (violation := inner(g := pull(s), g * inverse)) > 1e-3 * _STILL**2 / count:
                break
            direction, last = violation / last * direction - g * inverse, violation
            change = predictions(direction)
            if not (bend := inner(direction, pull(change))) > 0:
                break
            d, s = d + violation / bend * direction, s + violation / bend * change
        return self.columns[:0]

    def _chief(self, d: Tensor, squares: Tensor) -> Tensor:
        """None if a bound is in the way."""
        sizes = d.abs() * squares.sqrt()
        blocked = ~torch.where(d > 0, self.rises, self.falls)
        top, stopped = self.placement.largest(largest(sizes), largest(sizes * blocked))
        return self.columns[(sizes > 0.1 * top).any(0) & (stopped <= _STILL)]
