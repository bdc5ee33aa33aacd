"""The dual of a loss with an L2 penalty: coordinates are examples, and rows are features.

With α signed, it minimises Σ_i (Aᵀα)_i² / (2·l2_i) + Σ_j w_j·conjugate(-α_j / w_j), and x = Aᵀα / l2.

An intercept b adds the constraint Σα = 0. A proximal-point loop on b replaces that with the term
b·Σα + ρ·(Σα)²/2, which is one more row of the matrix, and moves b by ρ·Σα now and then.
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
from ..util.arrays import Array, to_numpy
from .base import EPSILON, Certificate, Coefficients, Problem, State, balanced, relative_gap
from .conditioning import Conditioning, condition
from .losses import SQUARE, BuiltinLoss, fenchel_gaps
from .penalties import AnyPenalty, StandardPenalty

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

    def start(self, x0: Array | None = None, intercept: float | None = None) -> State:
        alpha, b = self.matrix.zeros(self.matrix.width), intercept or 0.0
        if x0 is not None and self.placement.anywhere(x0.any()):
            # What α would be if x0 were optimal.
            if self._by_columns is not None:
                home, conditioning = self._by_columns
                x0 = x0.astype(np.float64)
                b += self._shifted_by(x0[home.positions])
                x0[home.positions] *= 1.0 if conditioning.scale is None else conditioning.scale
            x = self.matrix.zeros(self.matrix.height)
            x[: len(self._features)] = self.backend.tensor(self._by_feature(x0))
            alpha = -self.w * self.example_loss.derivative(
                self._with_offset(self.matrix.gradient(x) + b), self.y
            )
        return self.state_at(alpha, b if self.has_intercept else 0.0)

    def _with_offset(self, z: Tensor) -> Tensor:
        return z if self._offset is None else z + self._offset

    def _shifted_by(self, x: Array) -> float:
        shift = None if self._by_columns is None else self._by_columns[1].shift
        return self.placement.sum_over_columns(0.0 if shift is None else shift @ x)[0]

    def coefficients(self, state: State) -> Coefficients:
        count = len(self._features)
        x, ids = to_numpy(self._feature_weights * state.product[:count]), self._features
        b = state.intercept + self._pull(state)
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
        alpha, loss, count = state.x, self.example_loss, len(self._features)
        started = self.placement.anywhere(alpha.any())
        z = self.placement.gradient(self.matrix, self.weights * state.product) if started else alpha * 0
        if self.has_intercept:
            z += state.intercept
        gradient, z = z + self._own_linear, self._with_offset(z)
        derivatives = torch.where(self.w > 0, -alpha / self.w, 0.0)
        scaled = self._feature_weights * state.product[:count]
        objective, gap, nonzeros, total, size = self.placement.sum_over_both(
            (scaled @ state.product[:count] / 2, self.w @ loss.value(z, self.y)),
            (0, self.w @ fenchel_gaps(loss, z, self.y, derivatives)),
            (np.count_nonzero(to_numpy(scaled) != 0), 0),
            (0, alpha.sum()),
            (0, alpha.abs().sum()),
        )
        if self.has_intercept:
            inner_gap, gap = gap, self._balanced_gap(state, z, balanced(derivatives, -total, size))
            # Rockafellar's rule: move the centre once the subproblem's error is small beside the move.
            self._recentre = self._pull(state) if inner_gap <= self._rho * total**2 else 0.0
        gap = min(max(gap, 0.0), objective) + 8 * EPSILON * objective
        error = relative_gap(gap, objective, self.rounding_floor)
        return Certificate(objective, gap, int(nonzeros), error, None, gradient)

    def prepare_step(self, state: State, certificate: Certificate) -> None:
        if self.has_intercept:
            state.intercept += self._recentre
            certificate.gradient.add_(self._recentre)
            self.linear, self._recentre = self._own_linear + state.intercept, 0.0

    def _balanced_gap(self, state: State, z: Tensor, derivatives: Tensor) -> float:
        """The gap at a dual point that does sum to 0."""
        apart = self.product(state.x + self.w * derivatives)[: len(self._features)]
        examples = self.w @ fenchel_gaps(self.example_loss, z, self.y, derivatives)
        return self.placement.sum_over_both((self._feature_weights @ apart.square() / 2, examples))[0]

    def curvature_trace(self) -> float:
        return self.placement.sum_over_columns(self.example_loss.curvature * self.w @ self.diagonal)[0]
