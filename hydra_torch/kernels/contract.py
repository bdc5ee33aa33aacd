"""What the methods may ask of a kernel set. All vectors are float64 tensors on the matrix's device."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from ..util.arrays import Array, Number, to_numpy
from .columns import Columns


class Separable(Protocol):
    """The part of a penalty that the kernels use."""

    #: Each column's group number, or None where every column stands alone.
    groups: Tensor | None

    def take(self, index: Tensor) -> Self: ...

    def step(self, x: Tensor, g: Tensor, v: Tensor) -> Tensor: ...

    def project(self, x: Tensor) -> Tensor: ...

    def change(self, x: Tensor, origin: Tensor) -> Tensor: ...

    def compiled(self) -> tuple[bool, tuple[Tensor, Tensor, Tensor, Tensor]] | None: ...


@dataclass(frozen=True)
class Quadratic:
    """A rank's model of the objective near `origin`. With h = x - origin and s = A h, it is

        linear·h + Σ_j weights_j (s_j - mean)² / 2 + term(x) - term(origin)

    where mean = Σ_j weights_j s_j / total. Without an intercept, `total` is infinite.
    """

    origin: Tensor
    linear: Tensor
    weights: Tensor
    total: float
    term: Separable
    #: For the order of the steps.
    seed: int = 0
    #: The Hessian's diagonal, if it is known already. Only without an intercept.
    diagonal: Tensor | None = None

    def take(self, index: Tensor) -> "Quadratic":
        diagonal = None if self.diagonal is None else self.diagonal[index]
        own = self.origin[index], self.linear[index]
        return Quadratic(*own, self.weights, self.total, self.term.take(index), self.seed, diagonal)

    def table(self, curvature: Tensor, mass: Tensor | None) -> tuple[Array, bool]:
        """For the compiled steps: a line for each column, and whether the term is the entropy."""
        compiled = self.term.compiled()
        assert compiled is not None
        centring = (0.0, 0.0) if mass is None else (mass, mass / self.total)
        table = np.empty((len(self.origin), 9))
        for place, field in enumerate((self.origin, self.linear, curvature, *centring, *compiled[1])):
            table[:, place] = to_numpy(field)
        return table, compiled[0]


#: sweeper(x, u, damping, thorough) steps every coordinate in place, with step weights times `damping`,
#: and may do more if `thorough`. The gradient at x is linear + Aᵀu on entry, and each step h adds
#: weights·(A h) to u. It returns the weighted squared step, and the model's value at the new x
#: without its quadratic part.
Sweeper = Callable[[Tensor, Tensor, float, bool], tuple[Number, Number]]


class Matrix(ABC):
    """A matrix on a device. Where `weights` are asked for, a 0-d tensor is the same for every row."""

    height: int
    width: int
    nnz: int
    device: torch.device
    #: Whether it is stored by rows.
    by_rows = False

    @property
    @abstractmethod
    def lengths(self) -> Array:
        """The stored entries in each column."""

    @abstractmethod
    def _host(self) -> Columns: ...

    @abstractmethod
    def like(self, columns: Columns) -> "Matrix":
        """Another matrix with the same kernels and device."""

    @abstractmethod
    def take(self, columns: Array, reuse: bool = False) -> "Matrix":
        """The listed columns. `reuse` says that a faster layout would repay its cost."""

    @abstractmethod
    def gradient(self, u: Tensor) -> Tensor:
        """Aᵀu."""

    @abstractmethod
    def squares(self, weights: Tensor) -> Tensor:
        """Σ_j weights_j A_ji² for each column."""

    @abstractmethod
    def row_squares(self, weights: Tensor) -> Tensor:
        """Σ_i weights_i A_ji² for each row."""

    @abstractmethod
    def add(self, h: Tensor, out: Tensor, weights: Tensor | None = None) -> None:
        """out += weights·(A h)."""

    @abstractmethod
    def touched_rows(self) -> Tensor:
        """The row of every stored entry."""

    def by_columns(self) -> "Matrix":
        """The same, or a copy if it is stored by rows."""
        return self.like(self._host()) if self.by_rows else self

    @abstractmethod
    def sweeper(self, model: Quadratic) -> Sweeper: ...

    @abstractmethod
    def slab(self, rows: slice) -> Tensor:
        """Some rows as a dense float64 tensor, with a line for each column. It must not be written to."""

    def slab_as(self, rows: slice, dtype: torch.dtype) -> Tensor:
        return self.slab(rows).to(dtype)

    @abstractmethod
    def sparse_gram(self, weights: Tensor, first: int) -> Any:
        """The lines from `first` on of the lower triangle of AᵀWA, as a SciPy CSR array."""

    def packed_gram(self, weights: Tensor, first: int, dtype: Any) -> Array:
        """The same lines with their zeros, one after another. They may be as rough as `dtype`."""
        lines = self.sparse_gram(weights, first).astype(dtype).toarray()
        return np.asarray(lines[np.tri(len(lines), self.width, first, bool)])

    def hessian(self, weights: Tensor, rough: bool = False) -> Callable[[Tensor], Tensor]:
        """h ↦ Aᵀ(weights·A h), for many uses. `rough` allows the entries to be rounded to float32."""
        return lambda h: self.gradient(self.product(h).mul_(weights))

    def row_counts(self) -> Array:
        """The stored entries in each row."""
        return self._host().row_counts()

    def scipy(self) -> Any:
        """As a SciPy array, which must not be written to."""
        return self._host().scipy()

    def zeros(self, length: int) -> Tensor:
        return torch.zeros(length, dtype=torch.float64, device=self.device)

    def product(self, x: Tensor) -> Tensor:
        out = self.zeros(self.height)
        self.add(x, out)
        return out

    def mass(self, weights: Tensor) -> Tensor:
        """Aᵀweights."""
        return self.gradient(weights.expand(self.height).contiguous())

    def curvature(
        self, weights: Tensor, total: float, squares: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """The diagonal of a `Quadratic`'s Hessian, and its mass if it is centred. For whole columns."""
        squares = self.squares(weights) if squares is None else squares
        if total == torch.inf:
            return squares, None
        mass = self.mass(weights)
        return centred(squares, mass, total), mass


def triangle(lines: int) -> int:
    """The places in so many lines of a lower triangle."""
    return lines * (lines + 1) // 2


def step_weights(diagonal: Tensor, term: Separable) -> Tensor:
    """The diagonal, raised to be constant within each group."""
    if term.groups is None:
        return diagonal
    return torch.zeros_like(diagonal).scatter_reduce_(0, term.groups, diagonal, "amax")[term.groups]


def centred(squares: Tensor, mass: Tensor, total: float) -> Tensor:
    """The floor keeps the diagonal an upper bound where the subtraction loses all its digits."""
    return torch.maximum(squares - mass.square() / total, 1e-12 * squares)
