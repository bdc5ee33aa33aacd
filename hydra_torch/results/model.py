"""A fitted linear model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ..inputs.shard import checked
from ..store.files import StrPath
from ..store.model import StoredModel, read_model, write_model
from ..tables.schema import Schema
from ..util.arrays import Array, to_tensor
from ..util.lazy import lazy
from ..util.memory import require_memory
from ..util.text import inert, value_text


class Model:
    """Get one from a result or from `load`. Only nonzero coefficients are stored.

    With more than two classes there is one line of coefficients, and one intercept, for each.
    """

    def __init__(
        self,
        columns: Array,
        values: Array,
        intercept: float | Array,
        width: int,
        loss: str,
        classes: Array | None,
        origin: Schema,
    ) -> None:
        if (columns[1:] < columns[:-1]).any():
            order = np.argsort(columns)
            columns, values = columns[order], values[..., order]
        self._columns, self._values, self._intercept = columns, values, np.asarray(intercept, np.float64)
        self.width, self.loss, self.classes, self.origin = width, loss, classes, origin

    @classmethod
    def _one_against_rest(cls, models: Sequence["Model"]) -> "Model":
        columns = np.unique(np.concatenate([model._columns for model in models]))
        values = np.zeros((len(models), len(columns)))
        for line, model in zip(values, models, strict=True):
            line[np.searchsorted(columns, model._columns)] = model._values
        intercepts, first = np.array([model.intercept for model in models]), models[0]
        return cls(columns, values, intercepts, first.width, first.loss, first.classes, first.origin)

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

    def decision_function(self, A: Any) -> Any:
        """A x + intercept: a tensor on A's device if A is a tensor, and else a NumPy array."""
        return _like(A, self._scores(A))

    def predict(self, A: Any) -> Any:
        """A classifier's labels as they were in y, or a regression's `decision_function`."""
        return _like(A, self._labels(self._scores(A)))

    def _labels(self, scores: Array) -> Array:
        if self.classes is None:
            return scores
        codes: Array = scores.argmax(axis=1) if scores.ndim == 2 else (scores > 0).astype(int)
        return self.classes[codes]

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

    def _at(self, columns: Array) -> Array:
        """The coefficients of some columns, with nothing allocated of the model's width."""
        places = np.searchsorted(self._columns, columns)
        found = np.append(self._columns, -1)[places] == columns
        return np.where(found, np.append(self._values, 0.0)[places], 0.0)

    def _largest(self, count: int = 5) -> list[str]:
        """Lines of a summary that name the largest coefficients, if the columns have names."""
        names = self.origin.names
        if names is None:
            return []
        values = self._values.reshape(-1)
        lines: list[str] = []
        for i in np.argsort(-np.abs(values), kind="stable")[: min(count, np.count_nonzero(values))]:
            line, place = divmod(i, len(self._columns))
            name = inert(names[self._columns[place]], 60)
            if self.classes is not None and len(self.classes) > 2:
                name += f", for class {inert(value_text(self.classes[line].item()), 30)}"
            lines.append(f"{'' if lines else 'largest':10} {values[i]:<+12.6g} {name}")
        return lines

    def _scores(self, A: Any) -> Array:
        matrix, schema = checked(A)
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
        numbers = self._columns, self._values, self._intercept
        write_model(path, StoredModel(*numbers, self.width, self.loss, self.classes, self.origin))

    def __repr__(self) -> str:
        classes = "" if self.classes is None else f", {len(self.classes)} classes"
        return f"Model({inert(self.loss)} loss, {len(self._columns)} of {self.width} columns used{classes})"


def _like(A: Any, values: Array) -> Any:
    return to_tensor(values, A.device) if isinstance(A, Tensor) and values.dtype.kind != "U" else values


def load(path: StrPath) -> Model:
    """Read a model that `Model.save` or the train command wrote."""
    return Model(*read_model(path))
