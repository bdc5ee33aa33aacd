"""The contracts of a method, and of a solver that the driver runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..kernels.backend import Backend
from ..placement.base import Placement
from ..problem.base import Accuracy, Certificate, Coefficients, Counters, Problem, State
from ..problem.family import Family
from ..util.arrays import Array


@dataclass(frozen=True)
class Budget:
    """What one step may use, and what the run is after."""

    rounds: int
    tol: float = 0.0
    #: Whether this rank wants to stop. A method acts only on the ranks' reduced answers.
    expired: Callable[[], bool] = lambda: False
    #: A solver may take so many steps before it returns, since nobody waits to see each.
    steps: int = 1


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


class Passed(NamedTuple):
    """A point that a solver went through without returning."""

    rounds: int
    epochs: float
    #: By `time.perf_counter`.
    time: float
    objective: float
    gap: float | None
    nonzeros: int


class Solver(ABC):
    """One rank's problem, and a point that a method moves. Every call is collective."""

    placement: Placement
    state: Counters
    backend: Backend
    orientation: str
    #: How many predictions a row has, if it has several.
    outputs: int | None
    #: As in `Stepper`.
    round_limit: int
    counts_exchanges: bool

    @property
    @abstractmethod
    def certificate(self) -> Accuracy:
        """Of the present point."""

    @abstractmethod
    def step(self, budget: Budget) -> None: ...

    def successor(self) -> "Solver":
        """After a step or a change: itself, or another at the same point if the support has outgrown it."""
        return self

    def passed(self) -> list[Passed]:
        """The points of this fit since the last call, before the present one."""
        return []

    @abstractmethod
    def is_stationary(self) -> bool:
        """Whether the conditions for an optimum hold as closely as float64 can tell."""

    @abstractmethod
    def start(self, x0: Array | None, intercept: Any = None) -> None:
        """Begin at these coefficients, given for the columns that the caller passed."""

    @abstractmethod
    def set_strength(self, family: Family, strength: float, share: float) -> None:
        """Change the penalty, and keep the nearest allowed point. On a path it may extrapolate."""

    @abstractmethod
    def entry_strength(self) -> float:
        """As in `Problem`."""

    @abstractmethod
    def curvature_trace(self) -> float:
        """As in `Problem`."""

    @abstractmethod
    def coefficients(self) -> Coefficients: ...

    def best(self) -> "Solver":
        """At the best point of a run that is cut short. The run itself stays where it is."""
        return self

    @abstractmethod
    def unbounded_columns(self) -> list[int] | None:
        """As in `problem/unbounded.py`."""

    @abstractmethod
    def details(self) -> dict[str, Any]:
        """What it chose, for the user to see."""
