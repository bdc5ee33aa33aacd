"""The benchmark's problems. Each computes its own objective, so no solver grades itself."""

import importlib.util
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp, xlogy

import hydra_torch as ht

#: Holds corpora.py and workloads.py, which load the real data as matrices and targets.
CORPORA = Path(__file__).resolve().parents[3] / "shared" / "data"

_LOSSES = {
    "square": lambda z, y: (z - y) ** 2 / 2,
    "logistic": lambda z, y: np.logaddexp(0, -y * z),
    "squared_hinge": lambda z, y: np.maximum(0, 1 - y * z) ** 2 / 2,
    "poisson": lambda z, y: np.exp(z) - y * z + xlogy(y, y) - y,
    "softmax": lambda z, y: logsumexp(z, axis=1) - z[np.arange(len(y)), y],
}


@dataclass(frozen=True)
class Case:
    """A is stored by columns. A path has several L1 weights, and its solutions are one line for each."""

    A: Any
    y: np.ndarray
    loss: str
    l1: np.ndarray
    l2: float = 0.0

    @property
    def is_path(self) -> bool:
        return len(self.l1) > 1

    @property
    def is_lasso(self) -> bool:
        return self.loss == "square" and not self.l2

    @property
    def outputs(self) -> int:
        return int(self.y.max()) + 1 if self.loss == "softmax" else 1

    def objectives(self, solutions: Any) -> np.ndarray:
        lines = solutions if self.is_path else [solutions]
        values = []
        for x, l1 in zip(lines, self.l1, strict=True):
            x = np.asarray(x, np.float64).ravel()
            z = self.A @ (x.reshape(self.outputs, -1).T if self.outputs > 1 else x)
            values.append(_LOSSES[self.loss](z, self.y).sum() + l1 * abs(x).sum() + self.l2 * x @ x / 2)
        return np.array(values)


def _loaders(name: str) -> Any:
    spec = importlib.util.spec_from_file_location(name, CORPORA / f"{name}.py")
    if not (CORPORA / f"{name}.py").exists() or spec is None or spec.loader is None:
        raise SystemExit(f"the cases of real data need {CORPORA}: choose a dense case, or give --file")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@cache
def corpus(name: str) -> tuple[Any, np.ndarray]:
    return _loaders("corpora").load(name)


