"""Read and encode the real tables in ../shared/data/tables, as Parquet and as CSV.

    python scripts/benchmark_tables.py speed      # against pandas and OneHotEncoder
    python scripts/benchmark_tables.py growth     # at ten times the rows
    python scripts/benchmark_tables.py optima     # against the matrices of workloads.py
    python scripts/benchmark_tables.py scores     # on 1 and 3 ranks, against a scikit-learn pipeline

Each reading has a fresh process, with its libraries loaded, and all the cores. Memory is the peak resident
size above that process's, and needs Linux.
"""

import json
import logging
import multiprocessing
import runpy
import tempfile
import time
from functools import partial, reduce
from pathlib import Path

import numpy as np
import pandas as pd
from benchmark_reading import resident
from contest.cases import CORPORA
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.impute import MissingIndicator, SimpleImputer
from sklearn.linear_model import PoissonRegressor, Ridge
from sklearn.metrics import mean_poisson_deviance, root_mean_squared_error
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from timing import run_parts, torchrun

import hydra_torch as ht

TARGETS = {"flights": "arr_delay", "motor": "nclaims"}
TURNS = 3
logging.getLogger("hydra_torch").setLevel(logging.ERROR)


def table(name):
    return pd.read_parquet(CORPORA / "tables" / f"{name}.parquet")


def workloads():
    return runpy.run_path(str(CORPORA / "workloads.py"))


def crossed(name):
    """The encoding that gives the matrix of workloads.py."""
    fields = [
        field.split() for field in workloads()["FLIGHT_FIELDS" if name == "flights" else "MOTOR_FIELDS"]
    ]
    singles = [field[0] for field in fields if len(field) == 1]
    unused = table(name).columns.difference([*singles, TARGETS[name]])
    return ht.Encoding(categorical=singles, cross=[field for field in fields if len(field) > 1], drop=unused)


def saved(frame, stem):
    paths = Path(f"{stem}.parquet"), Path(f"{stem}.csv")
    frame.to_parquet(paths[0], index=False)
    frame.to_csv(paths[1], index=False)
    return paths


def ours(path, encoding):
    return ht.read(path, "arr_delay", encoding=encoding)[0]


def theirs(path, encoding):
    frame = (pd.read_csv if path.suffix == ".csv" else pd.read_parquet)(path).dropna(subset="arr_delay")
    features = frame.drop(columns=["arr_delay", *encoding.drop])
    numbers = features.select_dtypes("number").columns.difference(encoding.categorical)
    levels = features.drop(columns=numbers)
    for cross in encoding.cross:  # as integers, which is several times as fast as joined strings
        codes = (pd.factorize(frame[name], use_na_sentinel=False) for name in cross)
        levels[":".join(cross)] = reduce(lambda joint, one: joint * len(one[1]) + one[0], codes, 0)
    matrix = OneHotEncoder().fit_transform(levels)
    return sparse.hstack([sparse.csr_array(frame[numbers]), matrix], "csr") if len(numbers) else matrix


def measured(read, warm_up, path, encoding):
    read(warm_up, encoding)
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before, started = resident("VmRSS"), time.perf_counter()
    matrix = read(path, encoding)
    seconds = time.perf_counter() - started
    return seconds, (resident("VmHWM") - before) / 1e6, (*matrix.shape, matrix.nnz)


def compared(*readings):
    """For each encoding and format: the least seconds and MB, and the shape, of each reader and size."""
    context, flights = multiprocessing.get_context("forkserver"), table("flights")
    context.set_forkserver_preload(["__main__", "benchmark_tables"])
    with tempfile.TemporaryDirectory() as folder, context.Pool(1, maxtasksperchild=1) as pool:
        small = saved(flights[:1000], f"{folder}/small")
        paths = {n: saved(pd.concat([flights] * n), f"{folder}/{n}") for n in {n for _, n in readings}}
        for label, encoding in {"as it is": ht.Encoding(), "with crosses": crossed("flights")}.items():
            for kind, warm_up in enumerate(small):
                tasks = [(read, warm_up, paths[copies][kind], encoding) for read, copies in readings]
                turns = [[pool.apply(measured, task) for task in tasks] for _ in range(TURNS)]
                best = [tuple(map(min, zip(*own, strict=True))) for own in zip(*turns, strict=True)]
                yield f"flights{warm_up.suffix:8} {label:12}", *best


