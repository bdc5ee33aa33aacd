"""Ordinary tables, with each program at its defaults.

    python scripts/benchmark_everyday.py [paths] [single] [TABLE ...]

paths    a standardised L1 path on glmnet's grid, and 5-fold cross-validation, against R's glmnet
single   one L2 fit of the unscaled columns by an estimator, against each of scikit-learn's solvers
"""

import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from contest import cases, outside
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from timing import best_time

import hydra_torch as ht
from hydra_torch import estimators

FOLDS = 5
NEWTON = ("lbfgs", "newton-cholesky")
#: By loss: the estimator, and scikit-learn's solvers.
ESTIMATORS = {
    "square": ("Ridge", ("cholesky", "lsqr", "sparse_cg")),
    "logistic": ("LogisticRegression", (*NEWTON, "newton-cg", "liblinear")),
    "softmax": ("LogisticRegression", (*NEWTON, "newton-cg")),
    "poisson": ("PoissonRegressor", NEWTON),
}
#: Beyond so many coefficients, newton-cholesky takes minutes.
WIDEST = 4000


def glmnet(A, y, loss, folds):
    """The seconds for the path and for cross-validation, and the grid as strengths of a summed loss."""
    with tempfile.TemporaryDirectory() as folder:
        outside.write_arrays(Path(folder), A, y=y, folds=folds + 1)
        script = outside.HERE / "default_glmnet.R"
        subprocess.run(["Rscript", script, folder, outside.family(loss), str(A.shape[1])], check=True)
        path, validation, *grid = np.fromfile(Path(folder) / "answer")
    return path, validation, len(y) * np.array(grid)


def paths(name):
    A, y, loss = cases.TABLES[name]()
    folds = np.random.default_rng(0).permutation(len(y)) % FOLDS
    *theirs, grid = glmnet(A, y, loss, folds)
    fit = partial(ht.path, A, y, loss=loss, strengths=grid, intercept=True, standardize=True, progress=False)
    assert all(result.converged and result.gap <= 1e-6 * result.objective for result in fit())
    ours = best_time(lambda: fit().coefficients), best_time(lambda: fit(cv=folds).coefficients)
    print(_heading(name, A, loss), f"{len(grid):6}", *map(_times, ours, theirs), flush=True)
    return np.divide(theirs, ours)


def single(name):
    """A peer's solver counts unless it says that it has not converged."""
    A, y, loss = cases.TABLES[name]()
    (kind, solvers), times = ESTIMATORS[loss], {}
    coefficients = A.shape[1] * (len(set(y)) if loss == "softmax" else 1)
    for solver in solvers:
        unfit = solver == "cholesky" and sp.issparse(A)
        if unfit or (solver == "newton-cholesky" and coefficients > WIDEST):
            continue
        peer = getattr(linear_model, kind)(solver=solver)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            seconds = best_time(partial(peer.fit, A, y))
        if not any(issubclass(warning.category, ConvergenceWarning) for warning in caught):
            times[solver] = seconds
    ours = getattr(estimators, kind)(**{"multi_class": "multinomial"} if loss == "softmax" else {})
    own, best = best_time(partial(ours.fit, A, y)), min(times, key=times.get)
    print(
        _heading(name, A, loss),
        _times(own, times[best]),
        best,
        flush=True,
    )
    return [times[best] / own]


def _times(own, peer):
    return f"{1e3 * own:9.2f} {1e3 * peer:9.2f} {peer / own:6.2f}"


def _heading(name, A, loss):
    return f"{name:12} {'{:,} x {:,}'.format(*A.shape):>15} {loss:9}"


def main():
    parts = {
        "paths": (paths, "points   path, ms    glmnet  ratio    CV, ms    glmnet  ratio"),
        "single": (single, " ours, ms   sklearn  ratio  its best solver"),
    }
    given = sys.argv[1:]
    if not set(given) <= {*parts, *cases.TABLES}:
        raise SystemExit(f"{__doc__}\nThe tables are {', '.join(cases.TABLES)}.")
    for part in [name for name in parts if name in given] or parts:
        measure, header = parts[part]
        print(" " * 38, header)
        ratios = [measure(name) for name in [name for name in cases.TABLES if name in given] or cases.TABLES]
        print(
            "geometric mean:",
            *np.exp(np.log(ratios).mean(0)).round(2),
            "  lowest:",
            *np.min(ratios, 0).round(2),
        )


if __name__ == "__main__":
    main()
