"""What the inner solvers that need only sums over rows have in common. Their steps suit any ranks."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ....kernels.contract import Matrix, Quadratic, Separable, centred
from ....placement.choosing import FEW_SHARED
from ....placement.columns import by_columns
from ....placement.dealing import deal
from ....placement.rows import RowPlacement
from ....problem.terms import Elastic
from ....util.arrays import Array, pick, to_numpy
from ...base import Budget
from ..sizes import Size
from ..working_set import WorkingSet
from .newton import Goal, Move, Newton

#: Seconds for an entry: to lay it out by rows, to skip it in a matrix stored so, and to send it on.
_LAYING_OUT, _SKIPPING, _DEALING = 8e-9, 1.5e-9, 4e-8
#: Seconds in a product with the Hessian: for an entry and for a row.
_ENTRY, _DENSE_ENTRY, _ROW = 1.6e-9, 1e-9, 8e-9
#: How many times slower that is in torch ops.
_UNCOMPILED = 2
#: Every rank gets all columns of a working set that is dealt out, so there may be only so many.
_MOST_DEALT = 2**18
#: The most entries of a working set's copy that is kept for the next step.
_MOST_KEPT = 2**24


@dataclass(frozen=True)
class Block:
    """A working set on this rank's rows: some columns of a matrix."""

    matrix: Matrix
    columns: Array
    placement: RowPlacement


@dataclass(frozen=True)
class Hessian:
    """Of a model, on all ranks' rows."""

    #: This rank's part of the product, before centring.
    own_times: Callable[[Tensor], Tensor]
    diagonal: Tensor
    #: With an intercept: each column's weighted mean, and the sum of the weights.
    mean: Tensor | None
    total: float

    @classmethod
    def of(cls, block: Block, matrix: Matrix, model: Quadratic, laid_out: bool = True) -> "Hessian":
        """Collective. `matrix` has the block's columns. A few products do not repay having it `laid_out`."""
        weights = model.weights
        diagonal, mean, total = model.diagonal, None, math.inf
        if model.total < math.inf:
            sums = [
                matrix.squares(weights),
                matrix.mass(weights),
                weights.expand(matrix.height).sum().view(1),
            ]
            squares, mass, summed = block.placement.add_up(torch.cat(sums)).split(
                [len(part) for part in sums]
            )
            total = max(float(summed), 1e-300)
            diagonal, mean = centred(squares, mass, total), mass / total
        elif diagonal is None:
            diagonal = block.placement.add_up(matrix.squares(weights))
        if not laid_out:
            return cls(Matrix.hessian(matrix, weights), diagonal, mean, total)
        # float32 holds the entries unless a column is tiny or huge, or its mean would take all its digits.
        usual = (diagonal == 0) | ((diagonal > 1e-30) & (diagonal < 1e30))
        if mean is not None:
            usual &= mean.square() * total <= 1e3 * diagonal
        return cls(matrix.hessian(weights, rough=bool(usual.all())), diagonal, mean, total)

    def times(self, h: Tensor, leads: bool) -> Tensor:
        """This rank's part of the product. The leader's has the centring."""
        product = self.own_times(h)
        if leads and self.mean is not None:
            product -= self.mean * (self.total * (self.mean @ h))
        return product

    def shift(self, h: Tensor) -> Tensor:
        """The change of the intercept that goes with a step."""
        return h.new_zeros(()) if self.mean is None else -(self.mean @ h)


@dataclass
class Progress:
    """A point of a model, with its gradient, its value, and the change of the intercept."""

    x: Tensor
    g: Tensor
    value: float = 0.0
    shift: float = 0.0

    def violation(self, term: Separable, v: Tensor) -> float:
        """The weighted squared step that all coordinates would take at once."""
        return float((term.step(self.x, self.g, v) - self.x).square_() @ v)

    def advance(
        self, term: Separable, target: Tensor, product: Tensor, slope: float, bend: float, drift: float
    ) -> float:
        """Go towards the target, and return the share of the way. The other arguments are for all of it."""
        if not slope < 0:
            return 0.0
        # The penalty is convex, so slope·t + bend·t²/2 bounds the change.
        length = 1.0 if bend <= -1.8 * slope else -slope / bend
        self.x = target if length == 1 else term.project(self.x + (target - self.x) * length)
        self.g, self.shift = self.g + product * length, self.shift + drift * length
        self.value += length * (slope + length * bend / 2)
        return length


