"""Fits that use each family of kernels. As a script, it prints their objectives."""

import json
import sys
from pathlib import Path

import numpy as np

import hydra_torch as ht


def objectives(folder):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 6)).round(2) * (rng.random((30, 6)) < 0.6)
    labels = np.digitize(X[:, 0] - X[:, 1] + rng.normal(size=30), [-0.5, 0.5])
    lines = (" ".join(f"{i + 1}:{value}" for i, value in enumerate(row) if value) for row in X)
    (folder / "data.svm").write_text("".join(f"{y} {line}\n" for y, line in zip(labels, lines, strict=True)))
    rows = (f"{row[0]},{'ab'[int(row[1] > 0)]},{y}\n" for row, y in zip(X, labels, strict=True))
    (folder / "data.csv").write_text("size,kind,y\n" + "".join(rows))
    A, y = ht.read(folder / "data.svm")
    l1, l2 = {"penalty": ht.L1(1.0), "tol": 1e-7}, {"penalty": ht.L2(3.0), "tol": 1e-7}
    results = [
        ht.solve(*ht.read(folder / "data.csv", target="y"), **l1),
        ht.solve(X, y, intercept=True, **l1),
        ht.solve(A, y, ranks=2, partition="clustered", **l1),
        ht.solve(A, y, method=ht.Hydra(tau=2), ranks=2, **l1),
        ht.solve(A, y, method=ht.Hydra(tau=2), threads=2, **l1),
        ht.solve(A, y > 0, loss="logistic", ranks=2, split="rows", **l1),
        ht.solve(A, y > 0, loss="hinge", **l2),
        ht.solve(A, y, loss="softmax", **l1),
    ]
    return [result.objective for result in results]


if __name__ == "__main__":
    print(json.dumps(objectives(Path(sys.argv[1]))))
