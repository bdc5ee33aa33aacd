"""On real data, the optima are those of other libraries, in the scaling that docs/objective.md gives."""

import numpy as np
import pandas as pd
import pytest
from oracle import DELTA, POWER, Task, assert_optimal
from sklearn import linear_model

import hydra_torch as ht


def motor(data, claimed=False):
    table = pd.read_parquet(data / "tables" / "motor.parquet")
    table = table[table.amount > 0][::6] if claimed else table[::40]
    columns = table[["coverage", "fuel", "sex", "ageph", "bm", "power"]]
    return pd.get_dummies(columns, drop_first=True).to_numpy(float), table


def libsvm(data, name):
    A, y = ht.read(data / "libsvm" / name)
    return A.toarray(), y


def answer(fitted):
    return fitted.coef_, fitted.intercept_


def poisson_by_glum(data):
    glum, (A, table) = pytest.importorskip("glum"), motor(data)
    y, offset, n = table.nclaims.to_numpy(), np.log(table.expo.to_numpy()), len(A)
    peer = glum.GeneralizedLinearRegressor(family="poisson", alpha=1e-3, l1_ratio=0.5, gradient_tol=1e-9)
    task = Task(A, y, "poisson", offset=offset, intercept=True, l1=n * 5e-4, l2=n * 5e-4)
    return task, task.objective(*answer(peer.fit(A, y, offset=offset)))


def poisson_by_scikit_learn(data):
    A, table = motor(data)
    y, years = table.nclaims.to_numpy(), table.expo.to_numpy()
    peer = linear_model.PoissonRegressor(alpha=0.01, solver="newton-cholesky", tol=1e-10)
    task = Task(A, y, "poisson", offset=np.log(years), intercept=True, l2=years.sum() * 0.01)
    return task, task.objective(*answer(peer.fit(A, y / years, years)))


def gamma_by_statsmodels(data):
    sm, (A, table) = pytest.importorskip("statsmodels.api"), motor(data, claimed=True)
    y, w = (table.amount / table.nclaims).to_numpy(), table.nclaims.to_numpy()
    found = sm.GLM(y, sm.add_constant(A), sm.families.Gamma(sm.families.links.Log()), var_weights=w).fit()
    task = Task(A, y, "gamma", w, intercept=True)
    return task, task.objective(found.params[1:], found.params[0])


def tweedie_by_scikit_learn(data):
    A, table = motor(data)
    y, w = (table.amount / table.expo).to_numpy(), table.expo.to_numpy()
    peer = linear_model.TweedieRegressor(power=POWER, alpha=0.1, solver="newton-cholesky", tol=1e-10)
    task = Task(A, y, "tweedie", w, intercept=True, l2=w.sum() * 0.1)
    return task, task.objective(*answer(peer.fit(A, y, w)))


def huber_by_cvxpy(data):
    task = Task(*libsvm(data, "housing_scale"), "huber", intercept=True, l1=3.0)
    return task, task.optimum()


def softmax_by_scikit_learn(data):
    A, y = libsvm(data, "dna.scale")
    task = Task(A, y.astype(int) - 1, "softmax", intercept=True, l2=1 / 0.1)
    peer = linear_model.LogisticRegression(C=0.1, solver="newton-cg", tol=1e-9)
    return task, task.objective(*answer(peer.fit(A, y)))


def sparse_softmax_by_cvxpy(data):
    A, y = libsvm(data, "dna.scale")
    task = Task(A[:300, 70:110], y[:300].astype(int) - 1, "softmax", intercept=True, l1=2.0)
    return task, task.optimum()


def outputs_by_scikit_learn(data):
    table = np.column_stack(libsvm(data, "housing_scale"))
    A, y = table[:, :-3], table[:, -3:]
    task = Task(A, y, "outputs", intercept=True, across=len(y) * 0.2)
    return task, task.objective(*answer(linear_model.MultiTaskLasso(0.2, tol=1e-10).fit(A, y)))


@pytest.mark.parametrize(
    "case",
    [
        poisson_by_glum,
        poisson_by_scikit_learn,
        gamma_by_statsmodels,
        tweedie_by_scikit_learn,
        huber_by_cvxpy,
        softmax_by_scikit_learn,
        sparse_softmax_by_cvxpy,
        outputs_by_scikit_learn,
    ],
)
def test_the_optimum_is_the_peers(case, data):
    task, best = case(data)
    loss = {"outputs": "square", "tweedie": ht.Tweedie(POWER), "huber": ht.Huber(DELTA)}.get(
        task.loss, task.loss
    )
    penalty, ones = ht.L1(task.l1) + ht.L2(task.l2) + ht.ColumnL1(task.across), np.ones(len(task.y))
    rows = {"sample_weight": task.w * ones, "offset": task.offset * ones}
    for ranks, split in (1, "rows"), (1, "columns"), (3, "rows"), (3, "columns"):
        result = ht.solve(
            task.A, task.y, loss=loss, penalty=penalty, intercept=True, ranks=ranks, split=split, **rows
        )
        assert_optimal(result, best)
        assert task.objective(result.x, result.intercept) == pytest.approx(result.objective, rel=1e-9)
