"""The problem as the methods see it, in either orientation:

    minimise  Σ_j weights_j·loss((A x)_j + offset_j + intercept, target_j) + linear·x + term(x)

In the primal the coordinates x are the model's coefficients. In the dual they are the examples.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..kernels.backend import Backend
from ..kernels.contract import centred
from ..kernels.rows import Stored
from ..placement.dataset import Dataset
from ..util.arrays import Array, to_numpy
from ..util.lazy import lazy
from .loss_sum import LossSum, Predictions
from .losses import Loss, bound_of, traits_of
from .penalties import AnyPenalty
from .terms import Elastic, Term, largest, nonzero

EPSILON = 2.0**-52
#: The rounding error of a column's gradient, as a share of its norm times that of the residual's terms.
GRADIENT_NOISE = 16 * EPSILON
#: An L2 weight below this share of the columns' squares fixes fewer than four digits of x through the gap.
NEGLIGIBLE_RIDGE = 1e-8


@dataclass(frozen=True)
class Candidate:
    """A model that a run in the dual has met. That of the present α may be far worse."""

    #: The coefficients of this rank's rows, and the predictions for its examples.
    x: Tensor
    intercept: float
    z: Tensor
    #: Reduced. The objective is for the rows' `weights`, which follow the penalty.
    objective: float
    nonzeros: int
    weights: Tensor


@dataclass(kw_only=True)
class Counters:
    """How far a run has come."""

    steps: int = 0
    rounds: int = 0
    #: Passes over the whole matrix that the coordinate steps add up to.
    epochs: float = 0.0
    #: The factor by which the guard has raised β.
    beta_raised: float = 1.0


@dataclass
class State(Counters):
    """Everything that changes as one rank solves."""

    x: Tensor
    #: A x + offset on this rank's rows. Between steps it is exact: recomputed from x, not updated.
    product: Tensor
    intercept: float = 0.0
    #: The least share of its curvature bound that a row gets in a Newton model.
    newton_floor: float = 1e-3
    #: In the dual, the best model so far. It is the one that is certified and returned.
    best: Candidate | None = None


@dataclass(frozen=True)
class Accuracy:
    """How good a point is. The numbers are reduced, so all ranks see the same."""

    objective: float
    gap: float | None
    nonzeros: int
    #: What `tol` is compared with: the relative gap, or else the relative step. 0 at rounding level.
    error: float


@dataclass(frozen=True)
class Certificate(Accuracy):
    #: This rank's coordinates that are nonzero or would move (None for all), and their gradient.
    active: Tensor | None
    gradient: Tensor


@dataclass(frozen=True)
class Coefficients:
    """One rank's part of the model, in the user's units."""

    #: Column numbers, and their places among the columns that the caller passed.
    ids: Array
    positions: Array
    #: With several outputs, a line and an intercept for each.
    values: Array
    intercept: Any

    def dense(self, length: int) -> Array:
        """x for the columns that the caller passed, with 0 for those of other ranks."""
        x = np.zeros((*self.values.shape[:-1], length))
        x[..., self.positions] = self.values
        return x


class Problem(ABC):
    orientation: str
    term: Term
    linear: Tensor | None = None
    offset: Tensor | None = None
    #: How many predictions a row has, if it has several.
    outputs: int | None = None
    #: Whether `State.intercept` is added to every row, and is free.
    centred: bool = False
    #: Whether the term has no kink and no bound, on any rank.
    smooth_term: bool = False
    #: Whether its certificates have a duality gap.
    has_gap = True
    #: The rounding level of the gap, for problems whose optimum is 0.
    rounding_floor: float

    def __init__(self, data: Dataset, columns: Stored, backend: Backend, loss: Loss, target: Tensor) -> None:
        self.data, self.backend, self.placement = data, backend, data.placement.to(backend.device)
        with self.placement.together():  # the device may be too small
            self.matrix = backend.matrix(columns)
        self.loss, self.target = loss, target
        self.quadratic, self.bounded = traits_of(loss).quadratic, bound_of(loss) < math.inf
        #: The loss's curvature bound; or, without one, a typical second derivative.
        self.curvature = bound_of(loss) if self.bounded else 1.0

    def _set_weights(self, weights: Tensor) -> None:
        #: A 0-d tensor if all are equal.
        self.weights = weights
        counted = self.placement.counted(weights)
        self.losses = LossSum(self.loss, self.target, weights, counted, self.matrix.height, self.backend)
        for name in ("counted", "squares", "diagonal"):
            self.__dict__.pop(name, None)

    @abstractmethod
    def set_penalty(self, penalty: AnyPenalty) -> None:
        """Take the penalty on the columns that the caller passed."""

    @abstractmethod
    def start(self, x0: Array | None = None, intercept: Any = None) -> State:
        """The state for these coefficients, given for the columns that the caller passed."""

    @abstractmethod
    def certify(self, state: State) -> Certificate:
        """Measure the state. This also fits its intercept, or in the dual updates its best model."""

    @abstractmethod
    def coefficients(self, state: State) -> Coefficients: ...

    @abstractmethod
    def curvature_trace(self) -> float:
        """The trace of the loss's curvature bound, with each column measured against its L2 weight."""

    def entry_strength(self, state: State) -> float:
        """The least multiple of the penalty's L1 and group parts that holds their coefficients at 0."""
        raise InputError("λmax is the strength of an L1 penalty, and the hinge loss takes none")

    def ridge_is_negligible(self) -> bool:
        """Collective. If so, an x that fits the data has a gap at rounding level, however long it is."""
        assert isinstance(self.term, Elastic)
        sizes = self.placement.largest(largest(self.term.l2), largest(self.diagonal))
        return sizes[0] <= NEGLIGIBLE_RIDGE * sizes[1]

    def is_stationary(self, state: State, certificate: Certificate) -> bool:
        """Collective. Whether the conditions for an optimum hold as closely as float64 can tell."""
        return False

    def prepare_step(self, state: State, certificate: Certificate) -> None:  # noqa: B027
        """Called before each step, for a problem that changes between steps."""

    @lazy
    def counted(self) -> Tensor:
        """Each row's weight, but 0 on those that another rank counts."""
        return self.placement.counted(self.weights).expand(self.matrix.height).contiguous()

    @lazy
    def total_weight(self) -> float:
        """Σ weights if the columns are centred, and else infinity, which centres nothing."""
        return self.placement.sum_over_rows(self.losses.total_weight())[0] if self.centred else math.inf

    @lazy
    def squares(self) -> Tensor:
        return self.placement.complete_columns(self.matrix.squares(self.weights))

    @lazy
    def diagonal(self) -> Tensor:
        """M_ii, of the centred columns if there is an intercept."""
        diagonal = self.squares
        if self.centred:
            mass = self.placement.complete_columns(self.matrix.mass(self.weights))
            diagonal = centred(diagonal, mass, self.total_weight)
        return diagonal if self.curvature == 1 else diagonal * self.curvature

    def diagonal_at(self, curvatures: Tensor) -> Tensor:
        """Of the Hessian whose rows have these weighted second derivatives."""
        squares = self.placement.complete_columns(self.matrix.squares(curvatures))
        if not self.centred:
            return squares
        total = self.placement.sum_over_rows(self.placement.counted(curvatures).sum())[0]
        return centred(squares, self.placement.complete_columns(self.matrix.mass(curvatures)), total)

    def product(self, x: Tensor) -> Tensor:
        """A x + offset over all ranks, on this rank's rows."""
        support = nonzero(x)
        if 2 * len(support) > len(x):
            product = self.placement.product(self.matrix, x)
        else:
            product = self.placement.product(self.matrix.take(to_numpy(support)), x[support])
        return product if self.offset is None else product.add_(self.offset)

    def state_at(self, x: Tensor, intercept: float = 0.0) -> State:
        x = self.term.project(x)
        return State(x, self.product(x), intercept)

    def moved(self, state: State, support: Tensor, values: Tensor, intercept: Any) -> State:
        """The same run at the allowed point that is nearest to these nonzeros."""
        x = self.term.project(torch.zeros_like(state.x).index_copy_(0, support, values))
        return replace(state, x=x, product=self.product(x), intercept=intercept)

    def projected(self, state: State) -> State:
        """The nearest state that the present penalty allows."""
        if not self.placement.anywhere(self.term.project(state.x) is not state.x):
            return state
        moved = self.state_at(state.x)
        return replace(state, x=moved.x, product=moved.product)

    def predictions(self, state: State) -> Predictions:
        return Predictions(state.product, state.intercept if self.centred else 0.0)

    def own_value(self, state: State) -> tuple[float, Tensor]:
        """This rank's sums over rows and over columns, in the objective that the methods minimise."""
        value = self.term.value(state.x)
        rows = self.losses.value(self.predictions(state))
        return rows, value if self.linear is None else value + self.linear @ state.x


def relative_gap(gap: float, objective: float, floor: float) -> float:
    return 0.0 if gap <= floor else gap / abs(objective) if objective else math.inf


def rounding_floor(null_loss: float, raw_size: float) -> float:
    """Of the gap, from the loss of the best model without columns, and the size of the loss's terms."""
    return EPSILON * null_loss + (100 * EPSILON) ** 2 * raw_size


def far_worse(objective: float, usual: float) -> bool:
    """Such a start is given up: Newton's steps come down an exponential slowly, if it is even finite."""
    return not objective <= usual + 10 * abs(usual)


def balanced(u: Tensor, total: float, size: float) -> Tensor:
    """Shrink the heavier sign of u so that it sums to 0, given its weighted sum and that of |u|.

    A loss's conjugate is finite on an interval that holds 0, so u stays feasible.
    """
    if not total:
        return u
    return torch.where(u * total > 0, u * max(0.0, (size - abs(total)) / (size + abs(total))), u)
