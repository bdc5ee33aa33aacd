"""BlockHydra: one working set after another."""

from dataclasses import dataclass

import numpy as np

from ...problem.base import Certificate, Problem, State
from ..base import Budget, Method, Stepper
from . import working_set
from .inner import cheapest


@dataclass(frozen=True)
class BlockHydra(Method):
    """The default method. Each rank makes sequential passes over a working set, one for each exchange."""

    def _stepper(self, problem: Problem, seed: int) -> "BlockStepper":
        return BlockStepper(problem, seed)


class BlockStepper(Stepper):
    """One step is one working set."""

    round_limit = 1_000_000

    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem, self.seed, self.inner = problem, seed, cheapest(problem)
        self.entries = max(1.0, problem.placement.sum_over_columns(problem.matrix.nnz)[0])

    def advance(self, state: State, certificate: Certificate, budget: Budget) -> None:
        rng = np.random.default_rng([self.seed, self.problem.placement.rank, state.steps])
        chosen = working_set.choose(self.problem, state, certificate, rng, self.inner.takes_all_violators)
        work = self.inner.minimise(state, chosen, certificate, budget)
        state.rounds += min(work.rounds, budget.rounds)
        state.epochs += work.entries / self.entries
