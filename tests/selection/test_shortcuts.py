"""What makes paths and folds quick changes no answer."""

import os
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import hydra_torch as ht
from hydra_torch.fit.fitting import Fit
from hydra_torch.selection.trend import Trend

rng = np.random.default_rng(0)
A = rng.normal(size=(200, 5)) + rng.normal(size=(200, 1))
Z = A[:, :3] @ [0.6, -0.5, 0.3]
LABELS, COUNTS, FOLDS = Z + rng.logistic(size=200) > 0, rng.poisson(np.exp(Z)), np.arange(200) % 2
TABLE = pd.DataFrame({"a": 50 * A[:, 0], "b": A[:, 1], "level": [f"l{n}" for n in rng.geometric(0.5, 200)]})


@pytest.fixture
def steps(monkeypatch):
    """The general solver's steps in each fit."""
    run, taken = Fit.run, []

    def counted(fit, *arguments):
        result = run(fit, *arguments)
        taken.append(len(result.history) - 1)
        return result

    monkeypatch.setattr(Fit, "run", counted)
    return taken


@pytest.mark.parametrize("ranks", [1, 2])
def test_following_the_trend_saves_steps(monkeypatch, steps, ranks):
    settings = {"loss": "logistic", "intercept": True, "strengths": 15, "min_ratio": 0.1, "ranks": ranks}
    followed = ht.path(A, LABELS, **settings)
    monkeypatch.setattr(Trend, "follow", lambda trend, strength: None)
    plain = ht.path(A, LABELS, **settings)
    assert sum(steps[:15]) < 0.85 * sum(steps[15:])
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
def test_few_columns_spare_the_folds_most_steps(steps, data, y, settings):
    settings = {"intercept": True, "strengths": 10, "min_ratio": 0.1, "cv": FOLDS} | settings
    quick, in_folds = ht.path(data, y, **settings).cv, sum(steps[10:])
    steps.clear()
    general = ht.path(data, y, max_rounds=10**6, **settings).cv  # a limit leaves all work to the solver
    assert in_folds < sum(steps[10:]) / 2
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
