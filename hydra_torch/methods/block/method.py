"""BlockHydra: one working set after another."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...problem.base import Certificate, Problem, State
from ..base import Budget, Method, Stepper
from . import inner, working_set
from .sizes import Ruler

#: The passes that a working set is expected to need at least. The first few need fewer, but say little.
USUAL_PASSES = 8.0


@dataclass(frozen=True)
class BlockHydra(Method):
    """The default method. It picks a working set, and minimises over it in the way that costs least."""

    def _stepper(self, problem: Problem, seed: int) -> "BlockStepper":
        return BlockStepper(problem, seed)


class BlockStepper(Stepper):
    """One step is one working set."""

    round_limit = 1_000_000
    counts_exchanges = True

    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem, self.seed, self.ruler = problem, seed, Ruler(problem)
        self.solvers = [kind(problem, self.ruler.setting) for kind in inner.INNER_SOLVERS]
        self.whole = any(solver.takes_all_violators for solver in self.solvers)
        #: The passes that the next working set is expected to need.
        self.passes = USUAL_PASSES
        self.used = Counter[str]()

    def advance(self, state: State, certificate: Certificate, budget: Budget) -> None:
        placement = self.problem.placement
        key = [self.seed, 0 if placement.replicates_columns else placement.rank, state.steps]
        seed = int(np.random.default_rng(key).integers(2**63))
        chosen = working_set.choose(self.problem, state, certificate, self.ruler, seed, self.whole)
        solver = min(self.solvers, key=lambda solver: solver.cost(chosen, self.passes))
        work = solver.minimise(state, chosen, certificate, budget)
        self.passes = max(USUAL_PASSES, (self.passes + 2 * work.passes) / 3)
        self.used[solver.name] += 1
        state.rounds += min(work.rounds, budget.rounds)
        state.epochs += work.readings * chosen.size.entries / max(1.0, self.ruler.setting.size.entries)

    def details(self, state: State) -> dict[str, Any]:
        return {"inner_solvers": dict(self.used)}
