"""What a notebook needs: progress, summaries, plots, callbacks and interrupts."""

import io
import signal
import sys
import threading

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

import hydra_torch as ht

rng = np.random.default_rng(0)
A = rng.normal(size=(50, 12))
Y = A[:, :3] @ [1.0, -3.0, 2.0] + rng.normal(size=50)
FRAME = pd.DataFrame(A, columns=["a", "$\\b\n$", *"cdefghijkl"])


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.savefig(io.BytesIO())  # fails on a label that cannot be drawn


def test_the_convergence_plot_shows_the_history(ax):
    result = ht.solve(A, Y, penalty=ht.L1(5), method=ht.Hydra(tau=4))
    assert result.plot(ax, against="epoch", label="run") is ax
    assert ax.lines[0].get_xydata().tolist() == [[record.epoch, record.gap] for record in result.history]
    assert (ax.get_yscale(), ax.get_ylabel()) == ("log", "duality gap")
    with pytest.raises(ht.InputError, match="against"):
        result.plot(ax, against="time")


def test_runs_with_no_gap_and_no_steps_can_be_plotted(ax):
    assert len(ht.solve(A, Y).plot(ax).lines[0].get_xdata()) > 0
    assert "objective" in ax.get_ylabel()
    ht.solve(A, 0 * Y).plot(ax)


def test_an_empty_path_can_be_plotted(ax):
    assert not ht.path(A, 0 * Y, strengths=2).plot(ax).lines[0].get_ydata().any()


def test_the_path_plot_names_the_largest_coefficients(ax):
    path = ht.path(FRAME, Y, strengths=5)
    names = [text.get_text() for text in path.plot(ax).get_legend().get_texts()]
    assert names[:3] == [r"\$\b\n\$", "c", "a"]
    assert any(line.get_ydata().tolist() == [result.x[1] for result in path[::-1]] for line in ax.lines)


def test_the_cv_plot_marks_the_best_strength(ax):
    cv = ht.path(A, Y, strengths=5, cv=2).cv
    curve, best, _ = cv.plot(ax).lines
    assert best.get_xdata()[0] == curve.get_xdata()[curve.get_ydata().argmin()]


def test_the_summary_names_a_tables_largest_coefficients():
    lines = repr(ht.solve(FRAME, Y, penalty=ht.L1(25))).splitlines()
    assert [line.split()[-1] for line in lines[-3:]] == [r"$\b\n$", "c", "a"]
    assert "converged" in lines[0]
    assert "largest" not in repr(ht.solve(A, Y, penalty=ht.L1(25)))


def test_progress_is_live_on_a_terminal_and_silent_in_a_script(capsys, monkeypatch):
    ht.solve(A, Y, penalty=ht.L1(5))
    assert capsys.readouterr().err == ""
    ht.path(A, Y, strengths=3, progress=True)
    assert capsys.readouterr().err.splitlines()[-1].startswith("fit 3 of 3")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    for limits in ({}, {"tol": 0, "max_rounds": 3}):
        ht.solve(A, Y, penalty=ht.L1(5), ranks=2, **limits)
        shown = capsys.readouterr().err
        assert shown.count("\n") == 1
        assert shown.split("\r")[-1].startswith(("|██████████| round", "|##########| round"))


class Interrupting(ht.Loss):
    """Presses Ctrl-C from one of the other ranks' threads, in the middle of a run."""

    def __init__(self):
        self.calls = iter(range(10**9))

    def value(self, z, y):
        return (z - y) ** 2 / 2

    def derivative(self, z, y):
        if threading.current_thread() is not threading.main_thread() and next(self.calls) == 100:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return z - y


@pytest.mark.parametrize("method", [ht.BlockHydra(), ht.Hydra(tau=1, protocol="asl-fp")])
def test_an_interrupt_stops_every_rank(method):
    before = set(threading.enumerate()), torch.get_num_threads()
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        with pytest.raises(KeyboardInterrupt):
            ht.solve(A, Y, loss=Interrupting(), method=method, ranks=8, tol=0)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert set(threading.enumerate()) <= before[0]
    assert torch.get_num_threads() == before[1]
    assert ht.solve(A, Y, penalty=ht.L1(25), method=method, ranks=8, tol=1e-2).converged
