"""Matrices and vectors as users really hold them."""

import copy
import warnings

import numpy as np
import oracle
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
import torch

import hydra_torch as ht

RNG = np.random.default_rng(0)
DENSE = (RNG.integers(1, 4, (30, 6)) * (RNG.random((30, 6)) < 0.6)).astype(float)
Y = DENSE @ np.arange(6) + RNG.standard_normal(30)
NAMES = list("abcdef")


def fit(A, y=Y, **options):
    return ht.solve(A, y, **{"penalty": ht.L1(1.0), "intercept": True, "tol": 1e-10} | options)


def quietly(make):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch calls its sparse layouts beta
        return make()


def messy():
    """Unsorted, with every entry split in two, and a stored zero."""
    columns = [np.r_[np.flatnonzero(c)[::-1], np.flatnonzero(c), 0] for c in DENSE.T]
    values = [np.r_[DENSE[rows[:-1], i] / 2, 0] for i, rows in enumerate(columns)]
    starts = np.cumsum([0, *map(len, columns)])
    return sp.csc_matrix((np.concatenate(values), np.concatenate(columns), starts), DENSE.shape)


def altered(layout=sp.csc_array, **changes):
    A = layout(DENSE)
    for name, change in changes.items():
        setattr(A, name, change(getattr(A, name)))
    return A


def frozen(array):
    array = array.copy(order="K")
    array.flags.writeable = False
    return array


def long(array):
    return array.astype(np.int64)


MATRICES = {
    **{
        kind: lambda kind=kind: sp.csc_array(DENSE).asformat(kind)
        for kind in ("csr", "coo", "lil", "dok", "bsr")
    },
    **{dtype: lambda dtype=dtype: DENSE.astype(dtype) for dtype in ("i1", "u8", "f2", "f4", ">f8", "O")},
    "sparse integers": lambda: sp.csr_matrix(DENSE.astype(int)),
    "int64 indices": lambda: altered(indices=long, indptr=long),
    "messy": messy,
    "strided": lambda: np.repeat(DENSE, 2, axis=1)[:, ::2],
    "reversed": lambda: DENSE[::-1].copy()[::-1],
    "strided sparse": lambda: altered(data=lambda v: np.repeat(v, 2)[::2]),
    "read-only": lambda: frozen(np.asfortranarray(DENSE)),
    "read-only sparse": lambda: altered(data=frozen, indices=frozen, indptr=frozen),
    "lists": DENSE.tolist,
    "tensor": lambda: torch.tensor(DENSE, requires_grad=True),
    "bfloat16": lambda: torch.tensor(DENSE, dtype=torch.bfloat16),
    "tensor csc": lambda: quietly(torch.tensor(DENSE).to_sparse_csc),
    "tensor csr": lambda: quietly(torch.tensor(DENSE).to_sparse_csr),
    "tensor coo": lambda: torch.tensor(DENSE / 2).to_sparse() + torch.tensor(DENSE / 2).to_sparse(),
    "pandas": lambda: pd.DataFrame(DENSE, columns=NAMES).astype({"a": "Int64"}),
    "pandas sparse": lambda: pd.DataFrame(DENSE).astype(pd.SparseDtype(float, 0)),
    "polars": lambda: pl.DataFrame(DENSE, schema=NAMES),
    "shard": lambda: ht.Shard(DENSE, columns=range(6)),
}


@pytest.fixture(scope="module")
def truth():
    return oracle.optimum(DENSE, Y, "square", l1=1.0, intercept=True)


@pytest.mark.parametrize("kind", MATRICES)
def test_every_form_gives_the_fit_of_the_clean_matrix(kind, truth):
    A = MATRICES[kind]()
    for ranks in (1, 2):
        result = fit(A, ranks=ranks)
        np.testing.assert_allclose(result.x, truth[1], atol=1e-5)
    if kind != "shard":
        np.testing.assert_allclose(result.model.predict(A), DENSE @ truth[1] + truth[2], atol=1e-4)


def test_booleans_count_as_ones():
    assert torch.equal(fit(sp.csc_array(DENSE > 0)).x, fit(sp.csc_array((DENSE > 0).astype("f4"))).x)


@pytest.mark.parametrize("loss", ["square", "hinge"])
def test_the_callers_arrays_are_unchanged(loss):
    A, y, w, x0 = messy(), np.sign(Y - Y.mean()), np.ones(30), np.ones(6)
    before = copy.deepcopy((A.data, A.indices, A.indptr, y, w, x0))
    fit(A, y, loss=loss, penalty=ht.L2(1), sample_weight=w, x0=x0, standardize=True, tol=1e-6)
    for old, new in zip(before, (A.data, A.indices, A.indptr, y, w, x0), strict=True):
        np.testing.assert_array_equal(old, new)


@pytest.mark.parametrize("form", [lambda y: y[:, None], list, pd.Series, pl.Series, torch.tensor, frozen])
def test_forms_of_y(form):
    assert torch.equal(fit(DENSE, form(Y)).x, fit(DENSE).x)


