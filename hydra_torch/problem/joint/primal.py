"""The primal problem with several outputs. Under an L1 penalty nothing is held or sent for all of K·d."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError
from ...kernels.backend import Backend
from ...kernels.lines import lines_of
from ...placement.dataset import Dataset
from ...util.arrays import Array, pick, to_numpy
from ...util.lazy import lazy
from ..base import EPSILON, Certificate, Coefficients, State, relative_gap
from ..group_term import GroupNorms
from ..losses import Loss, traits_of
from ..penalties import AnyPenalty, StandardPenalty
from ..primal import Primal
from ..terms import INSIDE, Elastic, Term, largest, nonzero
from .rows import JointRows, SoftmaxRows, SquareRows
from .terms import JointTerm

#: A certificate lists at least this many of the columns that want to enter, if there are so many.
_FIRST_SIZE = 200


@dataclass
class JointState(State):
    """x has a line for each output, on these ascending columns alone. The others are 0."""

    columns: Tensor = field(kw_only=True)
    intercept: Any = 0.0

    def on(self, columns: Tensor) -> Tensor:
        """x on some ascending columns that include its own. It must not be written to."""
        if len(columns) == len(self.columns):
            return self.x
        places = torch.searchsorted(columns, self.columns)
        return self.x.new_zeros(len(self.x), len(columns)).index_copy_(1, places, self.x)


class Joint(Primal):
    """`term` is what the penalty would be with one output, and `joint_term` what it is."""

    outputs: int
    _by_columns = False

    def __init__(self, data: Dataset, backend: Backend, loss: Loss, *settings: Any, outputs: int) -> None:
        self.outputs, self.softmax = outputs, traits_of(loss).joint
        super().__init__(data, backend, loss, *settings)

    def _set_null(self) -> None:
        y = self.target.long() if self.softmax else self.target.T.contiguous()
        if self.data.targets.offset is not None and not self.softmax:  # softmax does not see a common shift
            self.offset = self.backend.tensor(self.data.targets.offset)
        kind = SoftmaxRows if self.softmax else SquareRows
        self.rows: JointRows = kind(self.loss, y, self.weights, self.placement, self.outputs, self.centred)
        self.lines = lines_of(self.matrix, self.backend.workers)
        self.every_column = torch.arange(self.matrix.width, device=self.backend.device)
        x = self.matrix.zeros(0).view(self.outputs, 0)
        self._null = self._state(self.every_column[:0], x, self.matrix.zeros(self.outputs))
        self._raw_size = self._loss_at(self._null)
        self._derivatives(self._null)

    def set_penalty(self, penalty: AnyPenalty) -> None:
        standard = penalty if isinstance(penalty, StandardPenalty) else StandardPenalty()
        by_columns, clash = self.placement.largest(
            standard.column_weight.any(), standard.boxed or standard.groups is not None
        )
        if by_columns and clash:
            raise InputError("with several outputs, ColumnL1 can be added to L1 and L2, but to nothing else")
        if by_columns != self._by_columns:  # the screen's bounds are in another norm
            self.__dict__.pop("_screen", None)
        self._by_columns = bool(by_columns)
        super().set_penalty(penalty)
        self.joint_term = JointTerm(self.term, None, self.outputs)
        if by_columns:
            each = self._term_of(StandardPenalty(standard.l1, standard.l2))
            norms = self._term_of(StandardPenalty(standard.column_weight))
            assert isinstance(norms, Elastic)
            self.joint_term = JointTerm(each, norms.l1, self.outputs)
        #: Whether most columns may be expected to stay at 0, and can be told by their gradient's norm.
        self.screens = isinstance(self.term, Elastic) and self.placement.anywhere(self.term.sparsifies)
        if isinstance(self.term, Elastic) and self.screens:
            self._free = nonzero((self.term.l1 == 0).expand(self.matrix.width))

    def scores(self, state: State) -> Tensor:
        return self.rows.scores(state.product, state.intercept)  # type: ignore[arg-type]

    def product_on(self, columns: Tensor, x: Tensor) -> Tensor:
        """A x + offset over all ranks, on this rank's rows."""
        product = self.placement.complete_lines(self.lines.take(to_numpy(columns)).products(x))
        return product if self.offset is None else product.add_(self.offset)

    def product(self, x: Tensor) -> Tensor:
        """For an x on every column."""
        return self.product_on(*self.kept(self.every_column, x))

    def kept(self, columns: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Without the columns that are 0, where those are many."""
        if not self.screens:
            return columns, x
        used = nonzero(x.any(0))
        return columns[used], x.index_select(1, used)

    def _state(self, columns: Tensor, x: Tensor, intercept: Tensor) -> JointState:
        return JointState(x, self.product_on(columns, x), intercept, columns=columns)

    def moved(self, state: State, support: Tensor, values: Tensor, intercept: Any) -> JointState:
        assert isinstance(state, JointState)
        state = replace(state, columns=support, x=values, intercept=intercept)
        columns, x = self._allowed(state)
        return replace(state, columns=columns, x=x, product=self.product_on(columns, x))

    def projected(self, state: State) -> JointState:
        assert isinstance(state, JointState)
        columns, x = self._allowed(state)
        if not self.placement.anywhere(not (columns.equal(state.columns) and x.equal(state.x))):
            return replace(state)
        return replace(state, columns=columns, x=x, product=self.product_on(columns, x))

    def _allowed(self, state: JointState) -> tuple[Tensor, Tensor]:
        """The nearest columns and x that the penalty allows."""
        columns, x = state.columns, state.x
        if not isinstance(self.term, Elastic) or self.term.boxed:
            forced = self.term.project(self.matrix.zeros(self.matrix.width)) != 0
            columns = nonzero(forced.index_fill_(0, columns, True))
            x = self.joint_term.on(columns).project(state.on(columns).reshape(-1)).view(len(x), len(columns))
        return self.kept(columns, self.joint_term.levelled(columns, x) if self.softmax else x)

    def start(self, x0: Array | None = None, intercept: Any = None) -> JointState:
        plain = self.projected(self._null)
        if x0 is None:
            return plain
        tensor, used = (
            self.backend.tensor,
            np.asarray(x0.any(0))[self.data.positions] & to_numpy(self.diagonal > 0),
        )
        columns = np.flatnonzero(used)
        x, b = x0[:, self.data.place(columns)].astype(np.float64), plain.intercept
        if self.centred and intercept is not None:
            b = tensor(to_numpy(intercept).astype(np.float64) + self._shifted_on(columns, x))
        x = x if self._column_scale is None else x * self._column_scale[columns]
        state = self.moved(plain, tensor(columns), tensor(x), b)
        return plain if self.softmax and self._far_worse(state, plain) else state

    def _shifted_on(self, columns: Array, x: Array) -> Array:
        shifted = np.zeros(self.outputs) if self._shift is None else x @ self._shift[columns]
        return np.array(self.placement.sum_over_columns(*shifted)) if self.centred else shifted

    def coefficients(self, state: State) -> Coefficients:
        assert isinstance(state, JointState)
        columns, x = to_numpy(state.columns), to_numpy(state.x)
        if not (used := x.any(0)).all():
            columns, x = columns[used], x[:, used]
        if self._column_scale is not None:
            x = x / self._column_scale[columns]
        intercept = to_numpy(state.intercept) - self._shifted_on(columns, x)
        return Coefficients(self.data.number(columns), self.data.place(columns), x, intercept)

    def _loss_at(self, state: State) -> float:
        return self.placement.sum_over_rows(self.rows.value(self.scores(state)))[0]

    def penalty_at(self, state: JointState) -> Tensor:
        """On this rank's columns."""
        term = self.term.take(state.columns) if self.smooth_term else None
        if isinstance(term, Elastic):  # all K·d coefficients are in, so spare the temporaries
            return _weighted_squares(state.x, term.l2) / 2
        return self.joint_term.on(state.columns).value(state.x.reshape(-1))

    def own_value(self, state: State) -> tuple[float, Tensor]:
        assert isinstance(state, JointState)
        return self.rows.value(self.scores(state)), self.penalty_at(state)

    def _derivatives(self, state: State) -> Tensor:
        assert isinstance(state, JointState)
        state.intercept, derivatives = self.rows.derivatives(state.product, state.intercept)
        return derivatives

    def _gradient_on(self, columns: Tensor, u: Tensor) -> Tensor:
        return self.placement.complete_columns(self.lines.take(to_numpy(columns)).gradients(u))

    def _ranked(self, derivatives: Tensor, holds: Tensor, above: float) -> tuple[Tensor, Tensor]:
        """The columns whose gradient's norm may be `above` this multiple of what `holds` them at 0.

        They come largest first, with bounds on those multiples. Where ranks split the rows, they add up
        their own norms, which takes one number for each column.
        """
        parts = self.placement.ranks if self.placement.replicates_columns else 1
        euclid = self.joint_term.across is not None
        sizes = self._screen.sizes(self.lines, derivatives, euclid, holds * (above / parts))
        sizes = self.placement.complete_columns(sizes.clone()) if parts > 1 else sizes
        doubtful = nonzero(sizes > holds * above)
        doubtful = doubtful[(pick(holds, doubtful) > 0).expand(len(doubtful))]
        ratios, order = (sizes[doubtful] / pick(holds, doubtful)).sort(descending=True, stable=True)
        return doubtful[order], ratios

    def _active(self, state: JointState, derivatives: Tensor) -> tuple[Tensor, Tensor, float]:
        """The support and the worst violators, their gradient, and a bound on the others' ratios."""
        u = derivatives * self.weights
        if not self.screens:
            return self.every_column, self._gradient_on(self.every_column, u), 0.0
        assert isinstance(self.term, Elastic)
        columns = torch.cat([state.columns, self._free]).unique() if len(self._free) else state.columns
        ranked, ratios = self._ranked(derivatives, self.term.l1, 1.0)
        outside, room = ~torch.isin(ranked, columns), max(_FIRST_SIZE, len(state.columns))
        ranked, ratios = ranked[outside], ratios[outside]
        found, size = [(columns, self._gradient_on(columns, u))], room
        while len(ranked) and 2 * room > size:
            some, ranked, ratios = ranked[:size].sort().values, ranked[size:], ratios[size:]
            g = self._gradient_on(some, u)
            flat = g.reshape(-1)
            steps = self.joint_term.on(some).step(torch.zeros_like(flat), flat, flat.new_ones(()))
            moves = nonzero(self.placement.complete_columns(steps.view_as(g).any(0).double(), "max"))
            found.append((some[moves], g[:, moves]))
            room -= len(moves)
        columns, order = torch.cat([some for some, _ in found]).sort()
        return columns, torch.cat([g for _, g in found], 1)[:, order], largest(ratios[:1])

    def certify(self, state: State) -> Certificate:
        assert isinstance(state, JointState)
        u = self._derivatives(state)
        active, gradient, rest = self._active(state, u)
        z, term = self.scores(state), self.joint_term.on(active)
        lines, value = state.on(active), self.rows.value(z)
        x, g = lines.reshape(-1), gradient.reshape(-1)
        if not self.has_gap:
            objective, nonzeros = self.placement.sum_over_both((value, term.value(x)), (0, x.count_nonzero()))
            step = self._largest_step(term, x, g, self.diagonal[active].repeat(self.outputs))
            error = relative_gap(step, self._first_step, 100 * EPSILON * math.sqrt(self._raw_size))
            return Certificate(objective, None, int(nonzeros), error, active, gradient)
        if self.smooth_term:  # all K·d coefficients are in, so spare the temporaries
            assert isinstance(self.term, Elastic)
            l2 = self.term.l2
            slopes = (torch.addcmul(one, line, l2)[None] for one, line in zip(gradient, lines, strict=True))
            scales, apart = [1.0], sum(map(_weighted_squares, slopes, [1 / l2] * self.outputs))
            by_columns = [_weighted_squares(lines, l2) / 2, apart / 2]
        else:
            negated = (-min(scale, INSIDE / rest if rest else 1.0) for scale in term.dual_scales(-g))
            scales = sorted({-scale for scale in self.placement.largest(*negated)})
            by_columns = [term.value(x), *(term.fenchel_gap(x, -scale * g) for scale in scales)]
        by_rows = value, *(self.rows.gap(z, u, scale) for scale in scales)
        return self._certificate(x.count_nonzero(), by_rows, by_columns, active, gradient)

    def _on_active(self, state: State, active: Tensor | None) -> tuple[Term, Tensor, Tensor]:
        assert isinstance(state, JointState)
        assert active is not None
        v = self.diagonal[active].repeat(self.outputs)
        return self.joint_term.on(active), state.on(active).reshape(-1), v

    @lazy
    def _first_step(self) -> float:
        state = self.start()
        active, g, _ = self._active(state, self._derivatives(state))
        term, x, v = self._on_active(state, active)
        return self._largest_step(term, x, g.reshape(-1), v)

    def entry_strength(self, state: State) -> float:
        assert isinstance(state, JointState)
        derivatives = self._derivatives(state)
        u = derivatives * self.weights

        def strength(columns: Tensor) -> float:
            term = self.joint_term.on(columns)
            assert isinstance(term, Elastic | GroupNorms)
            x = state.x.new_zeros(self.outputs, len(columns))
            x[:, torch.isin(columns, state.columns)] = state.x[:, torch.isin(state.columns, columns)]
            ratios = term.entry_ratios(x.view(-1), self._gradient_on(columns, u).reshape(-1))
            return self.placement.largest(largest(ratios))[0]

        if not self.screens:
            return strength(self.every_column)
        assert isinstance(self.term, Elastic)
        holds, across = self.term.l1, self.joint_term.across
        if across is not None:  # `entry_ratios` leaves the L1 weight out
            holds = torch.where(across > 0, across, holds)
        (ranked, bounds), best = self._ranked(derivatives, holds, 0.0), 0.0
        while self.placement.largest(largest(bounds[:1]))[0] > best:
            best = max(best, strength(ranked[:_FIRST_SIZE].sort().values))
            ranked, bounds = ranked[_FIRST_SIZE:], bounds[_FIRST_SIZE:]
        return best

    def curvature_trace(self) -> float:
        return self.outputs * super().curvature_trace()


def _weighted_squares(lines: Tensor, weights: Tensor) -> Tensor:
    if weights.ndim:
        return torch.stack([(line * weights) @ line for line in lines]).sum()
    return lines.reshape(-1) @ lines.reshape(-1) * weights
