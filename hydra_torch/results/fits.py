"""The fits of a path, kept in arrays until their results are asked for."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..util.arrays import Array, to_tensor
from ..util.lazy import lazy
from .model import Model
from .result import Record, Result, SparseVector

#: The places of a record's fields in a row of a history.
_SECONDS, _GAP, _NONZEROS = 2, 4, 5


class Fits(Sequence[Result]):
    """Consecutive fits. The coefficients of `x` and `model` can be reshaped to a first axis for the fits."""

    x: SparseVector

    @property
    @abstractmethod
    def model(self) -> Model:
        """As collective as `Result.model`."""

    @abstractmethod
    def figures(self) -> tuple[Array, Array, Array]:
        """Each fit's nonzeros, steps, and gap or NaN."""


class Single(Fits):
    def __init__(self, result: Result) -> None:
        self._result, self.x = result, result._x

    def __len__(self) -> int:
        return 1

    def __getitem__(self, index: Any) -> Any:
        return [self._result][index]

    @property
    def model(self) -> Model:
        return self._result.model

    def figures(self) -> tuple[Array, Array, Array]:
        result = self._result
        return np.array([result.nonzeros]), np.array([len(result.history) - 1]), np.array([result.gap], float)


@dataclass(eq=False)
class Batch(Fits):
    """Fits that have all converged. On a small table, building a result takes longer than its fit."""

    x: SparseVector
    _model: Model
    #: A row for each record of each fit, with the clock's time for its seconds; and where each fit's end.
    _history: Array
    _ends: Array
    _started: float
    #: The fields that all the results share.
    _facts: dict[str, Any]
    _built: dict[int, Result] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self._ends)

    def __getitem__(self, index: Any) -> Any:
        place = range(len(self))[index]
        if place not in self._built:
            self._built[place] = self._result(place)
        return self._built[place]

    @property
    def model(self) -> Model:
        return self._model

    def figures(self) -> tuple[Array, Array, Array]:
        return self._figures

    @lazy
    def _figures(self) -> tuple[Array, Array, Array]:
        steps = self._ends - 1
        last = self._history.take(steps, 0)
        steps[1:] -= self._ends[:-1]
        return last[:, _NONZEROS].astype(int), steps, last[:, _GAP]

    def _result(self, place: int) -> Result:
        first = self._ends[place - 1] if place else 0
        started = float(self._history[first - 1, _SECONDS]) if place else self._started
        history = [
            Record(int(rounds), epochs, max(time - started, 0.0), objective, gap, int(nonzeros))
            for rounds, epochs, time, objective, gap, nonzeros in self._history[
                first : self._ends[place]
            ].tolist()
        ]
        model, last, values = self._model._of_fit(place), history[-1], self.x.values[place]
        used = np.atleast_2d(values).any(0)
        steps = (
            dict.fromkeys(self._facts["details"]["inner_solvers"], len(history) - 1) if history[1:] else {}
        )
        several = model._intercept.ndim
        return Result(
            _x=replace(self.x, positions=self.x.positions[used], values=values[..., used]),
            intercept=to_tensor(model._intercept.copy(), self.x.device) if several else model.intercept,
            objective=last.objective,
            gap=last.gap,
            converged=True,
            rounds=last.round,
            epochs=last.epoch,
            seconds=last.seconds,
            history=history,
            stop_reason="converged",
            _model=model,
            **self._facts | {"details": self._facts["details"] | {"inner_solvers": steps}},
        )


class Chain(Sequence[Result]):
    """The first `count` of several `Fits` in a row."""

    def __init__(self, parts: Sequence[Fits], count: int | None = None) -> None:
        self._places = [(part, place) for part in parts for place in range(len(part))][:count]
        self.parts = list(dict.fromkeys(part for part, _ in self._places))

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [part[place] for part, place in self._places[index]]
        part, place = self._places[index]
        return part[place]

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)

    def figures(self) -> list[Array]:
        """As `Fits.figures`."""
        by_part = (part.figures() for part in self.parts)
        return [np.concatenate(figure)[: len(self)] for figure in zip(*by_part, strict=True)]

    def dense(self) -> tuple[Array, Array]:
        """Collective. x and the intercepts, by fit and output."""
        x = [part.x.array().reshape(len(part), -1, part.x.length) for part in self.parts]
        intercepts = [part.model._intercept.reshape(len(part), -1) for part in self.parts]
        return np.concatenate(x)[: len(self)], np.concatenate(intercepts)[: len(self)]
