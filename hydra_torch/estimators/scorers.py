"""scikit-learn's scorers, on rows that may lack some of the classes."""

import copy
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.metrics import check_scoring

from ..util.arrays import Array
from .base import from_torch


def scorer_of(scoring: Any, classes: Array | None = None) -> Any:
    """A metric of probabilities is told all `classes`, since it would take them from the rows it sees."""
    scorer = check_scoring(None, "accuracy" if scoring is None or scoring == "warn" else scoring)
    metric = getattr(scorer, "_score_func", None)
    if classes is None or metric is None or scorer._response_method == "predict":
        return scorer
    accepted, known = inspect.signature(metric).parameters, dict[str, Any]()
    if "labels" in accepted:
        known["labels"] = classes
    if "pos_label" in accepted and len(classes) == 2 and classes.dtype.kind in "OUS":
        known["pos_label"] = classes[1]
    scorer = copy.copy(scorer)
    scorer._kwargs = known | scorer._kwargs
    return scorer


def held_out_scorer(
    scorer: Any, X: Any, y: Array, rows: Array, metadata: dict[str, Any]
) -> Callable[[Any], Any]:
    """A model's score on some rows. Metadata with a value for each row is cut to them too."""

    def cut(value: Any) -> Any:
        by_row = not isinstance(value, str | dict) and hasattr(value, "__len__") and len(value) == len(y)
        return np.asarray(from_torch(value))[rows] if by_row else value

    held_out, given = (X[rows], y[rows]), {name: cut(value) for name, value in metadata.items()}
    return lambda model: scorer(model, *held_out, **given)
