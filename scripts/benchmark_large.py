"""Two figures that need a long run.

shard: solve one float32 shard of more than 2³¹ nonzeros. It needs 18 GB of disk in TMPDIR, and to be
quick as much memory. checkpoints: the share of a two-rank run that checkpoints take by default.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from forked_ranks import start_ranks, statuses, train_here

import hydra_torch as ht
from hydra_torch.commands import train
from hydra_torch.store.shards.manifest import Manifest
from hydra_torch.store.shards.part import Outline, write_part
from hydra_torch.tables.schema import Schema

#: A block is this many columns, each with one entry in every one of `LENGTH` ranges of `STRIDE` rows.
COLUMNS, LENGTH, STRIDE = 2**14, 2**10, 2**6
HEIGHT, TOL = LENGTH * STRIDE, 1e-6


def values_of(block: int) -> np.ndarray:
    """None is exactly 0, as in any shard that the shard command writes."""
    return np.random.default_rng([block, 0]).random(COLUMNS * LENGTH, np.float32) - np.float32(0.5 - 2**-25)


def rows_of(block: int) -> np.ndarray:
    offsets = np.random.default_rng([block, 1]).integers(STRIDE, size=(COLUMNS, LENGTH), dtype=np.uint8)
    return (offsets + np.arange(0, HEIGHT, STRIDE, dtype=np.int32)).ravel()


def matrix_of(block: int) -> sp.csc_array:
    starts = LENGTH * np.arange(COLUMNS + 1, dtype=np.int32)
    return sp.csc_array((values_of(block).astype(np.float64), rows_of(block), starts), (HEIGHT, COLUMNS))


def write_shard(folder: Path, blocks: int, y: np.ndarray) -> None:
    width = blocks * COLUMNS
    outline = Outline("part-00000-00000000.safetensors", width, HEIGHT, 0, width * LENGTH, "float32")
    fields = {
        "column_ids": [np.arange(width)],
        "starts": [LENGTH * np.arange(width + 1)],
        "row_ids": [np.arange(HEIGHT)],
        "targets": [y],
        "values": map(values_of, range(blocks)),
        "rows": map(rows_of, range(blocks)),
        "empty_rows": [],
    }
    Manifest(HEIGHT, width, Schema(), True, None, [outline], write_part(folder, outline, fields)).save(folder)


def gap_by_scipy(x: np.ndarray, y: np.ndarray, l1: float) -> tuple[float, float]:
    """The Lasso's objective and duality gap, from the blocks made afresh."""
    pieces = x.reshape(-1, COLUMNS)
    residual = y - sum(matrix_of(block) @ piece for block, piece in enumerate(pieces) if piece.any())
    steepest = max(abs(matrix_of(block).T @ residual).max() for block in range(len(pieces)))
    dual, objective = residual * min(1, l1 / steepest), residual @ residual / 2 + l1 * abs(x).sum()
    return objective, objective - (dual @ y - dual @ dual / 2)


def shard(folder: Path, args: argparse.Namespace) -> None:
    rng, used = np.random.default_rng(0), (0, args.blocks // 2, args.blocks - 1)
    truth = rng.normal(size=(3, COLUMNS)) * (rng.random((3, COLUMNS)) < 0.01)
    y = sum(matrix_of(block) @ x for block, x in zip(used, truth, strict=True)) + 0.1 * rng.normal(
        size=HEIGHT
    )
    (folder / "shards").mkdir()
    write_shard(folder / "shards", args.blocks, y)
    started = time.perf_counter()
    report = train_here(
        folder / "report", folder / "shards", "--l1-fraction=0.1", f"--out={folder / 'model'}"
    )
    seconds, x = time.perf_counter() - started, ht.load(folder / "model").x.numpy()
    objective, gap = gap_by_scipy(x, y, report["l1"])
    print(
        f"{x.size * LENGTH:,} nonzeros: {report['rounds']} rounds and {seconds:.0f} s on one thread, loading "
        f"included. Of {np.count_nonzero(x)} coefficients, {np.count_nonzero(x[2**31 // LENGTH :])} lie past "
        f"entry 2³¹. The relative gap is {report['gap'] / objective:.1e}, and by SciPy {gap / objective:.1e}."
    )
    if not (
        report["converged"] and gap <= TOL * objective and abs(report["objective"] / objective - 1) < 1e-9
    ):
        raise SystemExit("the result is wrong")


def checkpoints(folder: Path, args: argparse.Namespace) -> None:
    flags = ["--columns=1000000", "--local-rows=2000000", "--support=200000", "--tol=0", "--threads=1"]
    flags += [f"--max-seconds={args.seconds}", f"--checkpoint={folder / 'c'}", f"--report={folder / 'r'}"]
    if any(statuses(start_ranks(2, lambda rank: train.main(flags), folder / "log"), args.seconds + 300)):
        raise SystemExit((folder / "log").read_text())
    report = json.loads((folder / "r").read_text())
    print(
        f"{report['checkpoints']} checkpoints of {report['nonzeros']:,} coefficients took "
        f"{report['checkpoint_seconds']:.2f} s of {report['seconds']:.0f}: "
        f"{report['checkpoint_seconds'] / report['seconds']:.1%}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("shard", "checkpoints"))
    parser.add_argument("--blocks", type=int, default=130, help="of the shard, with 2²⁴ nonzeros each")
    parser.add_argument("--seconds", type=float, default=130, help="of the run with checkpoints")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        {"shard": shard, "checkpoints": checkpoints}[arguments.part](Path(name), arguments)
