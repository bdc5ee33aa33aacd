"""What a path returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..util.arrays import Array
from ..util.text import inert, value_text
from . import plots
from .coefficients import column_name
from .display import html_page, html_table, text_table
from .fits import Chain, Single
from .metrics import LARGER_IS_BETTER
from .result import Result, SparseVector


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    strengths: Array
    #: The mean loss on the held-out rows, with a line for each fold and a column for each strength.
    losses: Array
    _fold_weights: Array
    #: What `scores` holds. Unless one was asked for, it is the loss, in the units that `predict` prints.
    metric: str = "loss"
    _scores: Array | None = None
    #: Of the fits to all rows, where those were made.
    _nonzeros: Array | None = None

    def _mean(self, by_fold: Array) -> Array:
        return np.asarray(np.average(by_fold, 0, self._fold_weights))

    def _error(self, by_fold: Array) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            return np.asarray(np.sqrt(self._mean((by_fold - self._mean(by_fold)) ** 2) / (len(by_fold) - 1)))

    @property
    def mean(self) -> Array:
        """Of `losses`."""
        return self._mean(self.losses)

    @property
    def standard_error(self) -> Array:
        return self._error(self.losses)

    @property
    def scores(self) -> Array:
        """The `metric` that chooses the strength, in the shape of `losses`."""
        return self.losses if self._scores is None else self._scores

    @property
    def mean_score(self) -> Array:
        return self._mean(self.scores)

    @property
    def score_error(self) -> Array:
        return self._error(self.scores)

    @property
    def _badness(self) -> Array:
        return -self.mean_score if self.metric in LARGER_IS_BETTER else self.mean_score

    @property
    def best_index(self) -> int:
        return int(self._badness.argmin())

    @property
    def sparsest_index(self) -> int:
        """The largest strength whose mean score is within one standard error of the best."""
        near = self._badness <= (self._badness + self.score_error)[self.best_index]
        return int(np.where(near, self.strengths, -1.0).argmax())

    def plot(self, ax: Any = None) -> Any:
        """Draw the held-out score against the strength, and return the Matplotlib axes."""
        curve = self.mean_score, self.score_error, self.metric, len(self.losses)
        marks = self.best_index, self.sparsest_index
        return plots.cross_validation(self.strengths, self._nonzeros, *curve, *marks, ax)

    def _best_score(self) -> str:
        best = self.best_index
        return f"held-out {self.metric} {self.mean_score[best]:.6g} ± {self.score_error[best]:.2g}"

    def __repr__(self) -> str:
        strength = self.strengths[self.best_index]
        return f"{len(self.losses)} folds choose the strength {strength:.6g}: {self._best_score()}"


@dataclass(frozen=True, eq=False, repr=False)
class Path(Sequence[Result]):
    """A sequence of results, one for each of `strengths`."""

    strengths: Array
    _results: Sequence[Result]
    #: None unless `cv` was given.
    cv: CrossValidation | None
    _loss: str

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> list[Result]: ...
    def __getitem__(self, index: int | slice) -> Result | list[Result]:
        return list(self._results[index]) if isinstance(index, slice) else self._results[index]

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
        """A SciPy CSR array, with each result's x as a row. The lines of several outputs lie end to end."""
        parts = self._results.parts if isinstance(self._results, Chain) else map(Single, self)
        return _stacked([(part.x, len(part)) for part in parts], len(self))

    def plot(self, ax: Any = None, *, sizes: bool = False) -> Any:
        """Draw the coefficients against the strength, name the largest, and return the Matplotlib axes.

        With `sizes`, each is multiplied by its column's standard deviation, so that all share one scale.
        """
        best = None if self.cv is None else self.cv.best_index
        drawn, scaled = self.coefficients, self._sizes()
        if sizes and scaled is None:
            raise InputError("the columns of this path were not measured: plot it without sizes")
        scaled = drawn if scaled is None else scaled
        label = "coefficient" + " × standard deviation" * sizes
        curves = scaled if sizes else drawn, scaled, self._name, label
        return plots.coefficient_path(self.strengths, self._nonzeros(), *curves, best, ax)

    def _nonzeros(self) -> Array:
        return np.array([result.nonzeros for result in self])

    def _sizes(self) -> Any:
        """As `coefficients`, each times its column's standard deviation. None if those are not known."""
        parts = []
        for result in self:
            model = result._gathered
            if model is None or model._deviations is None or model.width != result._x.length:
                return None
            parts.append(
                replace(result._x, positions=model._columns, values=model._values * model._deviations)
            )
        return _stacked([(part, 1) for part in parts], len(self))

    def _name(self, place: int) -> str:
        """Of a column of `coefficients`."""
        x, model = self[0]._x, self[0]._gathered
        line, column = divmod(place, x.length)
        name = f"x[{column}]"
        if model is not None and model.width == x.length:
            name = inert(column_name(model.origin, column), 28)
        if x.values.ndim == 1:
            return name
        label = line if model is None else model._outputs()[line]
        return f"{name} ({inert(value_text(label), 12)})"

    def _headline(self) -> str:
        short = sum(not result.converged for result in self)
        return (
            f"{len(self)} fits of the {self._loss} loss in {sum(result.seconds for result in self):.3g} s: "
            + (f"{short} not converged" if short else "all converged")
        )

    def _table(self) -> tuple[list[str], list[list[str]], str]:
        """Some of the points, and the chosen ones."""
        cv, header, rows = self.cv, ["index", "strength", "nonzeros", "objective"], []
        shown = set(np.linspace(0, len(self) - 1, 8).round().astype(int).tolist())
        marks = {cv.sparsest_index: "within one standard error", cv.best_index: "best"} if cv else {}
        for i in sorted(shown | set(marks)):
            row = [str(i), f"{self.strengths[i]:.4g}", str(self[i].nonzeros), f"{self[i].objective:.7g}"]
            rows.append([*row, f"{cv.mean_score[i]:.6g}", marks.get(i, "")] if cv else row)
        return ([*header, f"held-out {cv.metric}", ""], rows, ">>>>><") if cv else (header, rows, ">>>>")

    def __repr__(self) -> str:
        return "\n".join([self._headline(), *text_table(*self._table())])

    def _repr_html_(self) -> str:
        model = self.best._gathered if self.cv else None
        largest = "" if model is None else html_page("At the best strength", model._largest_html(10))
        return html_page(self._headline(), html_table(*self._table()), largest)


def _stacked(parts: Sequence[tuple[SparseVector, int]], count: int) -> Any:
    """A row for each of the first `count` fits. Each vector comes with the number of fits that it holds."""
    lengths, places, values, width = [np.zeros(1, int)], [], [], 0
    for x, fits in parts:
        outputs, order = math.prod(x.values.shape[:-1]) // fits, np.argsort(x.positions)
        by_fit, width = x.values[..., order].reshape(fits, outputs * len(order)), outputs * x.length
        kept = by_fit != 0
        numbers = (x.length * np.arange(outputs)[:, None] + x.positions[order]).reshape(-1)
        lengths.append(kept.sum(1))
        places.append(numbers[kept.nonzero()[1]])
        values.append(by_fit[kept])
    starts = np.concatenate(lengths).cumsum()[: count + 1]
    entries = (np.concatenate(arrays)[: starts[-1]] for arrays in (values, places))
    return sp.csr_array((*entries, starts), (count, width))
