"""Time whole cross-validated jobs of the train command, from a CSV file to the model.

python scripts/benchmark_selection.py [letters] [softmax]
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import run_parts


def write_letters(path: Path, rows: int = 20_000, columns: int = 16, classes: int = 26) -> Path:
    """Like the letter-recognition data: correlated whole numbers from 0 to 15, in overlapping classes."""
    rng = np.random.default_rng(0)
    labels = rng.integers(classes, size=rows)
    shared = rng.normal(size=(rows, 3)) @ rng.normal(size=(3, columns))
    cells = 6 + 1.3 * rng.normal(size=(classes, columns))[labels] + 0.7 * shared
    cells = (cells + 1.4 * rng.normal(size=(rows, columns))).round().clip(0, 15).astype(int)
    lines = [",".join([*(f"x{column}" for column in range(columns)), "letter"])]
    lines += [
        ",".join([*map(str, row), chr(ord("A") + label)]) for row, label in zip(cells, labels, strict=True)
    ]
    path.write_text("\n".join(lines) + "\n")
    return path


def timed(*all_flags: str) -> None:
    print("train --cv 5 on 20,000 × 16 with 26 classes: seconds for the whole command\n")
    print("| Flags | Seconds | Converged | Nonzeros |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        data, report = write_letters(Path(folder, "letters.csv")), Path(folder, "report.json")
        command = [sys.executable, "-m", "hydra_torch.train", str(data), "--target=letter", "--cv=5"]
        command += [f"--report={report}", "--quiet"]
        for flags in all_flags:
            started = time.perf_counter()
            subprocess.run([*command, *flags.split()], check=True, stdout=subprocess.DEVNULL)
            seconds, found = time.perf_counter() - started, json.loads(report.read_text())
            print(f"| `{flags}` | {seconds:.1f} | {found['converged']} | {found['nonzeros']} |", flush=True)


def letters() -> None:
    timed("--loss logistic", "--loss logistic --intercept --standardize")


def softmax() -> None:
    timed("--loss softmax --intercept")


if __name__ == "__main__":
    run_parts(__doc__, letters, softmax)
