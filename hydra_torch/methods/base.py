"""The method contract."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..problem.base import Certificate, Problem, State


@dataclass(frozen=True)
class Budget:
    """What one step may use, and what the run is after."""

    rounds: int
    tol: float = 0.0
    #: Whether this rank wants to stop. A method acts only on the ranks' reduced answers.
    expired: Callable[[], bool] = lambda: False


class Stepper(ABC):
    """A method at work on one rank's problem."""

    #: The most rounds of a run whose user has set no limit.
    round_limit: int
    #: Whether every exchange counts as a round, those for the certificate included.
    counts_exchanges = False

    @abstractmethod
    def advance(self, state: State, certificate: Certificate, budget: Budget) -> None:
        """Take one step from a certified state, and leave `state.product` exact."""

    def best_before(self, state: State) -> State | None:
        """An earlier point of this run that may be better, for a method whose objective can rise."""
        return None

    def details(self, state: State) -> dict[str, Any]:
        """What the method chose, for the user to see."""
        return {}


class Method(ABC):
    """A method's settings."""

    @abstractmethod
    def _stepper(self, problem: Problem, seed: int) -> Stepper: ...
