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

    def shift(self, s: Tensor) -> Tensor:
        """Collective. For the step that changes the products by s."""
        return self.curvature.shift(self.curvature.summed(self.curvature.times(s)))

    def bent(self, s: Tensor) -> Tensor:
        """Collective. What such a step, with its shift, adds to the weighted derivatives."""
        return self.curvature.times(s + self.shift(s)[:, None] if self.problem.centred else s)

    def times(self, h: Tensor) -> Tensor:
        """Collective. The product with the loss's Hessian."""
        placement = self.problem.placement
        s = placement.complete_lines(self.lines.products(h))
        return placement.complete_columns(self.lines.gradients(self.bent(s)))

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
