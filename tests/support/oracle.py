"""Independent answers: the objective in NumPy, and its optimum from CVXPY."""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import huber, logsumexp, xlogy

LOSSES = {
    "square": lambda z, y: (z - y) ** 2 / 2,
    "logistic": lambda z, y: np.logaddexp(0, -y * z),
    "squared_hinge": lambda z, y: np.maximum(0, 1 - y * z) ** 2 / 2,
    "hinge": lambda z, y: np.maximum(0, 1 - y * z),
}
#: The Tweedie power and the Huber width that the tests use.
POWER, DELTA = 1.4, 0.6
_UP, _DOWN = 2 - POWER, POWER - 1
#: z has a column for each class in softmax, whose y holds their numbers.
MORE_LOSSES = {
    "poisson": lambda z, y: np.exp(z) - y * z + xlogy(y, y) - y,
    "gamma": lambda z, y: z - np.log(y) + y * np.exp(-z) - 1,
    "tweedie": lambda z, y: y * np.exp(-_DOWN * z) / _DOWN + np.exp(_UP * z) / _UP - y**_UP / (_UP * _DOWN),
    "huber": lambda z, y: huber(DELTA, z - y),
    "softmax": lambda z, y: logsumexp(z, axis=1) - z[np.arange(len(y)), y],
    "outputs": lambda z, y: ((z - y) ** 2).sum(axis=1) / 2,
}
_CONVEX = {
    "square": lambda z, y: cp.square(z - y) / 2,
    "logistic": lambda z, y: cp.logistic(-cp.multiply(y, z)),
    "squared_hinge": lambda z, y: cp.square(cp.pos(1 - cp.multiply(y, z))) / 2,
    "hinge": lambda z, y: cp.pos(1 - cp.multiply(y, z)),
    "poisson": lambda z, y: cp.exp(z) - cp.multiply(y, z),
    "gamma": lambda z, y: z + cp.multiply(y, cp.exp(-z)),
    "tweedie": lambda z, y: cp.multiply(y, cp.exp(-_DOWN * z)) / _DOWN + cp.exp(_UP * z) / _UP,
    "huber": lambda z, y: cp.huber(z - y, DELTA) / 2,
    "softmax": lambda z, y: cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(np.eye(z.shape[1])[y], z), axis=1),
    "outputs": lambda z, y: cp.sum(cp.square(z - y), axis=1) / 2,
}


def problem(seed=0, n=60, d=12, density=0.4, labels=False):
    """A small sparse problem with a sparse truth."""
    rng = np.random.default_rng(seed)
    A = (rng.standard_normal((n, d)) + 0.5) * (rng.random((n, d)) < density)
    z = A @ (rng.standard_normal(d) * (np.arange(d) % 2 == 0)) + 0.3 + 0.7 * rng.standard_normal(n)
    return sp.csc_array(A), np.where(z > np.median(z), 1.0, -1.0) if labels else z


def objective(A, y, x, b, loss, l1=0.0, l2=0.0, w=1.0):
    x = np.asarray(x)
    return np.sum(w * LOSSES[loss](A @ x + b, y)) + np.sum(l1 * abs(x) + l2 * x**2 / 2)


def minimise(expression, constraints=()):
    task = cp.Problem(cp.Minimize(expression), list(constraints))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        task.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert task.status.startswith("optimal")
    return task.value


def optimum(A, y, loss, l1=0.0, l2=0.0, lower=-np.inf, upper=np.inf, w=1.0, intercept=False, groups=()):
    """The objective at CVXPY's solution, which is never below L*; then x and b. groups: (weight, columns)."""
    x, b = cp.Variable(A.shape[1]), cp.Variable() if intercept else cp.Constant(0.0)
    l1, l2, lower, upper = (np.broadcast_to(v, x.shape) for v in (l1, l2, lower, upper))
    total = np.broadcast_to(w, y.shape) @ _CONVEX[loss](A @ x + b, y) + l1 @ cp.abs(x) + l2 @ cp.square(x) / 2
    total += sum(weight * cp.norm(x[columns]) for weight, columns in groups)
    bounds = [x[i] >= lower[i] for i in np.flatnonzero(np.isfinite(lower))]
    bounds += [x[i] <= upper[i] for i in np.flatnonzero(np.isfinite(upper))]
    minimise(total, bounds)
    best, b = np.clip(x.value, lower, upper), float(b.value)
    norms = sum(weight * np.linalg.norm(best[columns]) for weight, columns in groups)
    return objective(A, y, best, b, loss, l1, l2, w) + norms, best, b


@dataclass
class Task:
    """A problem with any loss, an offset, and one output or several. Its x has a line for each."""

    A: object
    y: np.ndarray
    loss: str
    w: object = 1.0
    offset: object = 0.0
    intercept: bool = False
    l1: object = 0.0
    l2: object = 0.0
    lower: float = -np.inf
    upper: float = np.inf
    #: Pairs of a weight and some columns, for each line; and the weight of each column's norm.
    groups: tuple = ()
    across: object = 0.0

    @property
    def outputs(self):
        return self.y.max() + 1 if self.loss == "softmax" else self.y.shape[1] if self.y.ndim == 2 else 1

    def objective(self, x, b):
        x = np.asarray(x).reshape(self.outputs, -1)
        z = self.A @ x.T + np.asarray(b) + np.reshape(self.offset, (-1, 1))
        rows = (LOSSES | MORE_LOSSES)[self.loss](z if self.outputs > 1 else z[:, 0], self.y)
        norms = sum(weight * np.linalg.norm(x[:, columns], axis=1).sum() for weight, columns in self.groups)
        norms += np.sum(self.across * np.linalg.norm(x, axis=0))
        return np.sum(self.w * rows) + np.sum(self.l1 * abs(x) + self.l2 * x**2 / 2) + norms

    def optimum(self):
        """The objective at CVXPY's solution, which is never below L*."""
        (n, d), count = self.A.shape, self.outputs
        x, b = (
            cp.Variable((count, d)),
            cp.Variable((1, count)) if self.intercept else cp.Constant(np.zeros((1, count))),
        )
        z = self.A @ x.T + np.ones((n, 1)) @ b + np.broadcast_to(np.reshape(self.offset, (-1, 1)), (n, count))
        l1, l2, across = (np.broadcast_to(v, d) for v in (self.l1, self.l2, self.across))
        total = np.broadcast_to(self.w, n) @ _CONVEX[self.loss](z if count > 1 else z[:, 0], self.y)
        total += cp.sum(cp.abs(x) @ l1) + cp.sum(cp.square(x) @ l2) / 2 + cp.norm(x, axis=0) @ across
        total += sum(weight * cp.sum(cp.norm(x[:, columns], axis=1)) for weight, columns in self.groups)
        bounds = [x >= self.lower] * (self.lower > -np.inf) + [x <= self.upper] * (self.upper < np.inf)
        minimise(total, bounds)
        return self.objective(np.clip(x.value, self.lower, self.upper), b.value[0])


def assert_optimal(result, best, slack=1e-12):
    """It converged, lies within 1e-6 of the optimum, and no gap on the way was below the true error."""
    assert result.converged
    assert abs(result.objective - best) <= 1.001e-6 * abs(best) + 1e-9
    for record in result.history:
        assert record.gap is None or record.gap >= record.objective - best - slack * (1 + abs(best))
