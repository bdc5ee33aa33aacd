"""Scoring models on some of the rows that are loaded already."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..data.targets import Targets
from ..fit.fitting import Fit
from ..kernels.contract import Matrix
from ..kernels.rows import Rows, Stored
from ..placement.dataset import Dataset
from ..problem.losses import row_losses, traits_of
from ..results.metrics import Link, Tally
from ..results.model import Model, with_offset
from ..util.arrays import Array, to_numpy
from .classes import positives


def link_of(fit: Fit) -> Link:
    traits, classes = traits_of(fit.settings.loss), fit.extent.classes
    return Link(traits.name, 0 if classes is None else len(classes), traits.parameter)


def loss_as_score(fit: Fit) -> tuple[str, float]:
    """The name that the mean loss has among the scores, and the factor that turns it into that score."""
    link, y = link_of(fit), fit.datasets[0].targets.y
    if len(positives(fit)) > 1:
        return f"{link.loss} loss of all classes", 1.0
    if link.loss == "square":
        return "mean squared error", 2 / int(np.prod(y.shape[1:]))
    if link.is_log:
        return "deviance", 2.0
    return "log_loss" if link.gives_probabilities else f"{link.loss} loss", 1.0


@dataclass(frozen=True)
class _Piece:
    """One rank's part of the held-out rows."""

    matrix: Matrix
    #: The global numbers of its features.
    features: Array
    #: Where the rows lie among the rank's, and which of them this rank counts.
    rows: Array
    counted: Array
    #: Of those that it counts.
    targets: Targets


class HeldOut:
    """The rows whose global numbers pass a test, copied once for many models. Every call is collective.

    They come from the data as loaded, since a problem's own columns may be centred on its weighted rows.
    """

    def __init__(self, fit: Fit, holds: Callable[[Array], Array]) -> None:
        def take(index: int) -> _Piece:
            data = fit.datasets[index]
            rows = np.flatnonzero(holds(data.example_ids) & (data.targets.weights > 0))
            counted = np.flatnonzero(data.counted_weights[rows])
            features = data.placement.row_ids if data.by_examples else data.column_ids
            matrix = fit.backends[index].matrix(_some_examples(data, rows))
            return _Piece(matrix, features, rows, counted, data.targets[rows[counted]])

        self._fit, self._pieces = fit, fit.team.run(take)

    def predictions(self, model: Model) -> list[Array]:
        """A x + intercept + offset, for each of this process's ranks."""

        def predict(index: int) -> Array:
            piece = self._pieces[index]
            x = model._at(piece.features)
            lines = np.array([to_numpy(self._product(index, line)) for line in np.atleast_2d(x)])
            z = (lines.T if x.ndim == 2 else lines[0])[piece.counted] + model._intercept
            return with_offset(z, piece.targets.offset)

        return self._fit.team.run(predict)

    def constant(self, z: float) -> list[Array]:
        """As `predictions`, with one value for every row."""
        return [np.full(len(piece.counted), z) for piece in self._pieces]

    def _product(self, index: int, x: Array) -> Tensor:
        data, backend, piece = self._fit.datasets[index], self._fit.backends[index], self._pieces[index]
        matrix, used = piece.matrix, np.flatnonzero(x)
        if not (len(piece.rows) and len(used)):
            z = matrix.zeros(len(piece.rows))
        elif data.by_examples:
            z = matrix.gradient(backend.tensor(x))
        elif matrix.by_rows or 2 * len(used) > len(x):
            z = matrix.product(backend.tensor(x))
        else:
            z = matrix.take(used).product(backend.tensor(x[used]))
        if data.by_examples or not data.placement.shared_count:
            return z
        rows = backend.tensor(piece.rows)
        whole = matrix.zeros(data.stored.height).index_copy_(0, rows, z)
        data.placement.to(backend.device).complete_rows(whole)
        return torch.index_select(whole, 0, rows)

    def mean_loss(self, predictions: list[Array], positive: int) -> float:
        """`positive` is the class that is +1, where the loss tells two apart."""
        fit, loss = self._fit, self._fit.settings.loss

        def weigh(index: int) -> float:
            targets, tensor = self._pieces[index].targets, fit.backends[index].tensor
            y = targets.y
            if loss.classifies:
                y = y.astype(np.int64) if traits_of(loss).joint else np.where(y == positive, 1.0, -1.0)
            values = to_numpy(row_losses(loss, tensor(predictions[index]), tensor(y))) if len(y) else y[:0]
            own = targets.weights @ values.reshape(-1), targets.weights.sum()
            total, weight = fit.team.comms[index].sum(*own)
            return total / weight

        return fit.team.run(weigh)[0]

    def score(self, predictions: list[Array], metric: str) -> float:
        return self.tally(predictions, (metric,))[1][metric]

    def tally(self, predictions: list[Array], metrics: tuple[str, ...]) -> tuple[Tally, dict[str, float]]:
        def count(index: int) -> tuple[Tally, dict[str, float]]:
            tally, targets = Tally(link_of(self._fit), metrics), self._pieces[index].targets
            tally.add(predictions[index], targets.y, targets.weights)
            return tally, tally.totals(self._fit.team.comms[index])

        return self._fit.team.run(count)[0]


def _some_examples(data: Dataset, rows: Array) -> Stored:
    if data.by_examples:
        return data.columns.take(rows)
    stored = data.stored
    return Rows(stored.turned.take(rows)) if isinstance(stored, Rows) else stored.some_rows(rows)
