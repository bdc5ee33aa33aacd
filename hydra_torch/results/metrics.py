"""How good predictions are. Each figure is defined here once, for `score`, the commands and folds."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import log_expit, log_softmax

from ..comm import Communicator
from ..errors import InputError
from ..problem.losses import LOSSES, named_loss, traits_of
from ..util.arrays import Array, to_tensor
from ..util.text import inert

LARGER_IS_BETTER = frozenset({"accuracy", "auc", "r2"})
#: Each rank offers this many of its scores, to divide their range among the ranks.
_SAMPLES = 64


@dataclass(frozen=True)
class Link:
    """What a model's scores z = A x + intercept + offset stand for."""

    loss: str
    #: How many there are, or 0 for a regression.
    classes: int = 0
    #: Tweedie's power, or Huber's delta.
    parameter: float | None = None

    @property
    def gives_probabilities(self) -> bool:
        return self.loss in ("logistic", "softmax")

    @property
    def is_log(self) -> bool:
        """A user's own loss is known by its name alone, and predicts z."""
        built_in = self.loss in LOSSES or self.parameter is not None
        return built_in and traits_of(named_loss(self.loss, self.parameter)).log_link

    @property
    def metrics(self) -> tuple[str, ...]:
        if self.classes:
            return ("accuracy", *["auc"] * (self.classes == 2), *["log_loss"] * self.gives_probabilities)
        return ("rmse", "r2", *["deviance"] * self.is_log)

    def require_metric(self, name: str, metric: object) -> None:
        if metric not in self.metrics:
            kind = f"the {self.loss} loss" + f" with {self.classes} classes" * (self.classes > 2)
            raise InputError(f"{name} must be one of {', '.join(self.metrics)} for {kind}, not {metric!r}")

    def require_probabilities(self) -> None:
        if not self.gives_probabilities:
            raise InputError(
                f"the {inert(self.loss)} loss gives no probabilities: fit with logistic or softmax"
            )

    def means(self, z: Array) -> Array:
        """A regression's predictions."""
        with np.errstate(over="ignore"):
            return np.exp(z) if self.is_log else z

    def codes(self, z: Array) -> Array:
        """The number of each row's likeliest class."""
        return np.asarray(z.argmax(axis=1) if z.ndim == 2 else (z > 0).astype(int))

    def log_probabilities(self, z: Array) -> Array:
        """Classes that were each fitted against the rest have theirs scaled to sum to 1."""
        self.require_probabilities()
        if z.ndim == 1:
            return np.asarray(log_expit(np.column_stack([-z, z])))
        return np.asarray(log_softmax(z if self.loss == "softmax" else log_expit(z), axis=1)) if len(z) else z

    def deviances(self, z: Array, y: Array) -> Array:
        """Twice the loss. It is not finite where a target is outside the loss's domain."""
        return np.asarray(2 * named_loss(self.loss, self.parameter).value(to_tensor(z), to_tensor(y)))


