"""Peers that need a process of their own: R's glmnet, and adelie, whose NumPy is older than ours.

A peer loads the case from a folder of raw arrays. For each tolerance on its standard input it writes
its nonzeros there, and prints the seconds that the solver took.
"""

import os
import select
import shutil
import subprocess
import tempfile
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from .cases import Case

HERE = Path(__file__).parent
#: Both stop on the squared change of a pass, so their ladders start lower.
_TOL_FACTOR = 1e-4
_FAMILIES = {"square": "gaussian", "poisson": "poisson", "softmax": "multinomial"}


def family(loss: str) -> str:
    return _FAMILIES.get(loss, "binomial")


def write_arrays(folder: Path, A: Any, **arrays: np.ndarray) -> None:
    """A is dense, or sparse by columns."""
    arrays |= (
        {"values": A.data, "rows": A.indices, "starts": A.indptr}
        if sp.issparse(A)
        else {"values": A.ravel("F")}
    )
    for name, array in arrays.items():
        array.astype(np.float64).tofile(folder / name)


@dataclass(frozen=True)
class Timed:
    """A solution with the solver's own time. It is None if the solver was stopped."""

    seconds: float
    solution: Any


class Outside:
    #: A run is stopped after this many seconds.
    limit = 600.0

    def __init__(self, command: list[Any], case: Case) -> None:
        self._case, self._folder = case, Path(tempfile.mkdtemp())
        write_arrays(self._folder, case.A, y=case.y, strengths=case.l1 / len(case.y))
        self._process = subprocess.Popen(
            [*command, self._folder, family(case.loss), str(case.A.shape[1])],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        weakref.finalize(self, _end, self._process, self._folder)
        self._process.stdout.readline()

    def __call__(self, tol: float) -> Timed:
        print(tol * _TOL_FACTOR, file=self._process.stdin, flush=True)
        answered = select.select([self._process.stdout], [], [], self.limit + 0.5)[0]
        line = self._process.stdout.readline() if answered else ""
        if not line:
            self._process.kill()
            return Timed(self.limit + 0.5, None)
        points, columns, values = np.fromfile(self._folder / "solution").reshape(3, -1)
        shape = len(self._case.l1), self._case.outputs * self._case.A.shape[1]
        lines = sp.csr_array((values, (points.astype(int), columns.astype(int))), shape)
        dense = (lines[[point]].toarray() for point in range(shape[0]))
        return Timed(float(line), dense if self._case.is_path else next(dense))


def _end(process: subprocess.Popen, folder: Path) -> None:
    process.kill()
    process.communicate()
    shutil.rmtree(folder)


@cache
def _runs(*command: str) -> bool:
    return bool(shutil.which(command[0])) and not subprocess.run(command, capture_output=True).returncode


def glmnet(case: Case) -> Callable[[float], Timed] | None:
    if case.l2 or not _runs("Rscript", "-e", "library(glmnet)"):
        return None
    return Outside(["Rscript", HERE / "run_glmnet.R"], case)


def adelie(case: Case) -> Callable[[float], Timed] | None:
    """ADELIE_PYTHON names an interpreter that has it."""
    python = os.environ.get("ADELIE_PYTHON", "")
    if case.l2 or not _runs(python, "-c", "import adelie"):
        return None
    return Outside([python, HERE / "run_adelie.py"], case)