def speed():
    for case, (seconds, peak, shape), (rival_seconds, rival_peak, rival_shape) in compared(
        (ours, 1), (theirs, 1)
    ):
        assert shape == rival_shape, "the matrices differ"
        print(
            f"{case} {shape[1]:6,} columns: {seconds:.2f} s and {peak:.0f} MB against {rival_seconds:.2f} s "
            f"and {rival_peak:.0f} MB: {rival_seconds / seconds:.1f} times as fast, in "
            f"{peak / rival_peak:.2f} of the memory",
            flush=True,
        )


def growth():
    for case, (seconds, peak, _), (more_seconds, more_peak, _) in compared((ours, 1), (ours, 10)):
        print(
            f"{case} ten times the rows: {more_seconds:.2f} s and {more_peak:.0f} MB, which is "
            f"{more_seconds / seconds:.1f} and {more_peak / peak:.1f} times as much",
            flush=True,
        )


def optima():
    problems = {"flights": ("square", 1000, 15), "motor": ("poisson", 5000, 0)}
    for name, (loss, fraction, shift) in problems.items():
        A, y = workloads()[name]()
        weight = abs(A.T @ (y - (loss == "poisson"))).max() / fraction
        solve = partial(ht.solve, loss=loss, penalty=ht.L1(weight), tol=1e-8)
        print(f"{name}, {loss}, L1 λmax/{fraction}: {solve(A, y).objective:.10g} on {A.shape}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            paths = saved(table(name), f"{folder}/{name}")
            (A, y), (B, z) = (ht.read(path, TARGETS[name], encoding=crossed(name)) for path in paths)
        assert (A != B).nnz == 0 and (y == z).all(), "Parquet and CSV differ"  # noqa: PT018
        print(
            f"  from the table, in either format: {solve(A, y - shift).objective:.10g} on {A.shape}",
            flush=True,
        )


def pipeline_score(name, train, test, l2):
    """The RMSE or deviance of the usual pipeline."""
    train, test = (frame.dropna(subset=TARGETS[name]) for frame in (train, test))
    features = train.drop(columns=[TARGETS[name], "expo"], errors="ignore")
    numbers = features.select_dtypes("number").columns
    columns = make_column_transformer(
        (make_pipeline(SimpleImputer(), StandardScaler()), numbers),
        (MissingIndicator(), numbers[features[numbers].isna().any()]),
        (OneHotEncoder(handle_unknown="ignore"), features.columns.difference(numbers)),
    )
    if name == "flights":
        model = make_pipeline(columns, Ridge(l2, tol=1e-10)).fit(train, train.arr_delay)
        return root_mean_squared_error(test.arr_delay, model.predict(test))
    poisson = PoissonRegressor(alpha=l2 / train.expo.sum(), solver="newton-cholesky", tol=1e-10)
    model = make_pipeline(columns, poisson)
    model.fit(train, train.nclaims / train.expo, poissonregressor__sample_weight=train.expo)
    return mean_poisson_deviance(test.nclaims, model.predict(test) * test.expo)


def scores(l2=100.0):
    cases = {
        "flights": ("rmse", []),
        "motor": ("deviance", ["--loss=poisson", "--exposure=expo", "--categorical=fleet"]),
    }
    for name, (metric, flags) in cases.items():
        frame = table(name).drop(columns=["id", "amount"], errors="ignore")
        held = np.random.default_rng(0).random(len(frame)) < 0.2
        print(f"{name}: scikit-learn's {metric} is {pipeline_score(name, frame[~held], frame[held], l2):.8g}")
        with tempfile.TemporaryDirectory() as folder:
            files = zip(
                saved(frame[~held], f"{folder}/train"), saved(frame[held], f"{folder}/test"), strict=True
            )
            flags = [*flags, f"--target={TARGETS[name]}", f"--l2={l2}", "--intercept", "--standardize"]
            flags += ["--tol=1e-12", "--quiet", f"--out={folder}/model", f"--report={folder}/report"]
            first = None
            for ranks, (train, test) in zip((1, 3), files, strict=True):
                torchrun(ranks, "-m", "hydra_torch.train", train, f"--test={test}", *flags)
                model, report = ht.load(f"{folder}/model"), json.loads(Path(folder, "report").read_text())
                first = first or model
                assert model.origin == first.origin, "the encodings differ"
                print(
                    f"  {train.suffix} on {ranks} ranks: {report['test'][metric]:.8g}, with coefficients "
                    f"within {(model.x - first.x).abs().max():.1e} of the first",
                    flush=True,
                )


if __name__ == "__main__":
    run_parts(__doc__, speed, growth, optima, scores)
