"""The Newton core as a solver: setting it up, serving its requests on any ranks, and reading its answers."""

from ...kernels.newton.state import ANSWERS
from .core import lagrange_weights
from .costs import Shape
from .quadratic import minimise_quadratic
from .solver import NAME, Answers, NewtonSolver
from .sums import Task

__all__ = [
    "ANSWERS",
    "NAME",
    "Answers",
    "NewtonSolver",
    "Shape",
    "Task",
    "lagrange_weights",
    "minimise_quadratic",
]
