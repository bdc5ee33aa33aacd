"""What compiling, starting a command and a small fit cost. Keep the machine quiet."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from contest.cases import CORPORA
from timing import best_times, run_parts

import hydra_torch as ht

HEART = CORPORA / "libsvm" / "heart_scale"


def start() -> None:
    with tempfile.TemporaryDirectory() as cache:
        python = partial(
            subprocess.run, env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True, capture_output=True
        )
        train = partial(
            python, [sys.executable, "-m", "hydra_torch.train", HEART, "--loss=logistic", "--l1=1"]
        )
        first = best_times({"first": train}, turns=1)["first"]
        times = best_times(
            {"train": train, "torch": partial(python, [sys.executable, "-c", "import torch"])}, 4
        )
    print(f"the first run compiles for {first - times['train']:.1f} s")
    print(f"train takes {times['train']:.2f} s, {times['train'] - times['torch']:.2f} s beyond import torch")
    A, y = ht.read(HEART)
    fits = {loss: partial(ht.solve, A, y, loss=loss, penalty=ht.L1(1.0)) for loss in ("square", "logistic")}
    for loss, seconds in best_times(fits, turns=50).items():
        print(f"a warm {loss} fit of heart_scale takes {1000 * seconds:.1f} ms")


if __name__ == "__main__":
    run_parts(__doc__, start)