@dataclass
class Tally:
    """The scores of rows that come in batches, and on many ranks. All are means, by the rows' weights."""

    link: Link
    wanted: tuple[str, ...]
    rows: int = 0
    #: The rows whose label is none of the model's. They count as wrong, and have no part in auc or log_loss.
    strangers: int = 0
    #: After `totals`, as a regression's `rmse` squared, but for the mean over several outputs.
    mean_squared_error: float = math.nan
    weighted: bool = False
    #: For each batch, its weight and then its weighted sums.
    _sums: list[list[float]] = field(default_factory=list)
    #: For each batch of a regression, by output: the squared error, y's mean, and y's squares about that.
    _moments: list[Array] = field(default_factory=list)
    _ranked: list[tuple[Array, Array]] = field(default_factory=list)

    def add(self, z: Array, y: Array, weights: Array | None = None) -> None:
        """A classifier's y is its classes' numbers, and -1 for any other label."""
        w = np.broadcast_to(1.0, len(y)) if weights is None else weights
        if not w.all():
            z, y, w = z[w > 0], y[w > 0], w[w > 0]
        if len(y):
            self.rows, self.weighted = self.rows + len(y), self.weighted or bool((w != 1).any())
            (self._add_labels if self.link.classes else self._add_numbers)(z, y, w)

    def _add_labels(self, z: Array, y: Array, w: Array) -> None:
        total, right, known = w.sum(), w @ (self.link.codes(z) == y), y >= 0
        if not known.all():
            self.strangers += int((~known).sum())
            z, y, w = z[known], y[known], w[known]
        surprise = 0.0
        if "log_loss" in self.wanted:
            surprise = -float(w @ self.link.log_probabilities(z)[np.arange(len(y)), y])
        if "auc" in self.wanted:
            self._ranked.append((z if z.ndim == 1 else z[:, 1] - z[:, 0], np.where(y == 1, w, -w)))
        self._sums.append([total, right, w.sum(), surprise])

    def _add_numbers(self, z: Array, y: Array, w: Array) -> None:
        total, deviance = w.sum(), float(w @ self.link.deviances(z, y)) if "deviance" in self.wanted else 0.0
        predicted, y = self.link.means(z).reshape(len(y), -1), y.reshape(len(y), -1)
        mean = y[0] + w @ (y - y[0]) / total  # exact for a constant y
        with np.errstate(over="ignore"):
            self._moments.append(np.array([w @ (predicted - y) ** 2, mean, w @ (y - mean) ** 2]))
        self._sums.append([total, deviance, 0.0, 0.0])

    def totals(self, comm: Communicator) -> dict[str, float]:
        """Collective, and called once. A figure that the rows leave undefined is NaN."""
        own = np.reshape(self._sums, (-1, 4))
        rows, strangers, weighted, total, first, known, surprise = comm.sum(
            self.rows, self.strangers, self.weighted, *own.sum(axis=0)
        )
        self.rows, self.strangers, self.weighted = int(rows), int(strangers), bool(weighted)
        if not rows:
            return dict.fromkeys(self.wanted, math.nan)
        if self.link.classes:
            found = {"accuracy": first / total, "log_loss": surprise / known if known else math.nan}
            if "auc" in self.wanted:
                parts = zip((np.zeros(0), np.zeros(0)), *self._ranked, strict=True)
                found["auc"] = auc(comm, *map(np.concatenate, parts))
        else:
            errors, _, spread = self._all_moments(comm, own[:, 0])
            unexplained = np.divide(errors, spread, out=(errors > 0).astype(float), where=spread > 0)
            self.mean_squared_error = errors.mean() / total
            found = {"rmse": np.sqrt(errors / total).mean(), "r2": 1 - unexplained.mean()}
            found["deviance"] = first / total
        return {name: float(found[name]) for name in self.wanted}

    def _all_moments(self, comm: Communicator, weights: Array) -> Array:
        own = _pooled(weights, np.array(self._moments)).reshape(-1) if len(weights) else np.zeros(0)
        weights = comm.all_gather(weights.sum(keepdims=True)[: len(weights)])
        return _pooled(weights, comm.all_gather(own).reshape(len(weights), 3, -1))


def _pooled(weights: Array, moments: Array) -> Array:
    """Squares are taken about the means, as those about 0 would lose every digit of a large y."""
    errors, means, spreads = moments.transpose(1, 0, 2)
    mean = means[0] + weights @ (means - means[0]) / weights.sum()
    return np.array([errors.sum(axis=0), mean, spreads.sum(axis=0) + weights @ (means - mean) ** 2])


def auc(comm: Communicator, z: Array, signed: Array) -> float:
    """Collective. The exact area under the ROC curve. `signed` is a row's weight, negated for class 0.

    Each rank takes one range of the scores, so ties meet on one rank and none holds all rows.
    """
    if comm.size > 1:
        order = np.argsort(z)
        z, signed = z[order], signed[order]
        offered = np.sort(comm.all_gather(z[:: max(1, len(z) // _SAMPLES)]))
        if len(offered):
            cuts = np.searchsorted(z, offered[np.arange(1, comm.size) * len(offered) // comm.size])
            z, signed = (np.concatenate(comm.all_to_all(np.split(vector, cuts))) for vector in (z, signed))
    level = np.unique(z, return_inverse=True)[1]
    positive, negative = (np.bincount(level, np.maximum(sign * signed, 0)) for sign in (1, -1))
    own = np.array([positive @ (np.cumsum(negative) - negative / 2), positive.sum(), negative.sum()], float)
    pairs, positives, negatives = comm.all_gather(own).reshape(-1, 3).T
    all_pairs = positives.sum() * negatives.sum()
    across = positives @ (np.cumsum(negatives) - negatives)
    return float((pairs.sum() + across) / all_pairs) if all_pairs else math.nan
