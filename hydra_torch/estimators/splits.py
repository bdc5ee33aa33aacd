"""scikit-learn's splitters and metadata routing, for the estimators that cross-validate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from ..errors import InputError
from ..selection.folds import Fold
from ..util.arrays import Array
from .base import from_torch


@dataclass(frozen=True)
class Split:
    """How often each row is fitted, and the numbers of the rows that are scored."""

    times: Array
    test: Array

    def fold(self, number: int, weights: Array) -> Fold:
        """For a loss that is a mean, as that of least squares is."""
        if not weights[self.test].any():
            raise InputError(f"the sample weights of fold {number} are all zero in testing")
        testing = np.bincount(self.test, minlength=len(weights))
        return Fold(self.times.take, testing.take, float((weights * self.times).sum() / weights.sum()))


def routes_metadata() -> bool:
    return bool(get_config()["enable_metadata_routing"])


def router(estimator: Any) -> Any:
    """For an estimator whose `fit` passes metadata to its splitter."""
    routes = MetadataRouter(owner=type(estimator).__name__).add_self_request(estimator)
    splitting = MethodMapping().add(caller="fit", callee="split")
    return routes.add(splitter=check_cv(estimator.cv), method_mapping=splitting)


def routed(estimator: Any, method: str, sample_weight: Any, params: dict[str, Any]) -> dict[str, Any]:
    """The metadata for the "splitter" and for the "scorer". Without routing there is only `groups`."""
    if routes_metadata():
        found = process_routing(estimator, method, sample_weight=sample_weight, **params)
        callees = {"splitter": "split", "scorer": "score"}
        return {name: dict(found[name].get(callee, {})) for name, callee in callees.items() if name in found}
    unknown = sorted(params.keys() - ({"groups"} if method == "fit" else set()))
    if unknown:
        raise InputError(
            f"{method} got {', '.join(unknown)}, but passing such metadata on "
            "is only supported if enable_metadata_routing=True: see sklearn.set_config"
        )
    return {"splitter": params}


def splits_of(estimator: Any, X: Any, y: Array, weights: Array, metadata: dict[str, Any]) -> list[Split]:
    splitter = check_cv(estimator.cv, y, classifier=is_classifier(estimator))
    given = {name: from_torch(value) for name, value in metadata.get("splitter", {}).items()}
    rows, splits = np.arange(len(y)), list[Split]()
    for train, test in splitter.split(X, y, **given):
        if not (len(rows[train]) and len(rows[test])):
            raise InputError(f"fold {len(splits)} of cv has no rows, in training or in testing")
        if not weights[train].any():
            raise InputError(f"the sample weights of fold {len(splits)} are all zero in training")
        splits.append(Split(np.bincount(rows[train], minlength=len(y)).astype(np.int32), rows[test]))
    if not splits:
        raise InputError("cv gave no folds: a generator can be used only once, so pass a list")
    return splits
