"""The penalties that users write."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..util.arrays import Array, some, to_numpy
from .terms import Term, scale_within


class Penalty(ABC):
    """A convex penalty that is a sum over columns. Subclass it to write your own.

    The methods get float64 tensors, and work elementwise in torch ops.
    """

    #: The interval on which `conjugate` is finite. A duality gap needs 0 to lie strictly inside it.
    conjugate_domain: tuple[float, float] = (-math.inf, math.inf)

    @abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """The penalty of each coefficient."""

    @abstractmethod
    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        """The t that minimises step·value(t) + (t - x)²/2."""

    def conjugate(self, u: Tensor) -> Tensor:
        """max over t of u·t - value(t). Optional: without it a run reports no gap."""
        raise NotImplementedError

    def select(self, columns: Tensor) -> Self:
        """The penalty on some of its columns. Override it if you hold a value for each column."""
        return self


@dataclass(frozen=True)
class CustomTerm(Term):
    penalty: Penalty
    nonnegative = False

    def take(self, index: Tensor) -> Self:
        return type(self)(self.penalty.select(index))

    def value(self, x: Tensor) -> Tensor:
        return self.penalty.value(x).sum()

    def change(self, x: Tensor, origin: Tensor) -> Tensor:
        return (self.penalty.value(x) - self.penalty.value(origin)).sum()

    def step(self, x: Tensor, g: Tensor, v: Tensor) -> Tensor:
        step = 1 / v.clamp_min(1e-150)
        return self.penalty.prox(torch.where(v > 0, x - step * g, 0.0), step)

    def project(self, x: Tensor) -> Tensor:
        inside = self.penalty.prox(x, torch.full_like(x, 1e-150))
        return torch.where(self.penalty.value(x).isfinite(), x, inside)

    def has_gap(self) -> bool:
        low, high = self.penalty.conjugate_domain
        return type(self.penalty).conjugate is not Penalty.conjugate and low < 0 < high

    def dual_scales(self, q: Tensor) -> tuple[float, float]:
        low, high = self.penalty.conjugate_domain
        scale = scale_within(torch.maximum(q / low, q / high))
        return scale, scale

    def fenchel_gap(self, x: Tensor, q: Tensor) -> Tensor:
        return (self.penalty.value(x) + self.penalty.conjugate(q) - q * x).sum()


def _numbers(name: str, given: Any, least: float = -math.inf, most: float = math.inf) -> Array:
    """A number, or one for each column, as float64."""
    if (
        type(given) in (float, int, np.float64) and least <= given <= most
    ):  # the usual case, ten times as fast
        return np.array(given, np.float64)
    try:
        values = to_numpy(given)
        if values.dtype.kind not in "biuf" or values.ndim > 1:
            raise TypeError
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or one number for each column, not {given!r}") from error
    values = values.astype(np.float64)
    bad = np.flatnonzero(~((least <= values) & (values <= most)))
    if len(bad):
        place = f" at position {bad[0]}" if values.ndim else ""
        rule = "must be finite and at least 0" if least == 0 else "leaves no value to take"
        raise InputError(f"{name} is {values.flat[bad[0]]}{place}: it {rule}")
    return values


_LARGEST = float(np.finfo(np.float64).max)


class StandardPenalty:
    """l1·|x| + l2·x²/2 on [lower, upper], plus norms of groups or columns: a sum of built-in penalties."""

    #: The weight of the norm of each column's coefficients over all outputs.
    column_weight: Array = np.zeros(())

    def __init__(
        self,
        l1: Any = 0.0,
        l2: Any = 0.0,
        lower: Any = -math.inf,
        upper: Any = math.inf,
        groups: Array | None = None,
        group_weight: Any = 0.0,
        column_weight: Any = 0.0,
    ) -> None:
        self.l1 = _numbers("the L1 weight", l1, 0, _LARGEST)
        self.l2 = _numbers("the L2 weight", l2, 0, _LARGEST)
        self.lower = _numbers("the lower bound", lower, most=_LARGEST)
        self.upper = _numbers("the upper bound", upper, least=-_LARGEST)
        #: The group of each column, and that group's weight.
        self.groups = groups
        self.group_weight = _numbers("the group weight", group_weight, 0, _LARGEST)
        self.column_weight = _numbers("the ColumnL1 weight", column_weight, 0, _LARGEST)
        _require_one_length(self)
        if some(self.lower > self.upper):
            crossed = np.flatnonzero(self.lower > self.upper)
            place = f" for column {crossed[0]}" if self.lower.ndim or self.upper.ndim else ""
            raise InputError(f"the lower bound is above the upper bound{place}")
        if groups is not None and (self.boxed or self.l2.ndim):
            raise InputError("GroupL1 can be added to L1 and to an L2 with one weight, but to nothing else")

    @property
    def boxed(self) -> bool:
        return any(some(np.isfinite(f)) if f.ndim else math.isfinite(f) for f in (self.lower, self.upper))

    @property
    def is_ridge(self) -> bool:
        """Whether it is L2 on every column and nothing else, which is what has a separable dual."""
        kinked = some(self.l1) or some(self.column_weight) or self.groups is not None
        return not (kinked or some(self.l2 == 0) or self.boxed)

    def fields(self) -> dict[str, Array]:
        """The arguments that build it again."""
        return {name: field for name, field in vars(self).items() if field is not None}

    def lengths(self) -> set[int]:
        return {len(field) for field in vars(self).values() if field is not None and field.ndim}

    def select(self, columns: slice | Array) -> "StandardPenalty":
        if not self.lengths():
            return self
        return StandardPenalty(**{name: f[columns] if f.ndim else f for name, f in self.fields().items()})

    def __add__(self, other: "StandardPenalty") -> "StandardPenalty":
        if isinstance(other, int) and other == 0:  # the start of sum()
            return self
        if not isinstance(other, StandardPenalty):
            raise InputError(f"only L1, L2, Box, GroupL1 and ColumnL1 can be added together, not {other!r}")
        if self.groups is not None and other.groups is not None:
            raise InputError("two GroupL1 penalties cannot be added")
        _require_one_length(self, other)
        return StandardPenalty(
            self.l1 + other.l1,
            self.l2 + other.l2,
            np.maximum(self.lower, other.lower),
            np.minimum(self.upper, other.upper),
            other.groups if self.groups is None else self.groups,
            self.group_weight + other.group_weight,
            self.column_weight + other.column_weight,
        )

    __radd__ = __add__

    def __repr__(self) -> str:
        def show(field: Array) -> str:
            return f"<{len(field)} values>" if field.ndim else f"{field:g}"

        weights = ("L1", self.l1), ("L2", self.l2), ("ColumnL1", self.column_weight)
        parts = [f"{name}({show(w)})" for name, w in weights if w.any()]
        if self.boxed:
            parts.append(f"Box({show(self.lower)}, {show(self.upper)})")
        if self.groups is not None:
            parts.append(f"GroupL1({show(self.group_weight)}, {show(self.groups)})")
        return " + ".join(parts) or "L1(0)"


def _require_one_length(*penalties: StandardPenalty) -> None:
    lengths = set().union(*map(StandardPenalty.lengths, penalties))
    if len(lengths) > 1:
        raise InputError(f"a penalty's per-column values differ in length: {sorted(lengths)}")


class L1(StandardPenalty):
    """Σ w·|x|, with one weight or one for each column."""

    def __init__(self, w: Any) -> None:
        super().__init__(l1=w)


class L2(StandardPenalty):
    """Σ w·x²/2, with one weight or one for each column."""

    def __init__(self, w: Any) -> None:
        super().__init__(l2=w)


class ColumnL1(StandardPenalty):
    """Σ_i w_i·‖x[:, i]‖, so that a column is in for all outputs or for none. With one output it is `L1`."""

    def __init__(self, w: Any) -> None:
        super().__init__(column_weight=w)


class Box(StandardPenalty):
    """lower ≤ x ≤ upper. Each is a number, one for each column, or None for no bound."""

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        super().__init__(
            lower=-math.inf if lower is None else lower, upper=math.inf if upper is None else upper
        )


class GroupL1(StandardPenalty):
    """Σ_g w_g·‖x_g‖. `groups` has a group number for each column.

    `w` is one weight, one for each group number (0, 1, ...), or one for each column, equal within a group.
    """

    def __init__(self, w: Any, groups: Any) -> None:
        try:
            groups = to_numpy(groups)
            if groups.ndim != 1 or (len(groups) and (groups.dtype.kind not in "iu" or groups.min() < 0)):
                raise ValueError
        except ValueError as error:
            raise InputError("groups must have one whole number, 0 or more, for each column") from error
        groups, w = groups.astype(np.int64), _numbers("the group weight", w, 0, _LARGEST)
        if w.ndim:
            _, first, inverse = np.unique(groups, return_index=True, return_inverse=True)
            by_column = len(w) == len(groups) and np.array_equal(w, w[first][inverse])
            by_group = len(w) > groups.max(initial=-1) and (len(w) != len(groups) or len(first) == len(w))
            if not (by_group or by_column):
                raise InputError(
                    f"GroupL1 has {len(w)} weights for {len(groups)} columns in groups up to {groups.max()}: "
                    "give one for each group, or one for each column that is equal within a group"
                )
            w = w[groups] if by_group else w
        super().__init__(groups=groups, group_weight=w)


AnyPenalty = StandardPenalty | Penalty
NO_PENALTY = StandardPenalty()


def as_penalty(penalty: Any, width: int) -> AnyPenalty:
    if penalty is None:
        return NO_PENALTY
    if not isinstance(penalty, StandardPenalty | Penalty):
        raise InputError(
            f"penalty must be L1, L2, Box, GroupL1, ColumnL1, a sum of them or a Penalty, not {penalty!r}"
        )
    if isinstance(penalty, StandardPenalty) and penalty.lengths() - {width}:
        raise InputError(f"the penalty has {penalty.lengths().pop()} values, but there are {width} columns")
    return penalty
