"""Newton's model of the objective on some columns, for all outputs at once."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ....kernels.contract import centred
from ....kernels.lines import Lines
from ....problem.joint import Curvature, Joint
from ....problem.terms import Term
from ....util.arrays import to_numpy
from ....util.lazy import lazy


@dataclass(frozen=True)
class Aim:
    """When to stop: at this share of the first weighted squared step, or after so many rounds."""

    reduction: float
    rounds: int
    expired: Callable[[], bool]


def dot(a: Tensor, b: Tensor) -> Tensor:
    return a.reshape(-1) @ b.reshape(-1)


def newton_reduction(needed: float, error: float, order: int) -> float:
    """What a model is worth at this error, which goes as the step (order 2) or as its square (order 1)."""
    return float(max(needed, 1e-4, min(0.03, error ** (order / 2))))


def halved(rise: Callable[[float], float], slope: float, objective: float) -> tuple[float, float]:
    """Halve a move until the objective falls by a share of what its slope promises. Also its rise there."""
    for length in (0.5**halvings for halvings in range(31)):
        if (found := rise(length)) <= 1e-3 * length * min(slope, 0.0) + 1e-14 * abs(objective):
            return length, found
    return 0.0, 0.0


@dataclass(frozen=True)
class JointModel:
    """With h = x - origin and s = A h + shift, it is gradient·h + s·H s/2 + term(x) - term(origin).

    The shift of the intercepts is always the best for h, so the solvers never see it.
    """

    problem: Joint
    columns: Tensor
    lines: Lines
    origin: Tensor
    gradient: Tensor
    curvature: Curvature
    seed: int

    @lazy
    def term(self) -> Term:
        return self.problem.joint_term.on(self.columns)

    def times(self, h: Tensor) -> Tensor:
        """Collective. The product with the loss's Hessian."""
        placement = self.problem.placement
        s = placement.complete_lines(self.lines.products(h))
        return placement.complete_columns(self.lines.gradients(self.curvature.bent(s)))

    @lazy
    def diagonal(self) -> Tensor:
        """Collective. About the Hessian's, with one line if all outputs have the same."""
        problem, weights = self.problem, self.curvature.diagonal
        if problem.quadratic:
            return problem.diagonal[self.columns][None]
        exact = problem.lines.take(to_numpy(self.columns))
        squares = problem.placement.complete_columns(exact.squares(weights))
        if not problem.centred:
            return squares
        mass = problem.placement.complete_columns(exact.gradients(weights))
        return centred(squares, mass, self.curvature.totals[:, None])  # type: ignore[arg-type]
