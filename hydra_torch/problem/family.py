"""A penalty as a function of one strength."""

from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor

from ..errors import InputError
from ..util.lazy import lazy
from .penalties import NO_PENALTY, AnyPenalty, Penalty, StandardPenalty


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
    fixed: StandardPenalty = NO_PENALTY

    def __post_init__(self) -> None:
        if not isinstance(self.shape, StandardPenalty | Penalty):
            raise InputError(f"penalty must be a penalty, such as L1(1), not {self.shape!r}")
        if not isinstance(self.fixed, StandardPenalty):
            raise InputError(f"fixed must be L1, L2, Box, GroupL1 or a sum of them, not {self.fixed!r}")

    @property
    def grouped(self) -> bool:
        return isinstance(self.shape, StandardPenalty) and self.shape.groups is not None

    @lazy
    def _at_one(self) -> dict[str, Any]:
        assert isinstance(self.shape, StandardPenalty)
        return (self.shape + self.fixed).fields()

    def at(self, strength: float, share: float = 1.0) -> AnyPenalty:
        """`share` is the part of the rows' weight in use. The loss is a sum, so the penalty follows it."""
        if strength == share == 1 and self.fixed is NO_PENALTY:
            return self.shape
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
