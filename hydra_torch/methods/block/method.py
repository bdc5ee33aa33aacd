"""BlockHydra: one working set after another."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...problem.base import Certificate, Problem, State
from ...problem.dual import Dual
from ...problem.joint import Joint
from ...problem.terms import Elastic
from ..base import Budget, Method, Stepper
from . import inner, working_set
from .inner.base import InnerSolver
from .joint import JointStepper
from .multipliers import Multipliers
from .sizes import Ruler
from .working_set import USUAL_PASSES, WorkingSet

#: The passes that one of the first working sets needs, which leave many violators out.
_EARLY_PASSES = 3.0
#: Seconds. A shorter step is not worth a second forecast.
_WORTH_WATCHING = 5e-3


@dataclass(frozen=True)
class BlockHydra(Method):
    """The default method: proximal Newton steps on a working set, each solved in the way that costs least."""

    def _stepper(self, problem: Problem, seed: int) -> Stepper:
        if isinstance(problem, Dual) and isinstance(problem.term, Elastic):
            return Multipliers(problem, BlockStepper(problem, seed))
        return JointStepper(problem, seed) if isinstance(problem, Joint) else BlockStepper(problem, seed)


class BlockStepper(Stepper):
    """One step is one working set."""

    round_limit = 1_000_000
    counts_exchanges = True

    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem, self.seed, self.ruler = problem, seed, Ruler(problem)
        self.solvers = [kind(problem, self.ruler.setting) for kind in inner.INNER_SOLVERS]
        self.whole = any(solver.takes_all_violators for solver in self.solvers)
        #: The passes that the last few working sets needed.
        self.passes = 0.0
        self.used = Counter[str]()

    def advance(self, state: State, certificate: Certificate, budget: Budget) -> None:
        placement = self.problem.placement
        key = [self.seed, 0 if placement.replicates_columns else placement.rank, state.steps]
        seed = int(np.random.default_rng(key).integers(2**63))
        chosen = working_set.choose(self.problem, state, certificate, self.ruler, seed, self.whole)
        chosen = self._foreseen(chosen, certificate, budget.tol)
        solver = min(self.solvers, key=lambda solver: solver.cost(chosen, chosen.passes))
        most = self._outdone_after(solver, chosen)
        work = solver.minimise(state, replace(chosen, most_passes=most), certificate, budget)
        self.passes = 2 * most if work.passes >= most else (self.passes + 2 * work.passes) / 3
        self.used[solver.name] += 1
        state.rounds += min(work.rounds, budget.rounds)
        state.epochs += work.readings * chosen.size.entries / max(1.0, self.ruler.setting.size.entries)

    def _outdone_after(self, solver: InnerSolver, chosen: WorkingSet) -> float:
        """The passes after which another solver would have been cheaper, in case the forecast is bad."""
        if solver.cost(chosen, chosen.passes) > _WORTH_WATCHING:
            for passes in 2 * chosen.passes, 4 * chosen.passes, 8 * chosen.passes:
                if min(self.solvers, key=lambda other: other.cost(chosen, passes)) is not solver:
                    return passes
        return math.inf

    def _foreseen(self, chosen: WorkingSet, certificate: Certificate, tol: float) -> WorkingSet:
        """A step gains about two digits. A run that has been long, as a path is, will probably go on."""
        if chosen.left_out:
            return replace(
                chosen, passes=max(self.passes, _EARLY_PASSES), horizon=max(1.0, self.used.total() / 2)
            )
        digits = 0.3 * (math.frexp(min(certificate.error, 1.0))[1] - math.frexp(tol or 1e-6)[1])
        horizon = max(1.0, (1 + digits) / 2, self.used.total() / 2)
        return replace(chosen, passes=max(self.passes, USUAL_PASSES), horizon=horizon)

    def details(self, state: State) -> dict[str, Any]:
        return {"inner_solvers": dict(self.used)}
