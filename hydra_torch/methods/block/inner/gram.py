"""A Newton step on the working set's Gram matrix: one sum over the rows, and one message back."""

import math
from dataclasses import replace

import numpy as np
import torch

from ....kernels.contract import Quadratic
from ....problem.base import Problem
from ....util.arrays import Array, to_numpy
from ...base import Budget
from ..sizes import Setting, Size
from ..working_set import WorkingSet
from .base import Work
from .gram_model import WIDEST, GramModel
from .gram_store import GramStore
from .newton import Goal, Move
from .over_rows import Block, OverRows

#: Seconds to build it, if sparse: for a pair of entries in a row, an entry, and a place in the triangle.
_PAIR, _ENTRY, _PLACE = 1e-9, 5e-9, 1e-9
#: And if dense: for a product of two numbers, and for a number of a slab.
_PRODUCT, _NUMBER = 5e-11, 2e-9
#: Seconds on the leader: to arrange a nonzero, to use it in a pass, to step a column, and for the calls.
_ARRANGING, _USING, _COLUMN, _CALLS = 8e-9, 4e-10, 2e-8, 2e-4
_MOST_NONZEROS = 2**26
#: A sample with this many rows for each column gains about two digits a step.
_SAMPLE, _SAMPLED_STEPS = 32, 16


def suits(height: float, width: float, nnz: float) -> bool:
    """Whether the Gram matrix of all columns costs less than the passes that it saves."""
    storable = nnz == height * width or height * width <= 2**22
    return storable and 0 < width <= min(WIDEST / 2, height // 2) and height * width**2 <= WIDEST / 2 * nnz


class Gram(OverRows):
    """Under the square loss an entry never changes, so it is kept, along a whole path too.

    The model only guides the steps, so on one rank's very tall matrix it starts from a sample of the rows.
    """

    name = "Gram"

    def __init__(self, problem: Problem, setting: Setting) -> None:
        super().__init__(problem, setting)
        size = setting.size
        self.takes_all_violators = not self._deals and suits(size.height, size.width, size.entries)
        # With few columns the product costs no more than reading the matrix.
        stride = int(size.height // (_SAMPLE * max(size.width, 256)))
        samples = self.takes_all_violators and setting.ranks == 1 and stride >= 3 and size.width >= 64
        self._stride, self._uses = stride if samples else 1, 0
        self._store: GramStore | None = None

    @property
    def _exact(self) -> bool:
        return self.problem.quadratic and self._stride == 1

    def _overshot(self) -> None:
        """Go on with all rows."""
        if self._stride > 1:
            self._stride, self._store = 1, None

    def _building(self, size: Size) -> tuple[float, float]:
        """The seconds for a dense one, and for a sparse one."""
        setting, places = self.setting, size.width**2 / 2
        dense = size.height * (_PRODUCT * places + _NUMBER * size.width) / setting.cores + setting.exchange(
            places
        )
        own = (_PAIR * size.pairs + _ENTRY * size.entries) / setting.cores + _PLACE * places / setting.threads
        sparse = (own + self._laying_out(size)) * (1 if setting.compiled else 30) + setting.exchange(
            size.gram_entries
        )
        return (
            dense if size.width <= WIDEST else math.inf,
            sparse
            if size.gram_entries <= _MOST_NONZEROS and size.entries < size.height * size.width
            else math.inf,
        )

    def _own_cost(self, chosen: WorkingSet, passes: float) -> float:
        if self.takes_all_violators:
            return 0.0
        size, share = chosen.size, 1.0
        if self._store is not None and self._keeps(self._store, len(chosen.columns)):
            share = min(1.0, 2 * len(self._store.lacks(to_numpy(chosen.columns))) / max(1.0, size.width))
        building = min(self._building(size))
        each = (_USING * size.gram_entries + _COLUMN * size.width) * (
            1 if self.problem.term.compiled() else 30
        )
        return (
            building
            and building * (0.1 + 0.9 * share) + _ARRANGING * size.gram_entries + _CALLS + 2 * passes * each
        )

    def message(self, size: Size) -> float:
        return min(4 * size.width**2, 5 * size.gram_entries)

    def _keeps(self, store: GramStore, width: int) -> bool:
        unchanged = store.matrix is self.problem.matrix and store.weights is self.problem.weights
        return unchanged and (
            self.takes_all_violators
            or len(store.columns) <= min(3 * width, WIDEST if store.dense else math.inf)
        )

    def _solve_block(self, block: Block, model: Quadratic, size: Size, goal: Goal, budget: Budget) -> Move:
        store, columns, placement = self._store, block.columns, block.placement
        if store is None or not self._keeps(store, len(columns)):
            dense, sparse = self._building(size)
            dense_one = self.takes_all_violators or dense <= sparse
            store = GramStore(block, model.weights, dense_one, self.problem.backend.workers, self._stride)
        built = store.extend(columns, model.total < math.inf)
        self._store = store if self.problem.quadratic and not self._deals else None
        answer = np.zeros(0)
        if placement.rank == 0:
            small = self._small_model(store, block, model)
            x, value, passes = small.minimise(goal, budget.expired)
            answer = np.append(x, (value, small.shift(x), passes / 2))
        answer = placement.from_leader(answer)
        self._uses += 1
        if self._uses == _SAMPLED_STEPS:
            self._overshot()
        value, shift, passes = answer[-3:].tolist()
        return Move(self.problem.backend.tensor(answer[:-3]), value, shift, Work(1, built, passes))

    def _small_model(self, store: GramStore, block: Block, model: Quadratic) -> GramModel:
        gram, mass = store.take(block.columns)
        total = store.total if model.total < math.inf else math.inf
        if self._stride > 1:
            gram, mass, total = self._rescaled(gram, mass, total, block, model)
        return GramModel(gram, mass, replace(model, total=total))

    def _rescaled(
        self, gram: Array, mass: Array, total: float, block: Block, model: Quadratic
    ) -> tuple[Array, Array, float]:
        """The sample's correlations, on the true means and diagonal."""
        problem, weights = self.problem, model.weights
        whole = float(weights.expand(problem.matrix.height).sum()) if total < math.inf else math.inf
        diagonal, true_mass = block.matrix.take(block.columns).curvature(weights, whole, model.diagonal)
        gram -= np.outer(mass, mass / max(total, 1e-300))
        scale = to_numpy(
            torch.where(
                (own := diagonal.new_tensor(gram.diagonal())) > 1e-12 * diagonal / self._stride,
                diagonal / own,
                0.0,
            ).sqrt()
        )
        gram *= np.outer(scale, scale)
        np.fill_diagonal(gram, to_numpy(diagonal))
        if true_mass is not None:
            mass = to_numpy(true_mass)
            gram += np.outer(mass, mass / whole)
        return gram, mass, whole