def test_float32_data_stays_float32_and_reaches_a_tight_gap():
    A = sp.csc_array(DENSE.astype(np.float32))
    shard = ht.Shard(A, columns=range(6))
    assert shard.tensor.layout == torch.sparse_csc
    assert shard.tensor.values().data_ptr() == A.data.ctypes.data
    assert shard.tensor.row_indices().data_ptr() == A.indices.ctypes.data
    result = fit(shard)
    assert result.x.dtype == torch.float64
    assert result.gap <= 1e-10 * result.objective


def put(array, place, value):
    array = array.copy()
    array[place] = value
    return array


BAD = {
    "row index 30": {"A": altered(indices=lambda v: put(v, 3, 30))},
    "row index -1": {"A": altered(indices=lambda v: put(v, 3, -1))},
    "row index 4294967296": {"A": altered(indices=lambda v: put(long(v), 3, 2**32))},
    "column index 6": {"A": altered(sp.csr_array, indices=lambda v: put(v, 3, 6))},
    "index pointers": {"A": altered(indptr=lambda v: put(v, 2, 10**6))},
    "NaN at row 4, column 2": {"A": put(DENSE, (4, 2), np.nan)},
    "infinity at row 4, column 2": {"A": sp.csc_array(put(DENSE, (4, 2), -np.inf))},
    r"1e\+200 at row 0, column 1": {"A": put(DENSE, (slice(None), 1), 1e200)},
    "real numbers, not complex": {"A": DENSE + 0j},
    "use read": {"A": "train.svm"},
    r"shape is \(30,\)": {"A": Y},
    "no rows": {"A": DENSE[:0], "y": Y[:0]},
    "no columns": {"A": DENSE[:, :0]},
    "masked": {"A": np.ma.masked_equal(DENSE, 0)},
    "row 0 .*'g': 'x' is not a number": {"A": pd.DataFrame(DENSE).assign(g=["x", *range(29)])},
    "row 2 .*'b': 'inf' is not a finite": {"A": pl.DataFrame({"b": [1.0, 2.0, np.inf] * 10})},
    "29 values, but A has 30 rows": {"y": Y[1:]},
    "y has NaN at position 7": {"y": put(Y, 7, np.nan)},
    "y has nan at position 1": {"y": ["a", np.nan, "b"] * 10, "loss": "logistic"},
    "y must hold numbers": {"y": ["a", "b"] * 15},
    "y is missing": {"y": None},
    "only one class: 3": {"y": [3] * 30, "loss": "logistic"},
    "more than 2 classes": {"loss": "logistic"},
    "only one class is left": {"y": [0, 1] * 15, "sample_weight": [0, 1] * 15, "loss": "logistic"},
    "sample_weight has infinity at position 1": {"sample_weight": put(np.ones(30), 1, np.inf)},
    "sample_weight is negative at position 1": {"sample_weight": put(np.ones(30), 1, -1)},
    "every sample_weight is zero": {"sample_weight": np.zeros(30)},
    "penalty has 5 values, but there are 6": {"penalty": ht.L1(np.ones(5))},
    "penalty must be": {"penalty": 1.0},
    "x0 has 5 values": {"x0": np.ones(5)},
    "hinge loss needs an L2": {"y": [0, 1] * 15, "loss": "hinge"},
    "loss must be one of": {"loss": "quantile"},
    "the huber loss needs its delta": {"loss": "huber"},
    "tol must be": {"tol": float("nan")},
    "seed must be": {"seed": -1},
    "threads must be": {"threads": 0},
    "method must be": {"method": "hydra"},
    "device 'nowhere'": {"device": "nowhere"},
    "kernels must be": {"kernels": "c"},
    "partition must be": {"partition": "even"},
    "intercept must be True or False": {"intercept": "no"},
    "callback must be": {"callback": 3},
}


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message, ranks):
    with pytest.raises(ht.InputError, match=message):
        fit(**{"A": DENSE, "ranks": ranks} | BAD[message])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ht.L1([1, -2]), "L1 weight is -2.0 at position 1"),
        (lambda: ht.L2(np.nan), "L2 weight is nan"),
        (lambda: ht.Box([0, 2], 1), "above the upper bound for column 1"),
        (lambda: ht.Box(0, 1) + ht.Box(2, 3), "above the upper bound"),
        (lambda: ht.L1([1, 2]) + ht.L2([1, 2, 3]), "differ in length"),
        (lambda: ht.GroupL1(1, [0, 1]) + ht.Box(0, 1), "GroupL1 can be added"),
        (lambda: ht.GroupL1([1, 2, 3], [0, 0, 1]), "equal within a group"),
        (lambda: ht.Shard(DENSE, columns=[0, 1, 2, 3, 4, 4]), "lists 4 more than once"),
    ],
)
def test_bad_objects_are_refused_when_built(make, message):
    with pytest.raises(ht.InputError, match=message):
        make()


def test_a_declared_size_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr("hydra_torch.util.memory.machine_memory", lambda: 2**33)
    with pytest.raises(ht.InputError, match="GiB of memory"):
        ht.solve(sp.csr_array(([1.0], [7], [0, 1]), (1, 2 * 10**9)), [1.0], penalty=ht.L1(0.1))
