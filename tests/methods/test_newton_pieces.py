"""Each piece of the Newton core, against NumPy or the torch losses."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import hydra_torch as ht
from hydra_torch.kernels.columns import Columns
from hydra_torch.kernels.jit import kernel
from hydra_torch.kernels.newton import cholesky, design, elementary, hessian, losses, rows
from hydra_torch.kernels.newton.certificate import threshold
from hydra_torch.kernels.newton.moments import moments
from hydra_torch.problem.losses import as_loss, fenchel_gaps

exp_and_expm1, log1p = elementary.exp_and_expm1, elementary.log1p
HEIGHT, WIDTH = 600, 14


@kernel
def elementary_functions(t, out):
    for j in range(len(t)):
        out[0, j], out[1, j] = exp_and_expm1(t[j])
        out[2, j] = log1p(out[0, j])


def test_exp_and_log_are_within_rounding():
    t = np.concatenate(
        [np.linspace(-340, 700, 5001), *(sign * np.geomspace(1e-20, 2, 500) for sign in (1, -1))]
    )
    elementary_functions(t, out := np.empty((3, len(t))))
    np.testing.assert_allclose(out, [np.exp(t), np.expm1(t), np.log1p(np.exp(t))], rtol=2e-15)


def table(rng, density):
    """Dense, sparse, 0/1, constant and empty columns."""
    A = rng.normal(size=(HEIGHT, WIDTH)) * (rng.random((HEIGHT, WIDTH)) < density)
    A[:, :4] = np.column_stack(
        [A[:, 0] != 0, rng.normal(size=HEIGHT), np.full(HEIGHT, 0.1), np.zeros(HEIGHT)]
    )
    return A


def loaded(A, name, y, weights, outputs=1, parameter=0.0):
    width = A.shape[1]
    matrix = design.design_of(
        Columns.of(sp.csc_array(A)).plain(), np.arange(len(A)), np.zeros(width), np.ones(width)
    )
    return rows.rows_of(matrix, name, parameter, outputs, (y, weights, None))


def evaluated(own, x):
    totals, g, columns = np.zeros(losses.TOTALS), np.empty(x.size), np.arange(len(x))
    rows.evaluate(own, x.ravel(), columns, len(x), totals)
    rows.gradient(own, columns, len(x), g)
    return totals, g.reshape(x.shape)


@pytest.mark.parametrize("size", [0.1, 3])
@pytest.mark.parametrize(
    "loss",
    ["square", "logistic", "squared_hinge", "poisson", "gamma", ht.Tweedie(1.3), ht.Huber(0.5)],
    ids=str,
)
def test_a_pass_gives_the_loss_its_gradient_and_a_bound_on_its_gap(loss, size):
    rng, loss = np.random.default_rng(0), as_loss(loss)
    A, w, x, traits = table(rng, 0.1), rng.random(HEIGHT), size * rng.normal(size=WIDTH + 1), loss._traits
    y = (
        rng.choice([-1.0, 1], HEIGHT)
        if loss.classifies
        else rng.poisson(2, HEIGHT) + 0.5 * (traits.name == "gamma")
    )
    totals, g = evaluated(loaded(A, traits.name, y, w, parameter=traits.parameter or 0.0), x)
    z, y = torch.tensor(A @ x[:-1] + x[-1]), torch.tensor(y)
    u = loss.derivative(z, y)
    assert totals[losses.LOSS] == pytest.approx(w @ loss.value(z, y).numpy(), 1e-12)
    np.testing.assert_allclose(g, np.append(A.T @ (w * u.numpy()), w @ u.numpy()), rtol=1e-10)
    for t in 1e-4, 0.01, 0.3, 0.9:
        gap = w @ fenchel_gaps(loss, z, y, (1 - t) * u).numpy()
        bound = t * (totals[losses.LINEAR] + t * totals[losses.QUADRATIC])
        assert 0 < gap <= bound * (1 + 1e-6)
        assert size > 1 or bound < 10 * gap


@pytest.mark.parametrize("density", [0.02, 1])
@pytest.mark.parametrize(
    ("name", "outputs"), [("logistic", 1), ("square", 3), ("softmax", 2), ("softmax", 5)]
)
def test_the_hessian_is_the_gradients_derivative_whole_or_extended(name, outputs, density):
    rng = np.random.default_rng(0)
    A = np.hstack([table(rng, density), *(table(rng, density)[:, 4:] for _ in range(4))])
    y = {"logistic": rng.choice([-1, 1], HEIGHT), "square": rng.normal(size=(HEIGHT, outputs))}
    own = loaded(A, name, y.get(name, rng.integers(outputs, size=HEIGHT)), rng.random(HEIGHT), outputs)
    x = rng.normal(size=(A.shape[1] + 1, outputs)) / 5
    coordinates = rng.permutation(x.size)[: x.size * 9 // 10]
    moves = 1e-5 * np.eye(x.size)[coordinates].reshape(-1, *x.shape)
    expected = np.array([(evaluated(own, x + h)[1] - evaluated(own, x - h)[1]).ravel() for h in moves]) / 2e-5
    expected = expected[:, coordinates][np.tri(len(coordinates), dtype=bool)]
    evaluated(own, x)
    hessian.make_room(own, x.size)
    hessian.freeze(own, 0.0, 1)
    for first in 0, 7, len(coordinates) - 2:
        found = np.full(len(expected) - first * (first + 1) // 2, np.nan)
        hessian.hessian(own, coordinates, first, len(coordinates), found)
        np.testing.assert_allclose(found, expected[-len(found) :], atol=1e-6)


@pytest.mark.parametrize("form", [lambda A: Columns.dense(A.T), lambda A: Columns.of(sp.csc_array(A))])
def test_moments_keep_their_digits(form):
    rng = np.random.default_rng(0)
    A, w = table(rng, 0.1), rng.integers(0, 3, HEIGHT) / 3
    expected = np.average(A, 0, w), w @ (A - np.average(A, 0, w)) ** 2
    A[:, 1] += 1e8
    A[w == 0, 2] = 7
    means, squares = np.empty((2, WIDTH))
    assert moments(form(A).plain(), w, means, squares) == pytest.approx(w.sum())
    np.testing.assert_allclose(means - 1e8 * (np.arange(WIDTH) == 1), expected[0], atol=1e-7)
    np.testing.assert_allclose(squares, expected[1], rtol=1e-7, atol=1e-20)
    assert squares[2] == squares[3] == 0


def test_a_factor_gains_and_loses_rows():
    rng, size = np.random.default_rng(0), 75
    matrix = np.cov(rng.normal(size=(size, 200)))
    vectors = dict.fromkeys(("labels", "diagonal", "inverses", "cosines", "sines"), size)
    factor = cholesky.Factor().allocate(np.zeros, lower=size * size, tile=12, **vectors)
    factor.lower[: size * (size + 1) // 2], factor.labels[:] = matrix[np.tri(size, dtype=bool)], range(size)
    for end in 1, 2, 41, size:
        cholesky.extend(factor, end)
    for place in 74, 0, 30:
        cholesky.remove(factor, place)
        kept, right = factor.labels[: factor.size], rng.normal(size=factor.size)
        cholesky.solve(factor, solution := right.copy(), 0.0)
        np.testing.assert_allclose(matrix[np.ix_(kept, kept)] @ solution, right, atol=1e-12)
    assert factor.size == size - 3


@pytest.mark.parametrize("wanted", [1, 10, 99, 500])
def test_the_threshold_is_reached_by_about_as_many_as_wanted(wanted):
    scores = np.random.default_rng(0).lognormal(0, 3, 100)
    assert min(wanted, 100) <= (scores >= threshold(scores, 100, wanted)).sum() <= wanted * 9 / 8
