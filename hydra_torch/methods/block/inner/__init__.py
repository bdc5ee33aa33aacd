"""The ways to minimise on a working set."""

from .base import InnerSolver
from .conjugate import ConjugateGradients
from .gram import Gram
from .local_passes import LocalPasses
from .passes import Passes
from .quasi_newton import QuasiNewton

#: On a tie in cost, the earlier one is taken.
INNER_SOLVERS: tuple[type[InnerSolver], ...] = (
    Passes,
    Gram,
    ConjugateGradients,
    QuasiNewton,
    LocalPasses,
)
