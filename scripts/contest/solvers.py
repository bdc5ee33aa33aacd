"""One adapter for each solver.

adapter(case) puts the data in the layout that the solver likes, untimed, and returns fit(tol), which
is timed and gives the solution. It returns None for a case that the solver does not take.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

import hydra_torch as ht

from . import outside
from .cases import Case

Fit = Callable[[float], Any]
Adapter = Callable[[Case], Fit | None]
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
_MANY = 100_000


def by_rows(A: Any) -> Any:
    return A.tocsr() if sp.issparse(A) else np.ascontiguousarray(A)


def hydra(case: Case, **options: Any) -> Fit | None:
    A = by_rows(case.A) if case.l2 else case.A
    if case.is_path:
        return lambda tol: (
            point.x
            for point in ht.path(A, case.y, loss=case.loss, strengths=case.l1, tol=tol, progress=False)
        )
    penalty = ht.L1(case.l1[0]) + ht.L2(case.l2)
    return lambda tol: (
        ht.solve(A, case.y, loss=case.loss, penalty=penalty, tol=tol, progress=False, **options).x
    )


def hydra_on_torch(case: Case) -> Fit | None:
    return (
        hydra(case, kernels="torch") if case.is_lasso and sp.issparse(case.A) and not case.is_path else None
    )


def skglm(case: Case) -> Fit | None:
    import skglm

    if case.l2:
        return None
    alphas = case.l1 / len(case.y)
    kind = partial(skglm.Lasso if case.is_lasso else skglm.SparseLogisticRegression, fit_intercept=False)
    # Its tolerance is on the gradient, so it is scaled by the penalty to start the ladder in range.
    if case.is_path:
        return lambda tol: kind(tol=tol * alphas[-1], max_iter=200).path(case.A, case.y, alphas)[1].T
    return lambda tol: kind(alphas[0], tol=tol * alphas[0], max_iter=200).fit(case.A, case.y).coef_


def celer(case: Case) -> Fit | None:
    import celer

    if case.l2:
        return None
    alphas = case.l1 / len(case.y)
    if case.is_path:
        return lambda tol: celer.celer_path(case.A, case.y, "lasso", alphas=alphas, tol=tol, prune=1)[1].T
    if case.is_lasso:
        return lambda tol: celer.Lasso(alphas[0], tol=tol, fit_intercept=False).fit(case.A, case.y).coef_
    return lambda tol: celer.LogisticRegression(C=1 / case.l1[0], tol=tol).fit(case.A, case.y).coef_


def scikit_learn(case: Case) -> Fit | None:
    from sklearn import linear_model

    alphas, (height, width) = case.l1 / len(case.y), case.A.shape
    if case.is_path:
        return lambda tol: (
            linear_model.lasso_path(case.A, case.y, alphas=alphas, tol=tol, max_iter=_MANY)[1].T
        )
    if case.is_lasso:
        gram = height > width and not sp.issparse(case.A)
        lasso = partial(linear_model.Lasso, alphas[0], fit_intercept=False, precompute=gram, copy_X=False)
        return lambda tol: lasso(tol=tol, max_iter=_MANY).fit(case.A, case.y).coef_
    if case.loss == "logistic" and case.l2:
        A, logistic = (
            by_rows(case.A),
            partial(linear_model.LogisticRegression, C=1 / case.l2, fit_intercept=False),
        )
        return lambda tol: logistic(tol=tol / 1000, max_iter=_MANY).fit(A, case.y).coef_
    return None  # for the rest it calls LIBLINEAR


def liblinear(case: Case, threads: int = 1, primal: bool = False) -> Fit | None:
    """The dual or Newton solvers for L2, and newGLMNET for L1. The logistic dual has no parallel form."""
    from liblinear.liblinearutil import problem, train

    logistic = case.loss == "logistic"
    solver = 6 if not case.l2 else (0 if logistic else 2) if primal else 7 if logistic else 1
    if case.loss == "square" or (threads > 1 and solver == 7) or (primal and not case.l2):
        return None
    cost = 1 / (case.l1[0] or case.l2) / (1 if logistic else 2)
    data = problem(case.y, sp.csr_matrix(case.A))

    def fit(tol: float) -> Any:
        model = train(data, f"-q -s {solver} -c {cost} -e {10 * tol}" + f" -m {threads}" * (threads > 1))
        x = np.zeros(case.A.shape[1])  # it leaves out empty columns at the end
        x[: model.nr_feature] = np.ctypeslib.as_array(model.w, (model.nr_feature,)) * model.label[0]
        return x

    return fit


def snap_ml(case: Case) -> Fit | None:
    import snapml

    if case.is_path:
        return None
    shared = {"regularizer": case.l1[0] or case.l2, "fit_intercept": False, "n_jobs": CORES, "max_iter": 200}
    if case.loss == "squared_hinge":
        shared["regularizer"] = 2 * case.l2  # its loss has no factor of a half
        kind = partial(snapml.SupportVectorMachine, loss="squared_hinge", **shared)
    else:
        model = snapml.LinearRegression if case.is_lasso else snapml.LogisticRegression
        kind = partial(model, penalty="l2" if case.l2 else "l1", dual=bool(case.l2), **shared)
    A = (by_rows(case.A) if case.l2 else case.A).astype(np.float32)
    return lambda tol: kind(tol=tol).fit(A, case.y).coef_


def glum(case: Case) -> Fit | None:
    """It forms the Hessian, so it takes tall data only."""
    import glum

    if not case.is_lasso or case.is_path or case.A.shape[1] > min(case.A.shape[0], 5000):
        return None
    alpha = case.l1[0] / len(case.y)
    kind = partial(
        glum.GeneralizedLinearRegressor, alpha=alpha, l1_ratio=1, fit_intercept=False, copy_X=False
    )
    return lambda tol: kind(gradient_tol=tol).fit(case.A, case.y).coef_


OURS = {"hydra_torch": hydra, "hydra_torch, torch kernels": hydra_on_torch}
PEERS = {
    "LIBLINEAR, primal": partial(liblinear, threads=CORES, primal=True),
    "LIBLINEAR, all cores": partial(liblinear, threads=CORES),
    "LIBLINEAR": liblinear,
    "glmnet": outside.glmnet,
    "celer": celer,
    "skglm": skglm,
    "adelie": outside.adelie,
    "glum": glum,
    "scikit-learn": scikit_learn,
    "Snap ML": snap_ml,
}
