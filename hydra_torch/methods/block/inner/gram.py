"""A Newton step on the working set's Gram matrix: one sum over the rows, and one message back."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ....kernels.contract import Quadratic
from ....problem.base import Certificate, Problem, State
from ....problem.terms import Elastic
from ....util.arrays import Array, pick, to_numpy
from ...base import Budget
from ..sizes import Setting, Size
from ..working_set import WorkingSet
from .base import Work
from .gram_model import WIDEST, GramModel
from .gram_store import DenseStore, GramStore, Lines, SparseStore
from .newton import Goal, Move
from .over_rows import Block, OverRows

#: Seconds to build it from pairs: for a pair of entries in a row, an entry, and a place in the triangle.
_PAIR, _ENTRY, _PLACE = 3e-9, 4e-9, 1e-9
#: And from slabs: for a product of two float64 numbers, and for a number of a slab.
_PRODUCT, _NUMBER = 6e-11, 2e-9
#: Seconds on the leader to arrange a nonzero and to use it in a pass, if sparse and if dense in float64.
_SPARSE, _DENSE = (8e-9, 1e-9), (3e-9, 7e-10)
#: And to step a column, and for the calls.
_COLUMN, _CALLS = 3e-8, 2e-4
#: Seconds to factor it, over the cube of its width; and for a row in a certificate.
_FACTORING, _ROW = 2e-11, 3e-8
_MOST_NONZEROS, _MOST_KEPT_WEIGHTS = 2**26, 2**20
#: The binary digits that a step on a new matrix gains, near the optimum.
_NEWTON_BITS = 15
#: Up to this width, float32 would save little.
_NARROW = 128
#: A sample with this many rows for each column gains about two digits a step.
_SAMPLE, _SAMPLED_STEPS = 32, 16


@dataclass(frozen=True)
class _Plan:
    """A way to build and keep it."""

    building: float
    #: The seconds to get it ready for the passes, and for one of them.
    arranging: float
    each: float
    bytes: float
    sparse: bool = False
    by_slabs: bool = False
    rough: bool = False


def suits(height: float, width: float, nnz: float) -> bool:
    """Whether the Gram matrix of all columns costs less than the passes that it saves."""
    storable = nnz == height * width or height * width <= 2**22
    return storable and 0 < width <= min(WIDEST / 2, height // 2) and height * width**2 <= WIDEST / 2 * nnz


class Gram(OverRows):
    """Under the square loss an entry never changes, so it is kept, along a whole path too.

    The model only guides the steps. So under other losses a costly one is kept while it foretells them well,
    and on one rank's very tall matrix it starts from a sample of the rows.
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
        self._plan: _Plan | None = None
        self._rough: tuple[WorkingSet, bool] | None = None
        #: The nonzeros of the last one, over those that independent columns would give.
        self._fill = 1.0
        #: If the last step was on old weights: its penalty, and the error before it.
        self._last_reuse: tuple[object, float] | None = None

    @property
    def _exact(self) -> bool:
        return self.problem.quadratic and self._stride == 1 and not (self._plan and self._plan.rough)

    def _tried(self, length: float, settled: bool) -> None:
        if length < 1:
            self._stop_sampling()
        if not (settled or self.problem.quadratic):
            self._store = None

    def minimise(self, state: State, chosen: WorkingSet, certificate: Certificate, budget: Budget) -> Work:
        """An old matrix is given up once its steps gain fewer digits a second than a new one's would."""
        term, error = self._last_reuse or (None, 0.0)
        if term is self.problem.term and self._plan is not None and certificate.error > 10 * budget.tol:
            rest = self._rest_of_step(chosen.size)
            gained = math.frexp(error / certificate.error)[1]
            if gained * (rest + self._plan.building) < _NEWTON_BITS * rest:
                self._store = None
        reuses = self._store is not None and not self.problem.quadratic
        self._last_reuse = (self.problem.term, certificate.error) if reuses else None
        return super().minimise(state, chosen, certificate, budget)

    def _stop_sampling(self) -> None:
        if self._stride > 1:
            self._stride, self._store = 1, None

    def _fits_float32(self, columns: Tensor) -> bool:
        """Collective. It does unless a column is tiny or huge, or its mean would take all its digits.

        A linear solve needs more: an L2 weight beside which the rounding is small.
        """
        problem, term = self.problem, self.problem.term
        if self.takes_all_violators or term.compiled() is None:
            return False
        squares, diagonal = problem.squares[columns], problem.diagonal[columns]
        usual = (diagonal * 400 >= squares * problem.curvature) & (squares > 1e-20) & (squares < 1e25)
        if problem.smooth_term:
            assert isinstance(term, Elastic)
            usual &= diagonal <= 1e4 * pick(term.l2, columns)
        return not problem.placement.largest_over_columns(~(usual | (squares == 0)).all(), reproducible=True)[
            0
        ]

    def _plans(self, size: Size, rough: bool) -> list[_Plan]:
        setting, places = self.setting, size.width**2 / 2
        share, stepping, plans = 0.5 if rough else 1.0, _COLUMN * size.width, []
        pairs = (
            _PAIR * size.pairs + _ENTRY * size.entries
        ) / setting.cores + _PLACE * places / setting.threads
        pairs = pairs + self._laying_out(size)
        if size.entries == size.height * size.width or self.takes_all_violators:
            pairs = math.inf
        if size.width * share <= WIDEST:
            slabs = size.height * (_PRODUCT * places * share + _NUMBER * size.width) / setting.cores
            arranging, using = (2 * places * share * seconds for seconds in _DENSE)
            building = min(slabs, pairs) + setting.exchange(places * share) + arranging / setting.threads
            copying = 0.0 if rough else arranging / 2
            plans.append(
                _Plan(building, copying, using + stepping, 8 * places * share, False, slabs <= pairs, rough)
            )
        nonzeros = self._fill * size.gram_entries
        if nonzeros <= _MOST_NONZEROS and pairs < math.inf:
            arranging, using = (nonzeros * seconds for seconds in _SPARSE)
            plans.append(
                _Plan(pairs + setting.exchange(2 * nonzeros), arranging, using + stepping, 5 * nonzeros, True)
            )
        return plans

    def _cheapest(self, chosen: WorkingSet, passes: float) -> tuple[float, _Plan | None]:
        size, store, lasts = chosen.size, self._store, self.problem.quadratic and not self._deals
        kept = store is not None and self._keeps(store, len(chosen.columns))
        slowdown = 1 if self.problem.term.compiled() else 30
        if self._rough is None or self._rough[0] is not chosen:
            self._rough = chosen, size.width > _NARROW and self._fits_float32(chosen.columns)
        rough, solving = self._rough[1], self.problem.smooth_term and size.width <= WIDEST

        def cost(plan: _Plan) -> float:
            share = 1.0
            if store is not None and kept and self._plan and _alike(plan, self._plan):
                lacking = len(store.lacks(to_numpy(chosen.columns)))
                share = lacking and min(1.0, 0.1 + 2 * lacking / size.width)
            building = plan.building * share / (chosen.horizon if lasts else 1)
            using = _FACTORING * size.width**3 if solving else 2 * passes * plan.each * slowdown
            return building + plan.arranging + _CALLS + using

        return min(
            ((cost(plan), plan) for plan in self._plans(size, rough)),
            key=lambda pair: pair[0],
            default=(math.inf, None),
        )

    def _own_cost(self, chosen: WorkingSet, passes: float) -> float:
        return 0.0 if self.takes_all_violators else self._cheapest(chosen, passes)[0]

    def message(self, size: Size) -> float:
        return min((plan.bytes for plan in self._plans(size, size.width > _NARROW)), default=math.inf)

    def _keeps(self, store: GramStore, width: int) -> bool:
        problem = self.problem
        unchanged = store.matrix is problem.matrix and (
            store.weights is problem.weights or not problem.quadratic
        )
        return unchanged and (self.takes_all_violators or len(store.columns) <= 3 * width)

    def _solve_block(
        self, block: Block, model: Quadratic, chosen: WorkingSet, goal: Goal, budget: Budget
    ) -> Move:
        store, columns, placement = self._store, block.columns, block.placement
        plan = self._cheapest(chosen, chosen.passes)[1]
        assert plan is not None
        if store is None or not (
            self._keeps(store, len(columns)) and self._plan and _alike(plan, self._plan)
        ):
            self._store = store = None  # so that its memory is free for the new one
            store = self._new_store(plan, block, model)
        built = store.extend(columns, model.total < math.inf)
        self._store, self._plan = store if self._lasts(chosen.size, plan) else None, plan
        answer = np.zeros(0)
        if placement.rank == 0:
            small = self._small_model(store, block, model)
            x, value, passes = small.minimise(goal, budget.expired, self._spare_passes(chosen.size, plan))
            nonzeros = store.nonzeros() * (len(columns) / max(1, len(store.columns))) ** 2
            answer = np.append(x, (value, small.shift(x), passes / 2, nonzeros))
        answer = placement.from_leader(answer)
        self._uses += 1
        if self._uses == _SAMPLED_STEPS:
            self._stop_sampling()
        value, shift, passes, nonzeros = answer[-4:].tolist()
        self._fill = min(1.0, nonzeros / max(1.0, chosen.size.gram_entries))
        return Move(self.problem.backend.tensor(answer[:-4]), value, shift, Work(1, built, passes))

    def _rest_of_step(self, size: Size) -> float:
        """The seconds for the product and the certificate."""
        return 2 * self._product(size) + _ROW * size.height / self.setting.cores + 10 * _CALLS

    def _lasts(self, size: Size, plan: _Plan) -> bool:
        """An old matrix needs more steps than a new one, and its rows' weights to take in columns."""
        few_rows = size.height <= _MOST_KEPT_WEIGHTS * self.setting.ranks
        costly = few_rows and self._stride == 1 and plan.building > self._rest_of_step(size)
        return not self._deals and (self.problem.quadratic or costly)

    def _spare_passes(self, size: Size, plan: _Plan) -> int:
        """As many as take half the time of another step."""
        step = self._rest_of_step(size) + plan.arranging + plan.building * (self._store is None)
        return int(step / 2 / max(plan.each, 1e-9))

    def _new_store(self, plan: _Plan, block: Block, model: Quadratic) -> GramStore:
        if plan.sparse:
            return SparseStore(block, model.weights)
        return DenseStore(
            block, model.weights, self.problem.backend.workers, self._stride * plan.by_slabs, plan.rough
        )

    def _small_model(self, store: GramStore, block: Block, model: Quadratic) -> GramModel:
        lines, total = store.take(block.columns), store.total if model.total < math.inf else math.inf
        if self._stride > 1:
            gram, mass, total = self._rescaled(lines.gram, lines.mass, total, block, model)
            lines = Lines(gram, mass)
        return GramModel(lines, replace(model, total=total))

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


def _alike(one: _Plan, other: _Plan) -> bool:
    """Whether a store that was made for one serves the other."""
    return (one.sparse, one.by_slabs, one.rough) == (other.sparse, other.by_slabs, other.rough)
