"""Scoring models on some of the rows that are loaded already."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..data.targets import Targets
from ..fit.fitting import Fit
from ..kernels.columns import Columns
from ..kernels.contract import Matrix
from ..kernels.lines import Lines, lines_of
from ..kernels.rows import Rows, Stored
from ..placement.dataset import Dataset
from ..problem.losses import traits_of
from ..results.fits import Fits
from ..results.metrics import Link, Tally
from ..results.model import Model
from ..util.arrays import Array, spans, to_numpy
from .classes import positives

#: The predictions of several fits are made together, up to about so many numbers.
_AT_ONCE = 2**18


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
    #: The global numbers of its features, ascending, and their places in the matrix.
    features: Array
    places: Array
    #: Where the rows lie among the rank's, and which of them this rank counts.
    rows: Array
    counted: Array
    #: Of those that it counts.
    targets: Targets


class HeldOut:
    """Some rows, copied once for many models. `times` says from their global numbers how often each counts.

    They come from the data as loaded, since a problem's own columns may be centred on its weighted rows.
    Predictions are A x + intercept + offset, by output and row, for each of this process's ranks. Every call
    is collective.
    """

    def __init__(self, fit: Fit, times: Callable[[Array], Array]) -> None:
        def take(index: int) -> _Piece:
            data = fit.datasets[index]
            weights = data.targets.weights * times(data.example_ids)
            rows = np.flatnonzero(weights)
            counted = np.flatnonzero(data.counted_weights[rows])
            features = data.placement.row_ids if data.by_examples else data.column_ids
            places = features.argsort(kind="stable")
            matrix = fit.backends[index].matrix(_some_examples(data, rows))
            targets = replace(data.targets, weights=weights)[rows[counted]]
            return _Piece(matrix, features[places], places, rows, counted, targets)

        self._fit, self._pieces = fit, fit.team.run(take)
        sizes = (max(len(piece.rows), piece.matrix.by_rows * len(piece.places)) for piece in self._pieces)
        self._longest = int(fit.team.processes.max(max(sizes))[0])

    def predictions(self, model: Model) -> list[Array]:
        values = np.atleast_2d(model._values)
        return [z[0] for z in self._predict(model._columns, values[None], model._intercept.reshape(1, -1))]

    def of_fits(self, fits: Fits) -> Iterator[list[Array]]:
        """The predictions of some fits at a time, with a first axis for those."""
        model = fits.model
        intercepts = model._intercept.reshape(len(fits), -1)
        values = model._values.reshape(*intercepts.shape, len(model._columns))
        for span in spans(len(fits), size=max(1, _AT_ONCE // (self._longest * intercepts.shape[1] + 1))):
            yield self._predict(model._columns, values[span], intercepts[span])

    def constant(self, z: float) -> list[Array]:
        """As `predictions`, with one value for every row."""
        return [np.full((1, len(piece.counted)), z) for piece in self._pieces]

    def _predict(self, columns: Array, values: Array, intercepts: Array) -> list[Array]:
        def predict(index: int) -> Array:
            piece, x = self._pieces[index], values.reshape(intercepts.size, len(columns))
            found = np.searchsorted(piece.features, columns)
            own = np.flatnonzero((np.append(piece.features, -1)[found] == columns) & x.any(0))
            own = own[piece.places[found[own]].argsort()]
            z = to_numpy(self._products(index, piece.places[found[own]], x[:, own]))
            z = z if len(piece.counted) == len(piece.rows) else z[:, piece.counted]
            z = z.reshape(*intercepts.shape, len(piece.counted))
            z += intercepts[..., None]
            return z if piece.targets.offset is None else z + piece.targets.offset

        return self._fit.team.run(predict)

    def _products(self, index: int, used: Array, x: Array) -> Tensor:
        """A x for each line of x, which holds the coefficients of the used features."""
        data, backend, piece = self._fit.datasets[index], self._fit.backends[index], self._pieces[index]
        matrix = piece.matrix
        if not (len(piece.rows) and len(used)):
            z = matrix.zeros(len(x) * len(piece.rows)).reshape(len(x), len(piece.rows))
        else:
            if data.by_examples or matrix.by_rows or 2 * len(used) > len(piece.places):
                x, some = np.zeros((len(x), len(piece.places))), x
                x[:, used] = some
            else:
                matrix = matrix.take(used)
            lines = (lines_of if len(x) > 1 else Lines)(matrix, backend.workers)
            z = (lines.gradients if data.by_examples else lines.products)(backend.tensor(x))
        if data.by_examples or not data.placement.shared_count:
            return z
        rows = backend.tensor(piece.rows)
        for line in z:
            whole = matrix.zeros(data.stored.height).index_copy_(0, rows, line)
            data.placement.to(backend.device).complete_rows(whole)
            line.copy_(torch.index_select(whole, 0, rows))
        return z

    def mean_losses(self, predictions: list[Array], positive: int) -> Array:
        """For each fit of `of_fits`. `positive` is the class that is +1, where the loss tells two apart."""
        fit, loss, joint = self._fit, self._fit.settings.loss, traits_of(self._fit.settings.loss).joint

        def weigh(index: int) -> Array:
            targets, tensor, z = self._pieces[index].targets, fit.backends[index].tensor, predictions[index]
            y, sums = targets.y.T, np.zeros(len(z))
            if loss.classifies:
                y = y.astype(np.int64) if joint else np.where(y == positive, 1.0, -1.0)
            if len(targets):
                flat = z.swapaxes(0, 1).reshape(z.shape[1], -1) if joint else z.reshape(-1)
                values = to_numpy(loss.value(tensor(flat), tensor(np.tile(y.reshape(-1), len(z)))))
                sums = np.einsum("fkj,j->f", values.reshape(len(z), -1, len(targets)), targets.weights)
            *totals, weight = fit.team.comms[index].sum(*sums.tolist(), targets.weights.sum())
            return np.asarray(np.divide(totals, weight))

        return fit.team.run(weigh)[0]

    def score(self, predictions: Sequence[Array], metric: str) -> float:
        return self.tally(predictions, (metric,))[1][metric]

    def tally(self, predictions: Sequence[Array], metrics: tuple[str, ...]) -> tuple[Tally, dict[str, float]]:
        def count(index: int) -> tuple[Tally, dict[str, float]]:
            tally = Tally(link_of(self._fit), metrics)
            targets = self._pieces[index].targets
            z = predictions[index]
            tally.add(z[0] if len(z) == 1 else z.T, targets.y, targets.weights)
            return tally, tally.totals(self._fit.team.comms[index])

        return self._fit.team.run(count)[0]


def _some_examples(data: Dataset, rows: Array) -> Stored:
    if data.by_examples:
        return data.columns.take(rows)
    stored = data.stored
    if isinstance(stored, Columns) and stored.height * stored.width <= _AT_ONCE and not stored.is_dense:
        return Columns.dense(stored.scipy().toarray().T[:, rows])  # as quick, with nothing to compile
    return Rows(stored.turned.take(rows)) if isinstance(stored, Rows) else stored.some_rows(rows)
