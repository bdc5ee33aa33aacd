"""What compiling, starting a command and a small fit cost. Keep the machine quiet."""

import compileall
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from timing import best_times, run_parts

import hydra_torch as ht

RNG = np.random.default_rng(0)
A = RNG.normal(size=(1000, 12)).round(4)
Y = (A[:, :3].sum(1) + RNG.logistic(size=1000) > 0).astype(int)


def python(*arguments: object, cache: Path | None = None) -> None:
    with tempfile.TemporaryDirectory() as empty:
        env = os.environ | {"NUMBA_CACHE_DIR": str(cache or empty)}
        subprocess.run([sys.executable, *map(str, arguments)], env=env, check=True, capture_output=True)


def start() -> None:
    """A whole train --cv 5 on a CSV file of 1,000 rows, with twelve numbers and five levels."""
    compileall.compile_dir(Path(ht.__file__).parent, quiet=1)  # as an installation does
    with tempfile.TemporaryDirectory() as name:
        folder, lines = (
            Path(name),
            (",".join(map(str, (*a, y, RNG.choice(list("abcde"))))) for a, y in zip(A, Y, strict=True)),
        )
        header = ",".join([*(f"x{i}" for i in range(12)), "y", "level"])
        (folder / "a.csv").write_text("\n".join([header, *lines]))
        flags = "--target=y", "--loss=logistic", "--intercept", "--cv=5"
        train = partial(python, "-m", "hydra_torch.train", folder / "a.csv", *flags)
        runs = {
            "import torch": partial(python, "-c", "import torch"),
            "train --help": partial(python, "-m", "hydra_torch.train", "--help"),
            "train --cv 5": partial(train, cache=folder / "cache"),
            "with an empty cache": train,
        }
        times = best_times(runs)
    for what, seconds in times.items():
        print(f"{what:20} {seconds:5.2f} s, {seconds / times['import torch']:.2f} times import torch")


def small() -> None:
    fits = {loss: partial(ht.solve, A, Y, loss=loss, penalty=ht.L1(1.0)) for loss in ("square", "logistic")}
    for loss, seconds in best_times(fits, turns=50).items():
        print(f"a warm {loss} fit of that table takes {1000 * seconds:.2f} ms")


if __name__ == "__main__":
    run_parts(__doc__, start, small)
