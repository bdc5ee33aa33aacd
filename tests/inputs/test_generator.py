import json

import numpy as np
import pytest

import hydra_torch as ht
from hydra_torch.comm import ThreadRanks
from hydra_torch.commands import train

SMALL = {
    "columns": 60,
    "local_rows": 90,
    "shared_rows": 12,
    "local_row_nonzeros": 5,
    "shared_row_nonzeros": 9,
}
FLAGS = [f"--{name.replace('_', '-')}={value}" for name, value in SMALL.items()]


def objective(problem, x):
    return np.square(problem.A @ x - problem.y).sum() / 2 + np.abs(x).sum()


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_planted_point_is_optimal_and_the_sizes_are_those_asked_for(ranks):
    problem = ht.BlockAngular(**SMALL, support=10).generate(ranks=ranks, seed=1)
    A, x = problem.A.toarray(), problem.x_star
    assert A.shape == (90 * ranks + 12, 60 * ranks)
    assert np.count_nonzero(x) == 10
    for rank, block in enumerate(np.split(A, ranks, axis=1)):
        assert np.count_nonzero(block[90 * rank : 90 * rank + 90]) == 90 * 5
        assert np.count_nonzero(block[-12:]) == 12 * 9
        assert np.count_nonzero(block) == 90 * 5 + 12 * 9
    pull = A.T @ (problem.y - A @ x)
    np.testing.assert_allclose(pull[x != 0], np.sign(x[x != 0]), atol=1e-12)
    assert np.abs(pull[x == 0]).max() <= 0.9
    assert problem.optimum == pytest.approx(objective(problem, x), rel=1e-13)


def test_ranks_make_the_parts_of_the_whole_and_agree_on_the_excess():
    sizes = ht.BlockAngular(**SMALL)
    whole, x = sizes.generate(ranks=3), np.random.default_rng(0).normal(size=180)

    def check(comm):
        part = sizes.generate(group=comm)
        rows, columns = part.A.rows.numpy(), part.A.columns.numpy()
        np.testing.assert_array_equal(part.A.tensor.to_dense(), whole.A.toarray()[np.ix_(rows, columns)])
        np.testing.assert_array_equal(part.y, whole.y[rows])
        return part.excess(x[columns])

    found = [whole.excess(x), *ThreadRanks(3).run(check)]
    assert found == pytest.approx([objective(whole, x) - whole.optimum] * 4, rel=1e-12)


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ({"columns": 1}, "columns must be"),
        ({"local_rows": 2.5}, "local_rows must be a whole"),
        ({"local_row_nonzeros": 61}, "at most the 60 columns"),
        ({"support": 31}, "at most half"),
        ({"local_rows": 0, "shared_rows": 0}, "too few"),
    ],
)
def test_impossible_sizes_are_refused(sizes, message):
    with pytest.raises(ht.InputError, match=message):
        ht.BlockAngular(**SMALL | sizes).generate()


def test_train_without_data_reports_the_excess(tmp_path, capsys):
    assert train.main([*FLAGS, "--support=8", "--tol=1e-12", "--report", str(tmp_path / "report.json")]) == 0
    report = json.loads((tmp_path / "report.json").read_text())
    problem = ht.BlockAngular(**SMALL, support=8).generate()
    assert report["initial_excess"] == pytest.approx(objective(problem, np.zeros(60)) - problem.optimum)
    assert 0 <= report["excess"] <= report["gap"] < 1e-10
    assert "L - L*" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--l1", "2"], "--l1 needs a data file"), (["a.svm", "--columns", "9"], "--columns sizes a generated")],
)
def test_train_refuses_flags_that_would_be_ignored(flags, message, capsys):
    assert train.main(flags) == 2
    assert message in capsys.readouterr().err
