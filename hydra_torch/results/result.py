"""What a run returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import require_choice
from ..util.arrays import Array, to_tensor
from ..util.lazy import lazy
from . import plots
from .display import html_page, html_table
from .model import Model

_NO_GAP = "none, so the result is not certified (a gap needs a penalty on every column)"


@dataclass(frozen=True)
class Record:
    """The state of a run after one step: an epoch of Hydra, or a working set of BlockHydra."""

    round: int
    epoch: float
    seconds: float
    objective: float
    gap: float | None
    nonzeros: int


@dataclass(frozen=True)
class SparseVector:
    """How a result keeps x, so that a long path on wide data stays small."""

    positions: Array
    #: With a line for each class or output, if there are several.
    values: Array
    length: int
    device: torch.device

    def array(self) -> Array:
        x = np.zeros((*self.values.shape[:-1], self.length))
        x[..., self.positions] = self.values
        return x

    def dense(self) -> Tensor:
        return to_tensor(self.array(), self.device)


@dataclass(eq=False, kw_only=True, repr=False)
class Result:
    _x: SparseVector
    #: The names of the whole model's columns, where they are known.
    _names: Sequence[str] | None
    #: A float, or a tensor with one for each class or output.
    intercept: Any
    objective: float
    #: An upper bound on objective - optimum, or None where the problem has none.
    gap: float | None
    converged: bool
    rounds: int
    epochs: float
    seconds: float
    history: list[Record]
    #: converged, max_rounds, max_seconds, callback, interrupted, stalled or separable.
    stop_reason: str
    ranks: int
    #: How the matrix was divided among them: "rows" or "columns".
    split: str = "columns"
    #: The payload of all ranks' messages, set-up included.
    bytes_sent: int
    #: The factor by which the run had to raise β; 1 if it never diverged.
    beta_raised: float
    #: What the solver chose, such as the orientation, τ and β.
    details: dict[str, Any]
    _model: Model | Callable[[], Model]

    @lazy
    def x(self) -> Tensor:
        """The coefficients of the columns that were passed, as a dense float64 tensor."""
        return self._x.dense()

    @property
    def nonzeros(self) -> int:
        """In the whole model."""
        return self.history[-1].nonzeros

    @property
    def model(self) -> Model:
        """The whole model. After a run on shards, all ranks must ask for it together the first time."""
        if not isinstance(self._model, Model):
            self._model = self._model()
        return self._model

    @property
    def _gathered(self) -> Model | None:
        """Gathering a model is collective, which showing a result must not be."""
        return self._model if isinstance(self._model, Model) else None

    def _headline(self) -> str:
        ending = "converged" if self.converged else f"not converged ({self.stop_reason})"
        ranks = "1 rank" if self.ranks == 1 else f"{self.ranks} ranks, split by {self.split}"
        return (
            f"{self.details['method']} on {ranks}: {ending} "
            f"after {self.rounds} rounds, {self.epochs:.3g} epochs and {self.seconds:.3g} s"
        )

    def _facts(self) -> list[tuple[str, str]]:
        facts = {
            "objective": f"{self.objective:.10g}",
            "gap": _NO_GAP if self.gap is None else f"{self.gap:.3g}",
            "nonzeros": str(self.nonzeros),
        }
        if isinstance(self.intercept, list):
            facts["classes"] = f"{len(self.intercept)}, each against the rest"
        elif self._x.values.ndim == 2:
            has_classes = self._gathered is not None and self._gathered.classes is not None
            facts["classes" if has_classes else "outputs"] = str(len(self._x.values))
        elif self.intercept:
            facts["intercept"] = f"{self.intercept:.6g}"
        if self.beta_raised > 1:
            facts["beta"] = f"raised {self.beta_raised:g} times over, to recover from divergence"
        return list(facts.items())

    def summary(self) -> str:
        """A few lines for a person to read."""
        lines = [self._headline(), *(f"{name:10} {text}" for name, text in self._facts())]
        return "\n".join(lines + (self._gathered._largest() if self._gathered else []))

    def _repr_html_(self) -> str:
        largest = self._gathered._largest_html(10) if self._gathered else ""
        return html_page(self._headline(), html_table(None, self._facts(), "<<"), largest)

    def plot(self, ax: Any = None, *, against: str = "round", label: str | None = None) -> Any:
        """Draw the duality gap against "round", "epoch" or "seconds", and return the Matplotlib axes.

        To compare runs, pass the same axes to each, with a label.
        """
        require_choice("against", against, plots.AXES)
        return plots.convergence(self.history, ax, against, label)

    __repr__ = summary
