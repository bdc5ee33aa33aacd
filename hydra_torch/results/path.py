"""What a path returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..util.arrays import Array
from . import plots
from .result import Result


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    strengths: Array
    #: The mean loss on the held-out rows, with a line for each fold and a column for each strength.
    losses: Array
    _fold_weights: Array

    @property
    def mean(self) -> Array:
        return np.asarray(np.average(self.losses, 0, self._fold_weights))

    @property
    def standard_error(self) -> Array:
        variance = np.average((self.losses - self.mean) ** 2, 0, self._fold_weights)
        return np.asarray(np.sqrt(variance / (len(self.losses) - 1)))

    @property
    def best_index(self) -> int:
        return int(self.mean.argmin())

    @property
    def sparsest_index(self) -> int:
        """The largest strength whose mean loss is within one standard error of the least."""
        near = self.mean <= (self.mean + self.standard_error)[self.best_index]
        return int(np.where(near, self.strengths, -1.0).argmax())

    def plot(self, ax: Any = None) -> Any:
        """Draw the held-out loss against the strength, and return the Matplotlib axes."""
        curve = self.strengths, self.mean, self.standard_error
        return plots.cross_validation(*curve, len(self.losses), self.best_index, self.sparsest_index, ax)

    def __repr__(self) -> str:
        best = self.best_index
        return (
            f"{len(self.losses)} folds: the held-out loss is least at strength {self.strengths[best]:.6g}, "
            f"where it is {self.mean[best]:.6g} ± {self.standard_error[best]:.2g}"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Path(Sequence[Result]):
    """A sequence of results, one for each of `strengths`."""

    strengths: Array
    _results: list[Result]
    #: None unless `cv` was given.
    cv: CrossValidation | None
    _loss: str

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> list[Result]: ...
    def __getitem__(self, index: int | slice) -> Result | list[Result]:
        return self._results[index]

    def __len__(self) -> int:
        return len(self._results)

    @property
    def best(self) -> Result:
        """The fit to all rows, at the strength that cross-validation chose."""
        if self.cv is None:
            raise InputError("nothing says which point is best: call path with cv=5, for example")
        return self[self.cv.best_index]

    @property
    def coefficients(self) -> Any:
        """A SciPy CSR array, with each result's x as a row."""
        parts = [result._x for result in self]
        starts = np.cumsum([0, *(len(part.values) for part in parts)])
        values, positions = (
            np.concatenate([p.values for p in parts]),
            np.concatenate([p.positions for p in parts]),
        )
        return sp.csr_array((values, positions, starts), (len(self), parts[0].length)).sorted_indices()

    def plot(self, ax: Any = None) -> Any:
        """Draw the coefficients against the strength, and return the Matplotlib axes."""
        best = None if self.cv is None else self.cv.best_index
        return plots.coefficient_path(self.strengths, self.coefficients, self[0]._names, best, ax)

    def __repr__(self) -> str:
        short = sum(not result.converged for result in self)
        lines = [
            f"{len(self)} fits of the {self._loss} loss in {sum(result.seconds for result in self):.3g} s: "
            + (f"{short} not converged" if short else "all converged"),
            f"{'index':>5} {'strength':>11} {'nonzeros':>9} {'objective':>13}"
            + "  held-out loss" * bool(self.cv),
        ]
        shown = set(np.linspace(0, len(self) - 1, 8).round().astype(int).tolist())
        for i in sorted(shown | {self.cv.best_index} if self.cv else shown):
            line = f"{i:5} {self.strengths[i]:11.4g} {self[i].nonzeros:9} {self[i].objective:13.7g}"
            if self.cv:
                line += f" {self.cv.mean[i]:14.6g}" + "  best" * (i == self.cv.best_index)
            lines.append(line)
        return "\n".join(lines)
