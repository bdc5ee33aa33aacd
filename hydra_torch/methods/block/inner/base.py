"""The inner solver contract."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from ....problem.base import Certificate, Problem, State
from ...base import Budget
from ..working_set import WorkingSet


@dataclass(frozen=True)
class Work:
    rounds: int
    #: The entries of the matrix that all ranks' steps went through.
    entries: float


class InnerSolver(ABC):
    """Minimises the objective over a working set, with all other coordinates held still."""

    #: Whether a larger working set costs it next to nothing.
    takes_all_violators = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @classmethod
    @abstractmethod
    def cost(cls, problem: Problem) -> float:
        """The entries that it reads in a pass, or infinity where it does not apply. All ranks must agree."""

    @abstractmethod
    def minimise(self, state: State, chosen: WorkingSet, certificate: Certificate, budget: Budget) -> Work:
        """Lower the objective from a certified state, and leave `state.product` exact."""
