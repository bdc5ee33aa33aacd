"""What makes paths and folds quick changes no answer."""

import os
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from inner_solvers import without_core

import hydra_torch as ht
from hydra_torch.methods import stepwise

rng = np.random.default_rng(0)
A = rng.normal(size=(200, 5)) + rng.normal(size=(200, 1))
Z = A[:, :3] @ [0.6, -0.5, 0.3]
LABELS, COUNTS, FOLDS = Z + rng.logistic(size=200) > 0, rng.poisson(np.exp(Z)), np.arange(200) % 2
TABLE = pd.DataFrame({"a": 50 * A[:, 0], "b": A[:, 1], "level": [f"l{n}" for n in rng.geometric(0.5, 200)]})


def steps(path):
    return sum(len(fit.history) - 1 for fit in path)


@pytest.mark.parametrize("ranks", [1, 2])
def test_extrapolating_saves_the_stepwise_solver_steps(monkeypatch, ranks):
    without_core(monkeypatch)
    settings = {"loss": "logistic", "intercept": True, "strengths": 15, "min_ratio": 0.1, "ranks": ranks}
    followed = ht.path(A, LABELS, **settings)
    monkeypatch.setattr(stepwise, "lagrange_weights", lambda known, strength: [])
    plain = ht.path(A, LABELS, **settings)
    assert steps(followed) < 0.85 * steps(plain)
    assert [fit.objective for fit in followed] == pytest.approx([fit.objective for fit in plain], 1e-6)


@pytest.mark.parametrize(
    ("data", "y", "settings"),
    [
        (A, LABELS, {"loss": "logistic", "intercept": False, "sample_weight": np.arange(200) % 3}),
        (sp.csc_array(A), COUNTS, {"loss": "poisson", "offset": Z / 2, "fixed": ht.Box(0)}),
        (TABLE, LABELS, {"loss": "logistic", "standardize": True, "penalty": ht.L2(1)}),
        (TABLE, Z, {"standardize": True, "penalty": ht.L1(1) + ht.ColumnL1(1), "metric": "rmse"}),
    ],
)
def test_the_core_scores_folds_as_the_stepwise_solver_does(monkeypatch, data, y, settings):
    settings = {"intercept": True, "strengths": 10, "min_ratio": 0.1, "cv": FOLDS} | settings
    quick = ht.path(data, y, **settings).cv
    without_core(monkeypatch)
    general = ht.path(data, y, **settings).cv
    np.testing.assert_allclose(quick.scores, general.scores, rtol=2e-4)
    np.testing.assert_allclose(quick.losses, general.losses, rtol=2e-4)


def test_the_bar_shows_on_a_terminal_of_unknown_size(monkeypatch):
    screen, terminal = os.openpty()
    with open(screen, "rb", buffering=0) as shown, open(terminal, "w", encoding="utf-8") as stream:
        monkeypatch.setattr(sys, "stderr", stream)
        ht.path(A, Z, strengths=3, cv=2)
        print("end", file=stream, flush=True)
        text = b""
        while b"end" not in text:
            text += shown.read(4096)
    assert b"| fit 9 of 9 " in text
