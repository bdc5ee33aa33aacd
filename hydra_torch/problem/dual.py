"""The dual of a loss with an L2 penalty: coordinates are examples, and rows are features.

With α signed, it minimises Σ_i (Aᵀα)_i² / (2·l2_i) + Σ_j w_j·conjugate(-α_j / w_j), and x = Aᵀα / l2.

An intercept b adds the constraint Σα = 0. A proximal-point loop on b replaces that with the term
b·Σα + ρ·(Σα)²/2, which is one more row of the matrix, and moves b by ρ·Σα now and then.

Only the dual value improves steadily. So the state keeps the best model, and the gap lies between the two.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..kernels.backend import Backend
from ..placement.columns import by_columns
from ..placement.dataset import Dataset
from ..util.arrays import Array, Number, to_numpy
from .base import EPSILON, Candidate, Certificate, Coefficients, Problem, State, balanced, relative_gap
from .conditioning import Conditioning, condition
from .losses import SQUARE, BuiltinLoss, fenchel_gaps, traits_of
from .penalties import AnyPenalty, StandardPenalty
from .terms import count_nonzero

NEEDS_RIDGE = "the hinge loss needs an L2 penalty on every column and no other: else use squared_hinge"


class Dual(Problem):
    orientation = "dual"

    def __init__(
        self,
        data: Dataset,
        backend: Backend,
        loss: BuiltinLoss,
        penalty: AnyPenalty,
        intercept: bool,
        standardize: bool,
    ) -> None:
        #: Data that came by columns. Per-column values go in and out through it.
        self._by_columns: tuple[Dataset, Conditioning] | None = None
        if not data.by_examples:
            conditioning = condition(data, backend, intercept, standardize, tolerated=0.0)
            self._by_columns = data, replace(conditioning, stored=data.stored)
            data = replace(data, stored=conditioning.divided()).transposed()
        self.example_loss, self.has_intercept = loss, intercept
        self._features, self._recentre = data.placement.row_ids, 0.0
        self.y, self.w = backend.tensor(data.targets.y).double(), backend.tensor(data.targets.weights)
        self.term, self._own_linear = loss.dual(self.y, self.w)
        self._offset = None if data.targets.offset is None else backend.tensor(data.targets.offset)
        if self._offset is not None:
            self._own_linear = self._own_linear + self._offset
        self.linear = self._own_linear
        if intercept:
            self._entry = self._intercept_entry(data, backend, penalty)
            longer = by_columns(data.placement).extended()
            data = replace(data, stored=data.columns.with_last_row(self._entry), placement=longer)
        target = torch.zeros((), dtype=torch.float64, device=backend.device)
        super().__init__(data, data.columns, backend, SQUARE, target)
        self.set_penalty(penalty)
        self.rounding_floor = (
            EPSILON**1.5
            * self.placement.sum_over_columns(self.w @ loss.value(torch.zeros_like(self.y), self.y))[0]
        )

    @staticmethod
    def _intercept_entry(data: Dataset, backend: Backend, penalty: AnyPenalty) -> float:
        """As large as a typical example, and large enough for b to move when the examples are tiny."""
        assert isinstance(penalty, StandardPenalty)
        own = backend.matrix(data.columns).squares(backend.tensor(np.ones(()))).sum()
        squares, count, weight, l2_sum, l2_count = data.placement.sum_over_columns(
            own, data.columns.width, data.targets.weights.sum(), penalty.l2.sum(), penalty.l2.size
        )
        entry = math.sqrt(squares / count + 10 * l2_sum / l2_count / weight)
        return 2.0 ** round(math.log2(entry))  # exact in float32 too

    def _by_feature(self, values: Array) -> Array:
        """Values for the columns that the caller passed, on this rank's rows."""
        if self._by_columns is None:
            return values[self._features]
        home = self._by_columns[0]
        return self.placement.look_up(
            home.number(np.arange(home.columns.width)), values[home.positions], self._features
        )

    def set_penalty(self, penalty: AnyPenalty) -> None:
        with self.placement.together():
            if not (isinstance(penalty, StandardPenalty) and penalty.is_ridge):
                raise InputError(NEEDS_RIDGE)
        assert isinstance(penalty, StandardPenalty)
        l2 = self._by_feature(penalty.l2) if penalty.l2.ndim else penalty.l2
        if self.has_intercept:
            total, count = self.placement.sum_over_columns(penalty.l2.sum(), penalty.l2.size)
            self._rho = self._entry**2 / (total / count)
            l2 = np.append(l2, total / count) if l2.ndim else l2
        self._set_weights(self.backend.weights(1 / l2))
        self._feature_weights = self.counted[: len(self._features)]
        self._inverse = (1 / self.weights).expand(self.matrix.height)[: len(self._features)]
        self._own_l2 = self._inverse * (self._feature_weights > 0)

    def start(self, x0: Array | None = None, intercept: float | None = None) -> State:
        alpha, b = self.matrix.zeros(self.matrix.width), (intercept or 0.0) * self.has_intercept
        x, z = self.matrix.zeros(len(self._features)), self._with_offset(torch.zeros_like(alpha))
        if x0 is not None and self.placement.anywhere(x0.any()):
            # What α would be if x0 were optimal.
            if self._by_columns is not None:
                home, conditioning = self._by_columns
                x0 = x0.astype(np.float64)
                b += self._shifted_by(x0[home.positions])
                x0[home.positions] *= 1.0 if conditioning.scale is None else conditioning.scale
            x.copy_(self.backend.tensor(self._by_feature(x0)))
            b *= self.has_intercept
            z = z + self.matrix.gradient(self.extended(x))
            alpha = -self.w * self.example_loss.derivative(z + b, self.y)
        state = self.state_at(alpha, b)
        self.offer(state, x, b, z + b)
        if self.has_intercept and not traits_of(self.example_loss).smooth:
            for label in (-1.0, 1.0):  # one of them is the best constant model
                self.offer(state, torch.zeros_like(x), label, self._with_offset(torch.full_like(z, label)))
        return state

    def offer(self, state: State, x: Tensor, intercept: float, z: Tensor | None = None) -> Candidate:
        """Collective. Keep this model if it is the best so far. `z` has its predictions, where known."""
        if z is None:
            z = self._with_offset(self.matrix.gradient(self.extended(x)) + intercept)
        if (old := state.best) is not None and old.weights is not self.weights:
            state.best = None
            self.offer(state, old.x, old.intercept, old.z)
        scaled = self._own_l2 * x
        objective, nonzeros = self.placement.sum_over_both(
            (scaled @ x / 2, self.w @ self.example_loss.value(z, self.y)), (count_nonzero(scaled), 0)
        )
        found = Candidate(x, intercept, z, objective, int(nonzeros), self.weights)
        if state.best is None or objective <= state.best.objective * (1 + 4 * EPSILON):
            state.best = found
        return found

    def extended(self, x: Tensor) -> Tensor:
        """A copy of the coefficients, with a 0 for the intercept's row."""
        return torch.cat([x, x.new_zeros(self.matrix.height - len(x))])

    def parted(self, v: Tensor, centre: float) -> tuple[Tensor, float]:
        """The model for a number in each row. The intercept's row counts from `centre`."""
        return v[: len(self._features)], centre + self._entry * float(v[-1]) if self.has_intercept else 0.0

    def row_penalties(self, hold: float) -> Tensor:
        """Each row's L2 weight. The intercept's holds it no more than `hold` examples would."""
        l2 = self.extended(self._inverse)
        if self.has_intercept:
            weight, count = self.placement.sum_over_columns(self.w.sum(), len(self.w))
            l2[-1] = self._entry**2 * min(hold * weight / count, 1 / self._rho)
        return l2

    def dual_gradient(self, v: Tensor, centre: float) -> Tensor:
        """What the gradient is where α stands for these rows' numbers."""
        return self.matrix.gradient(v) + (self._own_linear + centre)

    def stiffness(self) -> float:
        """Collective. An example's mean curvature, w·‖a‖², against the L2 weights."""
        total, count = self.placement.sum_over_columns(self.w @ self.diagonal, self.w.count_nonzero())
        return total / count

    def _with_offset(self, z: Tensor) -> Tensor:
        return z if self._offset is None else z + self._offset

    def _shifted_by(self, x: Array) -> float:
        shift = None if self._by_columns is None else self._by_columns[1].shift
        return self.placement.sum_over_columns(0.0 if shift is None else shift @ x)[0]

    def coefficients(self, state: State) -> Coefficients:
        if state.best is None:
            self.certify(state)
        assert state.best is not None
        x, ids, b = to_numpy(state.best.x * (self._own_l2 > 0)), self._features, state.best.intercept
        if self._by_columns is None:
            support = np.flatnonzero(x != 0)
            return Coefficients(ids[support], ids[support], x[support], b)
        home, conditioning = self._by_columns
        x = self.placement.look_up(ids, x, home.number(np.arange(home.columns.width)))
        if conditioning.scale is not None:
            x = x / conditioning.scale
        support = np.flatnonzero(x != 0)
        return Coefficients(home.number(support), home.place(support), x[support], b - self._shifted_by(x))

    def _pull(self, state: State) -> float:
        """ρ·Σα: how far the model's intercept lies from the proximal centre, `state.intercept`."""
        return self._rho * float(state.product[-1]) / self._entry if self.has_intercept else 0.0

    def certify(self, state: State) -> Certificate:
        alpha, count = state.x, len(self._features)
        started = self.placement.anywhere(alpha.any())
        v = self.weights * state.product
        z = self.placement.gradient(self.matrix, v) if started else alpha * 0
        if self.has_intercept:
            z += state.intercept
        gradient, z = z + self._own_linear, self._with_offset(z)
        derivatives = torch.where(self.w > 0, -alpha / self.w, 0.0)
        present = self.offer(state, v[:count], state.intercept + self._pull(state), z)
        best, product = state.best, state.product
        assert best is not None
        if self.has_intercept:
            inner_gap, total, size = self.placement.sum_over_columns(
                self._example_gaps(z, derivatives), alpha.sum(), alpha.abs().sum()
            )
            # Rockafellar's rule: move the centre once the subproblem's error is small beside the move.
            self._recentre = self._pull(state) if inner_gap <= self._rho * total**2 else 0.0
            # The gap needs a dual point that does sum to 0.
            derivatives = balanced(derivatives, -total, size)
            product = product - self.product(alpha + self.w * derivatives)
        apart: Number = 0.0
        if self.has_intercept or best is not present:
            apart = self._feature_weights @ (best.x * self._inverse - product[:count]).square_() / 2
        gap = self.placement.sum_over_both((apart, self._example_gaps(best.z, derivatives)))[0]
        objective, nonzeros = best.objective, best.nonzeros
        gap = min(max(gap, 0.0), objective) + 8 * EPSILON * objective
        error = relative_gap(gap, objective, self.rounding_floor)
        return Certificate(objective, gap, nonzeros, error, None, gradient)

    def prepare_step(self, state: State, certificate: Certificate) -> None:
        if self.has_intercept:
            state.intercept += self._recentre
            certificate.gradient.add_(self._recentre)
            self.linear, self._recentre = self._own_linear + state.intercept, 0.0

    def _example_gaps(self, z: Tensor, derivatives: Tensor) -> Tensor:
        return self.w @ fenchel_gaps(self.example_loss, z, self.y, derivatives)

    def curvature_trace(self) -> float:
        return self.placement.sum_over_columns(self.example_loss.curvature * self.w @ self.diagonal)[0]
