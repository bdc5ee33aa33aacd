"""Check the GPU path against the CPU, and time it.

    python scripts/check_gpu.py [--device cuda] [--entries 20000000]

Small problems go through both methods, both splits, and every loss, penalty and inner solver. With
several GPUs they run again under NCCL. Then large ones are timed. The exit status is 1 if any failed.
"""

import argparse
import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse as sp
import torch
import torch.distributed as dist
from timing import torchrun

import hydra_torch as ht
from hydra_torch.protocols import PROTOCOLS

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
import inner_solvers

HEIGHT, WIDTH, TOL = 48, 6, 1e-3
STORAGES = ("csc", "csr", "dense", "on the device")
LOSSES = {
    **{name: name for name in ("square", "logistic", "squared_hinge", "poisson", "gamma")},
    "tweedie": ht.Tweedie(1.5),
    "huber": ht.Huber(1.0),
}
PENALTIES = {
    "L1": ht.L1(1.0),
    "L2": ht.L2(1.0),
    "Box": ht.L2(np.arange(1.0, WIDTH + 1)) + ht.Box(-0.1, 0.3),
    "GroupL1": ht.GroupL1(1.0, np.arange(WIDTH) // 2),
    "weak L2": ht.L2(1e-5),
    "ColumnL1": ht.ColumnL1(1.0),
}


@dataclass(frozen=True)
class Case:
    loss: str
    penalty: str
    storage: str
    #: None is one rank.
    split: str | None = None
    #: An inner solver of the default method, or a protocol of Hydra.
    way: str | None = None
    options: dict[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        parts = self.loss, self.penalty, self.storage, self.split, self.way, *self.options
        return ", ".join(filter(None, parts))


def cases() -> Iterator[Case]:
    """Not every combination: the storages, splits and options take turns."""
    options = [{}, {"intercept": True}, {"intercept": True, "standardize": True}]
    options += [{"sample_weight": np.arange(HEIGHT) % 3.0}, {"offset": np.sin(np.arange(HEIGHT)) / 4}]
    listed = [(loss, "L1", None) for loss in LOSSES] + [
        ("hinge", kind, None) for kind in ("L2", "weak L2")
    ] * 2
    for name in inner_solvers.NAMES:
        if name == "local passes":  # for the compiled kernels alone
            continue
        listed += [(loss, "L2", name) for loss in ("square", "logistic", "poisson")]
        kinks = () if name == "conjugate gradients" else ("L1", "Box", "GroupL1")
        listed += [("square", kind, name) for kind in kinks]
    listed += [("square", "L1", "ra-ps"), ("logistic", "GroupL1", "ra-fp"), ("square", "Box", "asl-fp")]
    listed += [("logistic", "L1", "ra-ps"), ("squared_hinge", "L2", "ra-ps"), ("hinge", "L2", "ra-ps")]
    for loss in ("softmax", "3 outputs"):
        listed += [(loss, kind, None) for kind in ("L1", "L2", "ColumnL1")] + [(loss, "ColumnL1", "ra-ps")]
    for turn, (loss, penalty, way) in enumerate(listed):
        split = (None, "rows", "columns")[(turn + turn // 3) % 3]
        if split == "rows" and way in ("passes", *PROTOCOLS):
            split = "columns"
        if split == "columns" and way == "Newton":
            split = "rows"
        joint = loss in ("softmax", "3 outputs")
        yield Case(loss, penalty, STORAGES[turn % 4], split, way, options[turn % (4 if joint else 5)])


def small_problem(loss: str) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    A = rng.normal(size=(HEIGHT, WIDTH)) * (rng.random((HEIGHT, WIDTH)) < 0.7) / 2
    z = A @ rng.normal(size=(WIDTH, 3)) + rng.normal(size=(HEIGHT, 3))
    targets = {"square": z[:, 0], "huber": z[:, 0], "3 outputs": z, "softmax": z.argmax(1)}
    return A, targets.get(loss, z[:, 0] > 0 if "hinge" in loss or loss == "logistic" else np.exp(z[:, 0] / 2))


def stored(A: np.ndarray, storage: str, device: torch.device) -> Any:
    kinds = {"csc": sp.csc_array, "csr": sp.csr_array, "dense": np.asarray}
    return kinds[storage](A) if storage in kinds else torch.tensor(A).to(device)


def check(case: Case, device: torch.device, group: Any = None) -> None:
    """The default method must come within its gap of the CPU's optimum, and Hydra take the CPU's steps."""
    A, y = small_problem(case.loss)
    loss = LOSSES.get(case.loss, "square" if case.loss == "3 outputs" else case.loss)
    solve = partial(ht.solve, y=y, loss=loss, penalty=PENALTIES[case.penalty], **case.options)
    ranks = {} if case.split is None else {"split": case.split, "ranks": 1 if group else 2, "group": group}
    matrix = stored(A, case.storage, device)
    if case.way in PROTOCOLS:
        solve = partial(solve, method=ht.Hydra(tau=2, protocol=case.way), tol=0, max_rounds=8, **ranks)
        expected, found = solve(A), solve(matrix, device=device)
        assert np.allclose(found.x.cpu(), expected.x, 1e-9, 1e-12), "the steps differ"
    else:
        expected = solve(A, tol=1e-9)
        with ExitStack() as stack:
            if case.way is not None:
                patch = SimpleNamespace(setattr=lambda *what: stack.enter_context(mock.patch.object(*what)))
                inner_solvers.prefer(patch, case.way)
            found = solve(matrix, device=device, tol=TOL, **ranks)
        assert found.converged, f"it stopped for {found.stop_reason}"
        assert case.way in (None, *found.details["inner_solvers"]), "another inner solver was used"
    excess = found.objective - expected.objective
    assert -2e-9 * abs(expected.objective) <= excess <= found.gap + 1e-12, (
        f"the objective is off by {excess:g}"
    )
    assert found.x.device == device, f"x lies on {found.x.device}"


def large_problems(entries: int) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    rng = np.random.default_rng(0)
    height, width, across = entries // 400, entries // 200, int(np.clip(entries // 2000, 1, 500))
    places = rng.integers(height, size=entries), rng.integers(width, size=entries)
    sparse = sp.csc_array((rng.normal(size=entries), places), (height, width))
    dense = rng.standard_normal((entries // across, across), np.float32)
    for name, A in (("sparse", sparse), ("sparse by rows", sparse.tocsr()), ("dense float32", dense)):
        y = A @ (rng.normal(size=A.shape[1]) * (rng.random(A.shape[1]) < 0.02)) + rng.normal(size=A.shape[0])
        lasso = {"y": y, "penalty": ht.L1(abs(A.T @ y).max() / 10), "intercept": True}
        yield f"{name}, Lasso", A, lasso
        yield f"{name}, L2 logistic", A, {"y": y > 0, "loss": "logistic", "penalty": ht.L2(100.0)}
        if name == "dense float32":
            classes = np.digitize(y, np.quantile(y, [1 / 3, 2 / 3]))
            yield f"{name}, softmax", A, {"y": classes, "loss": "softmax", "penalty": ht.L2(100.0)}
        if name == "sparse":
            yield f"{name}, 10 rounds of Hydra", A, lasso | {"method": ht.Hydra(), "max_rounds": 10, "tol": 0}


def measure(A: Any, options: dict[str, Any], device: torch.device) -> tuple[float, float]:
    """The seconds of a fit, and its peak on the device in shares."""
    module = torch.get_device_module(device)
    module.reset_peak_memory_stats(device)
    before, started = module.memory_allocated(device), time.perf_counter()
    ht.solve(A, **options, device=device)
    module.synchronize(device)
    seconds = time.perf_counter() - started
    share = A.nnz * (4 + A.dtype.itemsize) if sp.issparse(A) else A.nbytes
    return seconds, (module.max_memory_allocated(device) - before) / share


def check_all(device: torch.device) -> int:
    failures, listed = 0, list(cases())
    for case in listed:
        try:
            check(case, device)
        except Exception as error:
            failures += 1
            print(f"FAILED {case}: {type(error).__name__}: {error}", flush=True)
    print(f"{len(listed) - failures} of {len(listed)} problems agree with the CPU", flush=True)
    return failures


def check_as_rank() -> None:
    """The current device stays 0, so the messages must follow the data."""
    device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
    dist.init_process_group("nccl")
    for case in cases():
        if case.split is not None:
            check(case, device, dist.group.WORLD)
    dist.destroy_process_group()


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--device", default="cuda", help="default: cuda; standin needs no GPU")
    parser.add_argument("--entries", type=int, default=20_000_000, help="of the timed problems")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if "LOCAL_RANK" in os.environ:
        check_as_rank()
        return 0
    if args.device.startswith("standin"):
        import stand_in  # noqa: F401
    elif not (args.device.startswith("cuda") and torch.cuda.is_available()):
        parser.error(
            f"torch finds no GPU for --device {args.device}: --device standin tries the script without"
        )
    device = torch.empty(0, device=args.device).device
    failures = check_all(device)
    if torch.cuda.device_count() > 1:
        torchrun(2, __file__)
        print("those with a split agree under NCCL too, on two GPUs")
    for name, A, options in large_problems(args.entries):
        cpu = min(ht.solve(A, **options).seconds for _ in range(2))
        seconds, shares = min(measure(A, options, device) for _ in range(2))
        print(f"{name}: {seconds:.2f} s, against {cpu:.2f} s on the CPU; {shares:.2f} shares", flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
