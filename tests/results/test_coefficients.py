"""Coefficients by name, and names that must stay text wherever they are shown."""

import csv
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure

import hydra_torch as ht
from hydra_torch.commands import inspect

rng = np.random.default_rng(0)
UNITS = np.array([1000.0, 1.0, 0.01, 1.0])
A = rng.normal(size=(80, 4)) * UNITS
Y = A @ ([3, -2, 1, 0] / UNITS) + 0.1 * rng.normal(size=80)
FRAME = pd.DataFrame(A, columns=["grams", "age", "rate", "noise"])
NAMES = ["<img src=x onerror=f()>", "=1+2", "\x1b[2J$a$", ' @sum,"x"']


def test_the_largest_does_not_depend_on_units():
    result = ht.solve(FRAME, Y, penalty=ht.L1(10), standardize=True, intercept=True)
    found = result.model.coefficients()
    assert result.model.names == list(FRAME)
    assert [row.name for row in found] == ["grams", "age", "rate"]
    assert [row.coefficient for row in found] == result.x[:3].tolist()
    assert [line.split()[-1] for line in result.summary().splitlines()[-3:]] == ["grams", "age", "rate"]
    assert found.to_pandas().columns.tolist() == ["name", "coefficient", "size"]


@pytest.mark.parametrize(
    "how",
    [
        {"ranks": 3, "split": "rows"},
        {"ranks": 3, "split": "columns"},
        {"ranks": 2, "loss": "hinge", "tol": 0.5},
        {"kernels": "torch"},
    ],
)
def test_sizes_follow_the_weights_under_any_placement(how):
    weights, frame = rng.random(80), FRAME / UNITS + 3
    model = ht.solve(frame, Y > 0, penalty=ht.L2(5), sample_weight=weights, **how).model
    deviations = np.sqrt(np.diag(np.cov(frame.T, aweights=weights, bias=True)))
    expected = dict(zip(frame, model.x.abs().numpy() * deviations, strict=True))
    assert {row.name: row.size for row in model.coefficients()} == pytest.approx(expected)


def test_a_plain_matrix_is_measured_on_request():
    model = ht.solve(A, Y, penalty=ht.L1(10), standardize=True).model
    assert model.names is None
    assert [row.name for row in model.coefficients()] == ["x[2]", "x[1]", "x[0]"]
    assert np.isnan(model.coefficients()[0].size)
    for matrix in (A, sp.csr_array(A)):
        sizes = [row.size for row in model.coefficients(matrix)]
        np.testing.assert_allclose(sizes, (model.x.abs().numpy() * A.std(axis=0))[:3])


def test_the_path_plot_ranks_by_size_and_counts_nonzeros():
    path = ht.path(FRAME, Y, strengths=7, standardize=True)
    ax = path.plot(Figure().subplots(), sizes=True)
    assert [text.get_text() for text in ax.get_legend().get_texts()][:3] == ["grams", "age", "rate"]
    np.testing.assert_allclose(ax.lines[1].get_ydata()[0], path[-1].x[0] * A[:, 0].std())
    counts = [label.get_text() for label in ax.child_axes[0].get_xticklabels()]
    assert counts == [str(result.nonzeros) for result in path[::-1]]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_names_stay_text_in_html():
    path = ht.path(FRAME.set_axis(NAMES, axis=1), Y, strengths=[0.1, 1e-4], cv=2)
    for shown in (path, path.best, path.best.model, path.best.model.coefficients()):
        page = Page(shown._repr_html_())
        assert page.tags == {"div", "b", "table", "thead", "tbody", "tr", "th", "td"}
        assert {NAMES[0], r"\x1b[2J$a$"} <= set(page.texts)


def test_names_stay_text_in_the_terminal_and_in_a_spreadsheet(tmp_path, capsys):
    model = ht.solve(FRAME.set_axis(NAMES, axis=1), Y).model
    model.save(tmp_path / "model")
    assert inspect.main([str(tmp_path / "model")]) == 0
    shown = capsys.readouterr().out
    assert r"\x1b[2J$a$" in shown
    assert shown.replace("\n", "").isprintable()
    assert inspect.main([str(tmp_path / "model"), "--out", str(tmp_path / "out.csv")]) == 0
    with (tmp_path / "out.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["name"] for row in rows] == [NAMES[0], "'=1+2", r"\x1b[2J$a$", "'" + NAMES[3]]
    assert [float(row["coefficient"]) for row in rows] == model.x.tolist()
    assert [float(row["size"]) for row in rows] == [row.size for row in model.coefficients()]
