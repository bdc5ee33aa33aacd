"""Independent answers: the objective in NumPy, and its optimum from CVXPY."""

import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

LOSSES = {
    "square": lambda z, y: (z - y) ** 2 / 2,
    "logistic": lambda z, y: np.logaddexp(0, -y * z),
    "squared_hinge": lambda z, y: np.maximum(0, 1 - y * z) ** 2 / 2,
    "hinge": lambda z, y: np.maximum(0, 1 - y * z),
}
_CONVEX = {
    "square": lambda z, y: cp.square(z - y) / 2,
    "logistic": lambda z, y: cp.logistic(-cp.multiply(y, z)),
    "squared_hinge": lambda z, y: cp.square(cp.pos(1 - cp.multiply(y, z))) / 2,
    "hinge": lambda z, y: cp.pos(1 - cp.multiply(y, z)),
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


def assert_optimal(result, best, slack=1e-12):
    """It converged, lies within 1e-6 of the optimum, and no gap on the way was below the true error."""
    assert result.converged
    assert abs(result.objective - best) <= 1.001e-6 * abs(best) + 1e-9
    for record in result.history:
        assert record.gap is None or record.gap >= record.objective - best - slack * (1 + abs(best))
