"""A fitted linear model."""

import logging
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ..comm.team import Team
from ..data.vectors import as_weights
from ..errors import InputError
from ..inputs.shard import checked
from ..store.files import StrPath
from ..store.model import StoredModel, read_model, write_model
from ..tables.schema import Schema
from ..util.arrays import Array, some, to_tensor
from ..util.lazy import lazy
from ..util.memory import require_memory
from ..util.text import inert, value_text
from .coefficients import Coefficient, Coefficients, OutputName, OutputNumber, column_name
from .display import html_page, html_table
from .metrics import Link, Tally
from .targets import offsets, scored_targets

#: Beyond this many, as with hashing, a name is made only when it is asked for.
_MOST_LISTED = 2**20


class Model:
    """Get one from a result or from `load`. Only nonzero coefficients are stored.

    With softmax, more than two classes or several outputs, each has a line of coefficients and an intercept.
    """

    #: Tweedie's power, or Huber's delta.
    parameter: float | None = None
    #: The standard deviation of each of `_columns` in the rows that were fitted, if it was measured.
    _deviations: Array | None = None

    def __init__(
        self,
        columns: Array,
        values: Array,
        intercept: float | Array,
        width: int,
        loss: str,
        classes: Array | None,
        origin: Schema,
        parameter: float | None = None,
    ) -> None:
        if some(columns[1:] < columns[:-1]):
            order = np.argsort(columns)
            columns, values = columns[order], values[..., order]
        self._columns, self._values, self._intercept = columns, values, np.asarray(intercept, np.float64)
        self.width, self.loss, self.classes, self.origin = width, loss, classes, origin
        self.parameter = parameter

    @classmethod
    def _one_against_rest(cls, models: Sequence["Model"]) -> "Model":
        columns = models[0]._columns
        for model in models:
            if not np.array_equal(columns, model._columns):
                columns = np.sort(np.concatenate([columns, model._columns]), kind="stable")
                columns = columns[np.diff(columns, prepend=-1) > 0]
        values = np.zeros((len(models), len(columns)))
        for line, model in zip(values, models, strict=True):
            line[np.searchsorted(columns, model._columns)] = model._values
        intercepts, first = np.array([model.intercept for model in models]), models[0]
        return cls(columns, values, intercepts, first.width, first.loss, first.classes, first.origin)

    def _of_fit(self, place: int) -> "Model":
        """From the models of several fits, whose coefficients have a first axis for those."""
        values = self._values[place]
        facts = (self.width, self.loss, self.classes, self.origin, self.parameter)
        used = np.atleast_2d(values).any(0)
        model = Model(self._columns[used], values[..., used], self._intercept[place].copy(), *facts)
        model._deviations = None if self._deviations is None else self._deviations[used]
        return model

    @lazy
    def x(self) -> Tensor:
        """The coefficients, as a dense float64 tensor."""
        require_memory(8 * self._intercept.size * self.width, f"a dense x of {self.width:,} columns")
        x = np.zeros((*self._intercept.shape, self.width))
        x[..., self._columns] = self._values
        return torch.from_numpy(x)

    @property
    def intercept(self) -> Any:
        """A float, or a tensor with one for each class."""
        return torch.tensor(self._intercept) if self._intercept.ndim else float(self._intercept)

    @lazy
    def names(self) -> Sequence[str] | None:
        """The name of each column of x, such as "age" or "cut=Ideal". None unless the data was a table."""
        names = self.origin.column_names
        return names if names is None or len(names) > _MOST_LISTED else list(names)

    @property
    def _link(self) -> Link:
        return Link(self.loss, 0 if self.classes is None else len(self.classes), self.parameter)

    def decision_function(self, A: Any, offset: Any = None) -> Any:
        """A x + intercept + offset: a tensor on A's device if A is a tensor, and else a NumPy array.

        A frame is encoded as the training data was, and brings the offset if that was one of its columns.
        """
        return _like(A, self._offset_scores(A, offset))

    def predict(self, A: Any, offset: Any = None) -> Any:
        """A classifier's labels as they were in y, or a regression's predictions in y's units."""
        return _like(A, self._predictions(self._offset_scores(A, offset)))

    def predict_proba(self, A: Any, offset: Any = None) -> Any:
        """A column for each of `classes`. For the logistic and softmax losses."""
        return _like(A, np.exp(self._link.log_probabilities(self._offset_scores(A, offset))))

    def _predictions(self, scores: Array) -> Array:
        return self._link.means(scores) if self.classes is None else self.classes[self._link.codes(scores)]

    def score(
        self, A: Any, y: Any, sample_weight: Any = None, offset: Any = None, group: Any = None
    ) -> dict[str, float]:
        """Those of accuracy, auc, log_loss, rmse, r2 and deviance that suit the model.

        Rows without a target are left out. With a process `group`, each rank passes its own rows, and all
        get the scores of all rows.
        """
        comm, tally = Team(group=group).processes, self._tally()
        with comm.together():
            if y is None:
                raise InputError("y is missing: there is nothing to score against")
            scores = self._offset_scores(A, offset)
            self._count(tally, scores, y, as_weights(sample_weight, len(scores)))
        totals = tally.totals(comm)
        if not tally.rows:
            raise InputError("no row has a target and a weight above 0: there is nothing to score")
        if tally.strangers and comm.rank == 0:
            logging.getLogger("hydra_torch").warning(
                "%d targets are none of the model's labels", tally.strangers
            )
        return totals

    def _tally(self) -> Tally:
        return Tally(self._link, self._link.metrics)

    def _count(self, tally: Tally, scores: Array, y: Any, weights: Array | None) -> None:
        present, targets = scored_targets(y, scores.shape, self.classes)
        tally.add(scores[present], targets, None if weights is None else weights[present])

    def coefficients(self, A: Any = None) -> Coefficients:
        """The nonzero coefficients by name, largest first.

        A coefficient's `size` is its absolute value times its column's standard deviation, so it does not
        depend on the column's units. A model of a table, or from `path` or `train`, knows these from its
        training rows. Otherwise pass `A` to measure them, or the order is by absolute value.
        """
        return self._ranked(self._deviations if A is None else self._deviations_in(A))

    def _ranked(self, deviations: Array | None, most: int | None = None) -> Coefficients:
        values = np.atleast_2d(self._values)
        lines, places = np.nonzero(values)
        values = values[lines, places]
        sizes = np.abs(values) * (np.nan if deviations is None else deviations[places])
        order = np.lexsort((-np.abs(values), -np.nan_to_num(sizes)))[:most]
        outputs = self._outputs()
        rows = (vector[order].tolist() for vector in (self._columns[places], values, sizes, lines))
        return Coefficients(
            Coefficient(column_name(self.origin, column), value, size, outputs[line])
            for column, value, size, line in zip(*rows, strict=True)
        )

    def _outputs(self) -> list[Any]:
        """What each line of coefficients is for."""
        if self._values.ndim == 1:
            return [None]
        if self.classes is not None:
            return list(self.classes.tolist())
        if len(self.origin.targets) == len(self._values):
            return list(map(OutputName, self.origin.targets))
        return list(map(OutputNumber, range(len(self._values))))

    def _deviations_in(self, A: Any) -> Array:
        matrix, schema = checked(A, like=self.origin)
        places, deviations = self._places(schema, matrix.shape[1]), np.zeros(len(self._columns))
        present = (places >= 0) & (places < matrix.shape[1])
        used = matrix.operator()[:, places[present]].astype(np.float64)
        if not used.shape[0]:
            raise InputError("A has no rows to measure its columns on")
        variances = (used * used).mean(axis=0) - used.mean(axis=0) ** 2 if sp.issparse(used) else used.var(0)
        deviations[present] = np.sqrt(np.maximum(variances, 0))
        return deviations

    def to_linear(self, dtype: torch.dtype | None = None, device: Any = None) -> torch.nn.Linear:
        """A layer that computes `decision_function`, with one output, or one for each of several classes.

        Its dtype is torch's default unless given.
        """
        weight = self.x.reshape(-1, self.width)
        # On the meta device the layer's random initialisation draws nothing from torch's generator.
        layer = torch.nn.Linear(self.width, len(weight), device="meta")
        for name, values in (("weight", weight), ("bias", torch.tensor(self._intercept).reshape(-1))):
            copy = values.to(device, dtype or torch.get_default_dtype(), copy=True)
            setattr(layer, name, torch.nn.Parameter(copy))
        return layer

    def _largest(self, count: int = 5) -> list[str]:
        """Lines of a summary that name the largest coefficients, if the columns have names."""
        if self.origin.column_names is None or not self._values.any():
            return []
        lines = self._ranked(self._deviations, count)._lines(count)
        return [f"{'' if number else 'largest':10} {line}" for number, line in enumerate(lines)]

    def _offset_scores(self, A: Any, offset: Any) -> Array:
        scores = self._scores(A)
        return with_offset(scores, offsets(A, offset, self.origin, len(scores)))

    def _scores(self, A: Any) -> Array:
        matrix, schema = checked(A, like=self.origin)
        places = self._places(schema, matrix.shape[1])
        present = (places >= 0) & (places < matrix.shape[1])
        places, values, operator = places[present], self._values[..., present], matrix.operator()
        if sp.issparse(operator) and matrix.shape[1] > matrix.stored.nnz and matrix.by_rows:
            # Very wide, as hashed features are: allocate nothing of that width.
            seen, entries = np.unique(operator.indices, return_inverse=True)
            operator = sp.csr_array((operator.data, entries, operator.indptr), (matrix.shape[0], len(seen)))
            used = np.isin(places, seen)
            places, values = np.searchsorted(seen, places[used]), values[..., used]
        x = np.zeros((operator.shape[1], *self._intercept.shape))
        x[places] = values.T
        return np.asarray(operator @ x + self._intercept)

    def _places(self, other: Schema, width: int) -> Array:
        """Where the columns of the nonzero coefficients lie in a matrix."""
        return self.origin.places(self._columns, self.width, other, width)

    def save(self, path: StrPath) -> None:
        """Write a safetensors file. If that fails, a file already at `path` stays whole."""
        facts = self.width, self.loss, self.classes, self.origin, self.parameter, self._deviations
        write_model(path, StoredModel(self._columns, self._values, self._intercept, *facts))

    def _facts(self) -> list[tuple[str, str]]:
        """What `inspect` and a notebook show above the coefficients."""
        origin, parameter = self.origin, "power" if self.loss == "tweedie" else "delta"
        facts = {
            "loss": self.loss + ("" if self.parameter is None else f", {parameter} {self.parameter:g}"),
            "target": _listed(origin.targets) or None,
            "classes": None if self.classes is None else _listed(map(value_text, self.classes.tolist())),
            "weights": origin.weights,
            "offset": origin.offset,
            "exposure": origin.exposure,
            "columns": f"{len(self._columns):,} used of {self.width:,}",
            "intercept": _listed(f"{value:.6g}" for value in self._intercept.reshape(-1)),
        }
        return [(name, inert(text)) for name, text in facts.items() if text is not None]

    def _largest_html(self, count: int) -> str:
        return self._ranked(self._deviations, count)._html(int(np.count_nonzero(self._values)))

    def _repr_html_(self) -> str:
        return html_page("Model", html_table(None, self._facts(), "<<"), self._largest_html(20))

    def __repr__(self) -> str:
        classes = "" if self.classes is None else f", {len(self.classes)} classes"
        return f"Model({inert(self.loss)} loss, {len(self._columns)} of {self.width} columns used{classes})"


def with_offset(scores: Array, offset: Array | None) -> Array:
    """A row's offset is added to each of its scores."""
    return scores if offset is None else (scores.T + offset).T


def _listed(texts: Iterable[str], most: int = 10) -> str:
    shown = [inert(text, 30) for text in texts]
    return ", ".join(shown[:most]) + f" and {len(shown) - most} more" * (len(shown) > most)


def _like(A: Any, values: Array) -> Any:
    return to_tensor(values, A.device) if isinstance(A, Tensor) and values.dtype.kind != "U" else values


def load(path: StrPath) -> Model:
    """Read a model that `Model.save` or the train command wrote."""
    stored = read_model(path)
    model = Model(*stored[:-1])
    model._deviations = stored.deviations
    return model
