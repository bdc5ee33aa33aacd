"""The inner solver contract."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from ....problem.base import Certificate, Problem, State
from ...base import Budget
from ..sizes import Setting, Size
from ..working_set import WorkingSet


@dataclass(frozen=True)
class Work:
    rounds: int
    #: How often the working set's entries were gone through.
    readings: float
    #: How many sequential passes on one rank would have done as much. It is the same on all ranks.
    passes: float


class InnerSolver(ABC):
    """Minimises the objective over a working set, with all other coordinates held still."""

    #: For `details`.
    name: str
    #: Whether a larger working set costs it next to nothing.
    takes_all_violators = False

    def __init__(self, problem: Problem, setting: Setting) -> None:
        self.problem, self.setting = problem, setting

    @abstractmethod
    def cost(self, chosen: WorkingSet, passes: float) -> float:
        """The seconds for what so many passes would do, or infinity where it does not apply.

        All ranks must get the same bits, so it uses reduced values and exactly rounded arithmetic alone.
        """

    @abstractmethod
    def message(self, size: Size) -> float:
        """About how many bytes a rank sends in a round."""

    @abstractmethod
    def minimise(self, state: State, chosen: WorkingSet, certificate: Certificate, budget: Budget) -> Work:
        """Lower the objective from a certified state, and leave `state.product` exact."""