def quarter(name: str) -> tuple[Any, np.ndarray]:
    A, y = corpus(name)
    rows = np.sort(np.random.default_rng(0).permutation(len(y))[: len(y) // 4])
    return sp.csc_matrix(A.tocsr()[rows]), y[rows]


@cache
def workload(name: str, above: float | None = None) -> tuple[Any, np.ndarray]:
    """With `above`, the targets beyond it are one class."""
    A, y = getattr(_loaders("workloads"), name)()
    return A, y if above is None else np.where(y > above, 1.0, -1.0)


def from_file(path: str) -> tuple[Any, np.ndarray]:
    A, y = ht.read(path)
    labels = np.unique(y)
    return sp.csc_matrix(A), np.where(y == labels[1], 1.0, -1.0) if len(labels) == 2 else y


def correlated(height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Neighbouring columns correlate by 0.9, 50 of them matter, and the noise is a third of the signal."""
    rng = np.random.default_rng(0)
    columns = rng.standard_normal((width, height))
    for i in range(1, width):
        columns[i] = 0.9 * columns[i - 1] + 0.19**0.5 * columns[i]
    signal = rng.standard_normal(50) @ columns[rng.choice(width, 50, replace=False)]
    return columns.T, signal + signal.std() / 3 * rng.standard_normal(height)


def _case(
    data: Callable[[], tuple[Any, np.ndarray]], loss: str, fractions: Any = 0.0, l2: float = 0.0
) -> Case:
    A, y = data()
    largest = abs(A.T @ y).max() / (2 if loss == "logistic" else 1)
    return Case(A, y, loss, largest * np.atleast_1d(fractions), l2)


def cases_of(
    name: str, data: Callable[[], tuple[Any, np.ndarray]], classes: bool = True
) -> dict[str, Callable[[], Case]]:
    cases = {
        f"{name}-lasso-20": partial(_case, data, "square", 1 / 20),
        f"{name}-lasso-200": partial(_case, data, "square", 1 / 200),
    }
    if classes:
        cases[f"{name}-logistic-l1"] = partial(_case, data, "logistic", 1 / 200)
        cases[f"{name}-logistic-l2"] = partial(_case, data, "logistic", l2=1.0)
        cases[f"{name}-svm-l2"] = partial(_case, data, "squared_hinge", l2=1.0)
    return cases


CASES = {
    **cases_of("news20", partial(corpus, "news20")),
    **cases_of("imdb", partial(corpus, "imdb")),
    **{
        name: case
        for full in ("news20", "imdb")
        for name, case in cases_of(f"quarter-{full}", partial(quarter, full)).items()
        if not name.endswith("-l2")
    },
    "flights-lasso": partial(_case, partial(workload, "flights"), "square", 1 / 1000),
    "flights-logistic-l1": partial(_case, partial(workload, "flights", 0), "logistic", 1 / 1000),
    "flights-logistic-l2": partial(_case, partial(workload, "flights", 0), "logistic", l2=1.0),
    "flights-svm-l2": partial(_case, partial(workload, "flights", 0), "squared_hinge", l2=1.0),
    "mnist-logistic-l1": partial(_case, partial(workload, "mnist", 4), "logistic", 1 / 200),
    "mnist-logistic-l2": partial(_case, partial(workload, "mnist", 4), "logistic", l2=1.0),
    "mnist-svm-l2": partial(_case, partial(workload, "mnist", 4), "squared_hinge", l2=1.0),
    "mice-lasso-10": partial(_case, partial(workload, "mice"), "square", 1 / 10),
    "mice-lasso-100": partial(_case, partial(workload, "mice"), "square", 1 / 100),
    "dense-tall": partial(_case, partial(correlated, 100_000, 500), "square", 1 / 1000),
    "dense-wide": partial(_case, partial(correlated, 500, 50_000), "square", 1 / 20),
    "news20-path": partial(_case, partial(corpus, "news20"), "square", np.geomspace(1, 1 / 100, 100)),
    "mice-path": partial(_case, partial(workload, "mice"), "square", np.geomspace(1, 1 / 100, 100)),
    "motor-path": partial(_case, partial(workload, "motor"), "square", np.geomspace(1, 1 / 1000, 100)),
}


def _everyday(name: str) -> tuple[Any, np.ndarray, str]:
    return _loaders("workloads").everyday(name)


def _file(name: str, loss: str, sparse: bool = False) -> tuple[Any, np.ndarray, str]:
    A, y = ht.read(CORPORA / "libsvm" / name)
    y = y if loss == "square" else np.unique(y, return_inverse=True)[1].astype(np.float64)
    return sp.csc_matrix(A, dtype=np.float64) if sparse else A.toarray().astype(np.float64), y, loss


def _sample(name: str, rows: int, loss: str) -> tuple[Any, np.ndarray, str]:
    """Some of the rows, and the columns that vary in them."""
    A, y = workload(name)
    chosen = np.sort(np.random.default_rng(0).permutation(len(y))[:rows])
    return np.ascontiguousarray(A[chosen][:, A[chosen].std(0) > 1e-9]), y[chosen], loss


def _groups(rows: int, words: int) -> tuple[Any, np.ndarray, str]:
    """The commonest words in some of the messages, and their 20 newsgroups."""
    with np.load(CORPORA / "corpora" / "news20.npz") as stored:
        A, y = corpus("news20")[0], stored["classes"].astype(np.float64)
    chosen = np.sort(np.random.default_rng(0).permutation(len(y))[:rows])
    return sp.csc_matrix(A[:, np.argsort(-np.diff(A.indptr))[:words]][chosen]), y[chosen], "softmax"


_EVERYDAY = ("carseats", "schools", "ionosphere", "promoters", "juice", "caravan", "glass", "income", "motor")
#: Ordinary tables: a matrix, its targets and its loss.
TABLES = {
    **{name: partial(_everyday, name) for name in _EVERYDAY},
    "housing": partial(_file, "housing_scale", "square"),
    "dna": partial(_file, "dna.scale", "softmax"),
    "a1a": partial(_file, "a1a", "logistic", sparse=True),
    "mushrooms": partial(_file, "mushrooms", "logistic", sparse=True),
    "few-mice": partial(_sample, "mice", 200, "square"),
    "few-digits": partial(_sample, "mnist", 200, "softmax"),
    "newsgroups": partial(_groups, 2000, 100),
}