class OverRows(Newton):
    _taken: tuple[Block, Matrix] | None = None

    def _hessian(self, block: Block, model: Quadratic) -> Hessian:
        """Collective. A working set that stays the same is laid out once, unless that copy is large."""
        last, matrix = self._taken or (block, None)
        if (
            matrix is None
            or last.matrix is not block.matrix
            or not np.array_equal(last.columns, block.columns)
        ):
            self._taken = matrix = None
            matrix = block.matrix.take(block.columns, reuse=True)
        self._taken = (block, matrix) if matrix.nnz <= _MOST_KEPT and not self._deals else None
        return Hessian.of(block, matrix, model)

    @abstractmethod
    def _own_cost(self, chosen: WorkingSet, passes: float) -> float: ...

    @abstractmethod
    def _solve_block(
        self, block: Block, model: Quadratic, chosen: WorkingSet, goal: Goal, budget: Budget
    ) -> Move:
        """All ranks have the same model but for its weights, and must return the same bits."""

    @property
    def _deals(self) -> bool:
        return self.setting.ranks > 1 and not self.setting.replicated

    def cost(self, chosen: WorkingSet, passes: float) -> float:
        size, setting = chosen.size, self.setting
        if not self._deals:
            return self._own_cost(chosen, passes)
        primal = self.problem.orientation == "primal" and isinstance(self.problem.term, Elastic)
        if not primal or size.width > _MOST_DEALT or setting.shared_rows <= FEW_SHARED * size.height:
            return math.inf
        if not setting.affords_copy(size):
            return math.inf
        dealing = _DEALING * size.entries / setting.ranks + setting.exchange(6 * size.width)
        return dealing + self._own_cost(chosen, passes)

    def _laying_out(self, size: Size) -> float:
        """The seconds to put a sparse working set into rows."""
        setting = self.setting
        return (
            _LAYING_OUT * size.entries + _SKIPPING * setting.by_rows * setting.size.entries
        ) / setting.cores

    def _product(self, size: Size) -> float:
        """The seconds for a product with the Hessian, without its exchange."""
        entry = _DENSE_ENTRY if size.entries == size.height * size.width else _ENTRY
        own = (entry * size.entries + _ROW * size.height) / self.setting.cores
        return own if self.setting.compiled else _UNCOMPILED * own

    def _solve(self, model: Quadratic, chosen: WorkingSet, goal: Goal, budget: Budget) -> Move:
        problem, columns, held = self.problem, to_numpy(chosen.columns), self.problem.placement
        if not self._deals:
            placement = RowPlacement.like(held)
            return self._solve_block(Block(problem.matrix, columns, placement), model, chosen, goal, budget)
        term, tensor = model.term, problem.backend.tensor
        assert isinstance(term, Elastic)
        fields = model.origin, model.linear, term.l1, term.l2, term.lower, term.upper
        vectors = [np.broadcast_to(to_numpy(field), len(columns)) for field in fields]
        dealt = deal(
            by_columns(held), problem.matrix.take(columns).scipy(), [*vectors, np.array([model.seed])]
        )
        origin, linear, l1, l2, lower, upper, seeds = map(tensor, dealt.vectors)
        whole = Elastic(l1, l2, lower, upper, bool(lower.isfinite().any() or upper.isfinite().any()))
        model = Quadratic(
            origin, linear, pick(model.weights, tensor(dealt.rows)), model.total, whole, int(seeds[0])
        )
        block = Block(problem.backend.new_matrix(dealt.columns), np.arange(len(origin)), dealt.placement)
        move = self._solve_block(block, model, chosen, goal, budget)
        return replace(move, x=move.x[dealt.own])
