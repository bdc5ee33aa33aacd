"""The primal problem: coordinates are columns, and the duality gap comes from the residual."""

import math
import weakref
from collections.abc import Sequence
from typing import SupportsFloat

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..kernels.backend import Backend
from ..kernels.columns import Columns
from ..placement.dataset import Dataset
from ..util.arrays import Array, to_numpy
from ..util.lazy import lazy
from .base import (
    EPSILON,
    GRADIENT_NOISE,
    Certificate,
    Coefficients,
    Problem,
    State,
    balanced,
    far_worse,
    relative_gap,
    rounding_floor,
)
from .conditioning import NEARLY_CONSTANT, condition
from .group_term import GroupNorms, group_sums
from .losses import Loss, traits_of
from .penalties import AnyPenalty, CustomTerm, StandardPenalty
from .screen import Screen
from .terms import Elastic, Term, largest, nonzero


def _guarded(
    step: float, total: float, reach: float, last: float, bracket: float
) -> tuple[float, float, float]:
    """On an exponential, Newton's step may be far too long, or no shorter than the last, or overflow.

    Then go by a reach that doubles, or halve the bracket. Returns the step, the reach and Newton's length.
    """
    if abs(step) <= min(reach, last / 2) or math.isnan(total):
        return step, reach, abs(step)
    if abs(step) < 1e-3:  # as small steps do at rounding level, or beside a kink in the derivative
        return step, reach, last
    return (
        math.copysign(reach if bracket == math.inf else bracket / 2, total),
        2 * reach,
        min(last, abs(step)),
    )


