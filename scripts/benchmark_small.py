"""Small cross-validated fits, against scikit-learn's at tol=1e-8.

    python scripts/benchmark_small.py [lasso] [others]

lasso    LassoCV(cv=5) on tables from 300 x 10 to 50,000 x 25
others   ElasticNetCV and ht.path, on the smallest and the largest
"""

import numpy as np
from sklearn import linear_model
from timing import best_times, run_parts

import hydra_torch as ht
from hydra_torch import estimators

SHAPES = ((300, 10), (1_000, 20), (5_000, 15), (20_000, 16), (50_000, 25))
PEER = {"tol": 1e-8, "max_iter": 100_000}


def table(height, width, correlation):
    """Columns with their own units and means. A third of them matter."""
    rng = np.random.default_rng(height)
    X = rng.normal(size=(height, width)) * (1 - correlation) ** 0.5
    X += rng.normal(size=(height, 1)) * correlation**0.5
    y = X[:, ::3] @ rng.normal(size=len(X.T[::3])) + rng.normal(size=height)
    return X * rng.uniform(0.5, 2, width) + rng.normal(size=width), y


def compare(name, shapes, ours, theirs):
    """`ours(X, y)` gives the mean held-out error by strength, and `theirs(X, y)` an estimator."""
    print(f"{name}\n      shape  correlation   ours, ms   scikit-learn, ms   ratio   errors differ by")
    for shape in shapes:
        for correlation in (0.0, 0.8):
            X, y = table(*shape, correlation)
            apart = np.abs(ours(X, y) / theirs(X, y).mse_path_.mean(axis=-1) - 1).max()
            times = best_times({"ours": lambda: ours(X, y), "theirs": lambda: theirs(X, y)})  # noqa: B023
            own, peer = 1e3 * times["ours"], 1e3 * times["theirs"]
            size = "{:,} x {}".format(*shape)
            print(f"{size:>11} {correlation:12} {own:10.1f} {peer:18.1f} {peer / own:7.2f} {apart:18.0e}")


def compare_estimator(name, shapes, **parameters):
    compare(
        name,
        shapes,
        lambda X, y: getattr(estimators, name)(cv=5, **parameters).fit(X, y).mse_path_.mean(axis=-1),
        lambda X, y: getattr(linear_model, name)(cv=5, **parameters, **PEER).fit(X, y),
    )


def lasso():
    compare_estimator("LassoCV", SHAPES)


def others():
    def path(X, y):
        folds = np.arange(len(y)) * 5 // len(y)
        return ht.path(X, y, intercept=True, cv=folds, tol=1e-8, progress=False).cv.mean * 2

    ends = SHAPES[0], SHAPES[-1]
    compare_estimator("ElasticNetCV", ends, l1_ratio=[0.1, 0.5, 0.9])
    compare("ht.path, against LassoCV", ends, path, lambda X, y: linear_model.LassoCV(cv=5, **PEER).fit(X, y))


if __name__ == "__main__":
    run_parts(__doc__, lasso, others)
