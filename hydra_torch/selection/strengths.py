"""A penalty as a function of one strength, and the grid of strengths that a path walks down."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from torch import Tensor

from ..data.vectors import as_vector
from ..errors import InputError, require_number
from ..fit.fitting import Fit
from ..problem.losses import LOSSES, traits_of
from ..problem.penalties import L1, L2, AnyPenalty, Box, Penalty, StandardPenalty
from ..results.result import Result
from ..util.arrays import Array
from ..util.lazy import lazy

#: A strength that holds every penalised coefficient at 0.
_OVERWHELMING = 1e100


@dataclass(frozen=True)
class _Scaled(Penalty):
    penalty: Penalty
    factor: float

    def value(self, x: Tensor) -> Tensor:
        return self.factor * self.penalty.value(x)

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        return self.penalty.prox(x, self.factor * step)

    def select(self, columns: Tensor) -> Self:
        return type(self)(self.penalty.select(columns), self.factor)


class _ScaledWithConjugate(_Scaled):
    @property
    def conjugate_domain(self) -> tuple[float, float]:  # type: ignore[override]
        low, high = self.penalty.conjugate_domain
        return self.factor * low, self.factor * high

    def conjugate(self, u: Tensor) -> Tensor:
        return self.factor * self.penalty.conjugate((u / self.factor).clamp(*self.penalty.conjugate_domain))


@dataclass(frozen=True)
class Family:
    """strength·shape + fixed. Bounds do not scale."""

    shape: AnyPenalty
    fixed: StandardPenalty = field(default_factory=StandardPenalty)

    def __post_init__(self) -> None:
        if not isinstance(self.shape, StandardPenalty | Penalty):
            raise InputError(f"penalty must be a penalty, such as L1(1), not {self.shape!r}")
        if not isinstance(self.fixed, StandardPenalty):
            raise InputError(f"fixed must be L1, L2, Box, GroupL1 or a sum of them, not {self.fixed!r}")

    @lazy
    def _at_one(self) -> dict[str, Any]:
        assert isinstance(self.shape, StandardPenalty)
        return (self.shape + self.fixed).fields()

    def at(self, strength: float, share: float = 1.0) -> AnyPenalty:
        """`share` is the part of the rows' weight in use. The loss is a sum, so the penalty follows it."""
        if isinstance(self.shape, StandardPenalty):
            fields = self._at_one  # which checks that the two can be added
            weights = {
                name: share * (strength * getattr(self.shape, name) + getattr(self.fixed, name))
                for name in ("l1", "l2", "group_weight", "column_weight")
            }
            return StandardPenalty(**(fields | weights))
        if not strength:
            raise InputError("the strengths of your own penalty must be above 0")
        has_conjugate = type(self.shape).conjugate is not Penalty.conjugate
        return (_ScaledWithConjugate if has_conjugate else _Scaled)(self.shape, strength * share)


def usual_penalty(loss: Any) -> StandardPenalty:
    """What a strength multiplies by default. The loss is as the caller gave it, and is checked later."""
    smooth = not (isinstance(loss, str) and loss in LOSSES) or traits_of(LOSSES[loss]).smooth
    return L1(1.0) if smooth else L2(1.0)


def checked_strengths(
    strengths: Any, min_ratio: float | None, names: tuple[str, str] = ("strengths", "min_ratio")
) -> int | Array:
    """A count, or the strengths themselves. `names` are the caller's for the two arguments."""
    name, ratio_name = names
    if min_ratio is not None:
        require_number(ratio_name, min_ratio, 1e-300)
        if min_ratio > 1:
            raise InputError(
                f"{ratio_name} is the last strength over the first: at most 1, not {min_ratio!r}"
            )
    if not hasattr(strengths, "__len__"):
        require_number(f"{name}, if it is not a list,", strengths, 1, whole=True)
        return int(strengths)
    values = as_vector(name, strengths, len(strengths)).astype(np.float64)
    if not len(values) or values.min() < 0:
        raise InputError(f"{name} must hold at least one number, and none below 0")
    return values


def top_strength(fit: Fit, family: Family) -> tuple[float, float]:
    """Where a grid starts, and the usual ratio of its end to that. The fit must be freshly set up.

    With an L1 or group part the start is λmax. No L2 weight gives x = 0, so there it is the trace of
    the curvature, which leaves the model less than one degree of freedom.
    """
    shape, processes = family.shape, fit.team.processes
    if not isinstance(shape, StandardPenalty):
        raise InputError("λmax is not known for your own penalty: give the strengths as a list")
    selecting = shape.l1 + shape.group_weight + shape.column_weight
    selects, shrinks, leaves_some = processes.max(selecting.any(), shape.l2.any(), not selecting.all())
    if not (selects or shrinks):
        raise InputError("the penalty has no weight for a strength to multiply: use L1(1), for example")
    if selects and leaves_some:
        fit.set_penalty(family.at(_OVERWHELMING))
        fit.run()
    fit.set_penalty(shape + Box(family.fixed.lower, family.fixed.upper))
    if selects:
        return entry_strength(fit), 1e-3
    return fit.each(lambda solver: solver.problem.curvature_trace())[0], 1e-6


def entry_strength(fit: Fit) -> float:
    """λmax, as a multiple of the fit's present penalty."""
    return fit.each(lambda solver: solver.problem.entry_strength(solver.state))[0]


def walk(fit: Fit, penalties: Iterable[AnyPenalty], run: Callable[[Fit], Result]) -> Iterator[Result]:
    """Collective. Solve with each penalty, starting from the answer before."""
    for penalty in penalties:
        fit.set_penalty(penalty)
        yield run(fit)


def grid(top: float, usual_ratio: float, count: int, min_ratio: float | None = None) -> Array:
    return (top or 1.0) * np.geomspace(1.0, min_ratio or usual_ratio, count)