class Primal(Problem):
    orientation = "primal"
    _last: tuple[weakref.ref[Tensor], float, Tensor] | None = None

    def __init__(
        self,
        data: Dataset,
        backend: Backend,
        loss: Loss,
        penalty: AnyPenalty,
        intercept: bool,
        standardize: bool,
    ) -> None:
        conditioning = condition(data, backend, intercept, standardize, NEARLY_CONSTANT)
        # An elastic penalty absorbs the standardisation in its weights. Any other needs scaled columns.
        absorbs = isinstance(penalty, StandardPenalty) and penalty.groups is None
        self._penalty_scale = conditioning.scale if absorbs else None
        self._column_scale = None if absorbs else conditioning.scale
        self._shift = conditioning.shift
        columns = conditioning.stored if absorbs else conditioning.divided()
        # Labels stay one byte long where the rows may be many, and only `LossSum` reads them.
        target = backend.tensor(data.targets.y)
        super().__init__(
            data, columns, backend, loss, target if data.placement.split == "rows" else target.double()
        )
        self.centred = intercept
        self._set_weights(backend.weights(data.targets.weights))
        self.set_penalty(penalty)
        # Screening saves nothing where a column is spread over all rows' storage, or over ranks.
        self._screens = isinstance(columns, Columns) and not self.placement.replicates_columns
        self._set_null()
        self.rounding_floor = rounding_floor(self._loss_at(self._null), self._raw_size)
        if self.outputs is None:  # only its intercept is needed again, and the rows may be many
            self._null.product = self.matrix.zeros(0)

    def _set_null(self) -> None:
        """Fit the model without columns, which gives the scale of everything."""
        self._null = State(self.matrix.zeros(self.matrix.width), self.matrix.zeros(self.matrix.height))
        if self.data.targets.offset is not None:
            self.offset = self.backend.tensor(self.data.targets.offset)
            self._null.product += self.offset
        self._raw_size = self._loss_at(self._null)
        self._derivatives(self._null)
        if not self.bounded:
            self._measure_curvature()

    def _measure_curvature(self) -> None:
        """Without a bound, sizes are taken from the best constant model: at z = 0 they may overflow."""
        flat = State(self._null.x, torch.zeros_like(self._null.product))
        if self.offset is None or self.centred:
            flat = self._null
        moments = self.losses.moments(self.predictions(flat), self.backend.empty(self.matrix.height))
        curvature, weight = self.placement.sum_over_rows(moments[2], self.losses.total_weight())
        self.curvature = curvature / weight if 0 < curvature < math.inf else 1.0
        self._raw_size = self._loss_at(flat) + self.curvature * weight

    def _loss_at(self, state: State) -> float:
        return abs(self.placement.sum_over_rows(self.losses.value(self.predictions(state)))[0])

    def set_penalty(self, penalty: AnyPenalty) -> None:
        self.term = self._term_of(penalty)
        smooth = isinstance(self.term, Elastic) and self.term.smooth
        gapless, kinked = self.placement.largest(not self.term.has_gap(), not smooth)
        self.has_gap, self.smooth_term = traits_of(self.loss).has_conjugate and not gapless, not kinked
        self.__dict__.pop("_first_step", None)

    def _term_of(self, penalty: AnyPenalty) -> Term:
        tensor = self.backend.tensor
        if not isinstance(penalty, StandardPenalty):
            return CustomTerm(penalty.select(tensor(self.data.place(np.arange(self.matrix.width)))))
        own = penalty.select(self.data.positions)
        l1, l2 = own.l1 + own.column_weight if own.column_weight.any() else own.l1, own.l2
        if self._penalty_scale is not None:
            l1, l2 = (w * self._penalty_scale**k if w.any() else w for k, w in ((1, l1), (2, l2)))
        if own.groups is None:
            return Elastic(tensor(l1), tensor(l2), tensor(own.lower), tensor(own.upper), own.boxed)
        groups = np.unique(own.groups, return_inverse=True)[1]
        return GroupNorms(tensor(groups), tensor(own.group_weight), tensor(l1), tensor(l2))

    def start(self, x0: Array | None = None, intercept: float | None = None) -> State:
        if x0 is None:
            return self.state_at(self.matrix.zeros(self.matrix.width), self._null.intercept)
        x = x0[self.data.positions].astype(np.float64)
        offset = self._null.intercept if intercept is None else intercept + self._shifted_by(x)
        scaled = self.backend.tensor(x if self._column_scale is None else x * self._column_scale)
        state = self.state_at(torch.where(self.diagonal > 0, scaled, 0.0), offset if self.centred else 0.0)
        return state if self.bounded or not self._far_worse(state, plain := self.start()) else plain

    def _far_worse(self, state: State, plain: State) -> bool:
        self._derivatives(state)  # which fits the intercept
        return far_worse(*self.placement.sum_over_both(self.own_value(state), self.own_value(plain)))

    def _shifted_by(self, x: Array) -> float:
        shifted = 0.0 if self._shift is None else self._shift @ x
        return self.placement.sum_over_columns(shifted)[0] if self.centred else 0.0

    def coefficients(self, state: State) -> Coefficients:
        x = to_numpy(state.x)
        if self._column_scale is not None:
            x = x / self._column_scale
        support = np.flatnonzero(x != 0)
        ids, positions = self.data.number(support), self.data.place(support)
        return Coefficients(ids, positions, x[support], state.intercept - self._shifted_by(x))

    def entry_strength(self, state: State) -> float:
        self._derivatives(state)  # which fits the intercept
        derivatives = self.losses.derivatives(self.predictions(state))
        assert isinstance(self.term, Elastic | GroupNorms)
        ratios = self.term.entry_ratios(state.x, self._gradient(derivatives))
        return self.placement.largest(largest(ratios))[0]

    def curvature_trace(self) -> float:
        assert isinstance(self.term, Elastic | GroupNorms)
        ratios = torch.where(self.term.l2 > 0, self.diagonal / self.term.l2, 0.0)
        return self.placement.sum_over_columns(ratios.sum())[0]

    def _gradient(self, derivatives: Tensor) -> Tensor:
        if self.weights.ndim:
            return self.placement.gradient(self.matrix, self.weights * derivatives)
        return self.placement.complete_columns(self.matrix.gradient(derivatives).mul_(self.weights))

    def _derivatives(self, state: State) -> Tensor:
        """The loss's derivative in each row. With an intercept, fit that first, so that they sum to 0."""
        if not self.centred:
            return self.losses.derivatives(self.predictions(state))
        low, high, least = -math.inf, math.inf, 1e-2 * self.curvature * self.total_weight
        derivatives = self.backend.empty(self.matrix.height)
        reach, last = 1.0, math.inf
        for remaining in range(100, -1, -1):
            moments = self.losses.moments(self.predictions(state), derivatives)
            total, size, curvature = self.placement.sum_over_rows(*moments)
            if self.quadratic:
                state.intercept -= total / curvature
                return derivatives.sub_(total / curvature)
            # Newton's method, inside the bracket found so far.
            low, high = (low, state.intercept) if total > 0 else (state.intercept, high)
            step = total / max(curvature, least)
            if not self.bounded:
                step, reach, last = _guarded(step, total, reach, last, high - low)
            new = state.intercept - step
            # A classifier's margins are near 1, so their rounding may outweigh a sum of small derivatives.
            noise = 1e-14 * size + 1e-15 * curvature * self.losses.loss.classifies
            if not remaining or abs(total) <= noise < math.inf or not abs(new - state.intercept) > 0:
                break
            state.intercept, least = new if low < new < high else (low + high) / 2, least / 4
        return self.losses.rework(derivatives, lambda some: balanced(some, total, size))

    def _known_derivatives(self, state: State) -> Tensor:
        """A new penalty leaves them as they are. They are kept where the screen keeps them anyway."""
        if self._last is not None and self._last[0]() is state.product and self._last[1] == state.intercept:
            return self._last[2]
        derivatives = self._derivatives(state)
        self._last = (weakref.ref(state.product), state.intercept, derivatives) if self._screens else None
        return derivatives

    def certify(self, state: State) -> Certificate:
        derivatives = self._known_derivatives(state)
        z, x, term = self.predictions(state), state.x, self.term
        # Every column that is not active adds nothing to the objective or the gap.
        active, g = self._active_gradient(derivatives, x)
        if active is not None:
            x, term = x.index_select(0, active), term.take(active)
        if not self.has_gap:
            totals = (self.losses.value(z), term.value(x)), (0, x.count_nonzero())
            objective, nonzeros = self.placement.sum_over_both(*totals)
            usual, diagonal = self._first_step, self.diagonal
            if not self.bounded:  # the step at x = 0 may be of any size, and so says nothing
                curvatures = self.losses.curvatures(z, 1e-12 * self.curvature, self.weights)
                usual, diagonal = math.sqrt(abs(objective)), self.diagonal_at(curvatures)
            step = self._largest_step(term, x, g, diagonal if active is None else diagonal[active])
            error = relative_gap(step, usual, 100 * EPSILON * math.sqrt(self._raw_size))
            return Certificate(objective, None, int(nonzeros), error, active, g)
        negated = (-scale for scale in term.dual_scales(-g))
        scales = sorted(
            {-s for s in self.placement.largest_over_columns(*negated, reproducible=term.reproducible)}
        )
        by_rows = self.losses.value_and_gaps(z, derivatives, scales)
        by_columns = term.value(x), *(term.fenchel_gap(x, -scale * g) for scale in scales)
        return self._certificate(x.count_nonzero(), by_rows, by_columns, active, g)

    def _certificate(
        self,
        support: SupportsFloat,
        by_rows: Sequence[SupportsFloat],
        by_columns: Sequence[SupportsFloat],
        active: Tensor | None,
        g: Tensor,
    ) -> Certificate:
        """From this rank's parts of the objective, and then of the gap at each dual point."""
        nonzeros, objective, *gaps_found = self.placement.sum_over_both(
            (0, support), *zip(by_rows, by_columns, strict=True)
        )
        if traits_of(self.loss).built_in and self.term.nonnegative:
            gaps_found.append(objective)
        if min(gaps_found) < -1e-8 * abs(objective) - self.rounding_floor and not self._trusted:
            raise InputError("the duality gap is negative: check the conjugate of your loss or penalty")
        gap = max(min(gaps_found), 0.0) + 8 * EPSILON * abs(objective)
        return Certificate(
            objective, gap, int(nonzeros), relative_gap(gap, objective, self.rounding_floor), active, g
        )

    def _active_gradient(self, derivatives: Tensor, x: Tensor) -> tuple[Tensor | None, Tensor]:
        if self._screens and isinstance(self.term, Elastic) and self.term.sparsifies:
            return self._screen.gradient(derivatives, x, self.term.l1)
        g = self._gradient(derivatives)
        active = self.term.active(x, g)
        return active, g if active is None else g[active]

    @lazy
    def _screen(self) -> Screen:
        return Screen(self.matrix, self.weights, self.squares, self.backend)

    @property
    def _trusted(self) -> bool:
        return traits_of(self.loss).built_in and not isinstance(self.term, CustomTerm)

    def is_stationary(self, state: State, certificate: Certificate) -> bool:
        term, x, v = self._on_active(state, certificate.active)
        size = math.sqrt(self._raw_size) + self.placement.largest(largest(v.sqrt() * x.abs()))[0]
        return self._largest_step(term, x, certificate.gradient.reshape(-1), v) <= GRADIENT_NOISE * size

    def _on_active(self, state: State, active: Tensor | None) -> tuple[Term, Tensor, Tensor]:
        """The term, x and M_ii."""
        if active is None:
            return self.term, state.x, self.diagonal
        return self.term.take(active), state.x[active], self.diagonal[active]

    def _largest_step(self, term: Term, x: Tensor, g: Tensor, v: Tensor) -> float:
        """The largest √v·|step|, where v is M_ii and β = 1."""
        if term.groups is not None:
            v = group_sums(v, term.groups)
        return self.placement.largest(largest(v.sqrt() * (term.step(x, g, v) - x).abs()))[0]

    @lazy
    def _first_step(self) -> float:
        state = self.start()
        g = self._gradient(self._derivatives(state))
        lost = nonzero((self.diagonal < 1e-280) & (g != 0))
        with self.placement.together():
            if len(lost):
                column = self.data.number(to_numpy(lost))[0]
                raise InputError(f"column {column} is too small to square in float64: rescale it")
        return self._largest_step(self.term, state.x, g, self.diagonal)
