"""adelie's side of outside.py."""

import sys
import time
from pathlib import Path

import adelie
import numpy as np
import scipy.sparse as sp

folder, family, width = Path(sys.argv[1]), sys.argv[2], int(sys.argv[3])
y, strengths, values = (np.fromfile(folder / name) for name in ("y", "strengths", "values"))
if (folder / "rows").exists():
    rows, starts = (np.fromfile(folder / name).astype(np.int32) for name in ("rows", "starts"))
    A = adelie.matrix.sparse(sp.csc_matrix((values, rows, starts), (len(y), width)), method="naive")
else:
    A = adelie.matrix.dense(values.reshape(width, -1).T, method="naive")
loss = getattr(adelie.glm, family)((y > 0).astype(float) if family == "binomial" else y)
print("ready", flush=True)
for line in sys.stdin:
    started, tol = time.perf_counter(), float(line)
    state = adelie.grpnet(
        A,
        loss,
        lmda_path=strengths,
        intercept=False,
        tol=tol,
        irls_tol=tol,
        max_iters=10**7,
        early_exit=False,
        progress_bar=False,
    )
    seconds, found = time.perf_counter() - started, state.betas.tocoo()
    np.array([found.row, found.col, found.data], np.float64).tofile(folder / "solution")
    print(seconds, flush=True)
