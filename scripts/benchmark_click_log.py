"""An L1 logistic fit of a generated click log, from row shards on two torchrun ranks. Linux only.

It has 39 one-hot fields with skewed levels, a million columns, and a known model. 40 million rows
need 7 GB of disk in TMPDIR. From the largest run it projects one on a cluster.
"""

import argparse
import ctypes
import json
import math
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch.distributed as dist
from peak_memory import status
from timing import torchrun

import hydra_torch as ht
from hydra_torch.commands import train
from hydra_torch.methods.network import Network
from hydra_torch.store.shards.manifest import Manifest
from hydra_torch.store.shards.part import ONES, Outline, write_part
from hydra_torch.tables.schema import Schema
from hydra_torch.util.arrays import spans

RANKS, BLOCK = 2, 2**17
#: From a handful of levels to a quarter of a million.
LEVELS = np.geomspace(4, 252_000, 39).round().astype(np.int64)
FIRSTS = np.cumsum(LEVELS) - LEVELS
FLAGS = ("--loss=logistic", "--l1-fraction=0.0001", "--threads=1", "--quiet")
#: The projected cluster: rows, nodes, ranks on each, and the bytes a second of a node's link.
ROWS, NODES, CORES, LINK = 4.2e9, 128, 16, 1.25e9


def known_model() -> np.ndarray:
    """A tenth of the levels matter. The first field carries the low base rate."""
    rng = np.random.default_rng(0)
    x = 0.5 * rng.normal(size=LEVELS.sum()) * (rng.random(LEVELS.sum()) < 0.1)
    x[: LEVELS[0]] -= 1.5
    return x


def block(part: int, rows: slice) -> np.ndarray:
    """Some rows' columns. Level k is drawn about as often as 1/k. Some fields follow their neighbour."""
    rng = np.random.default_rng([part, rows.start])
    draws = rng.random((len(LEVELS), rows.stop - rows.start), np.float32)
    for field in range(1, len(LEVELS), 3):
        np.copyto(draws[field], draws[field - 1], where=rng.random(draws.shape[1], np.float32) < 0.5)
    levels = np.exp(draws * np.log1p(LEVELS).astype(np.float32)[:, None]).astype(np.int32) - 1
    return (np.minimum(levels.T, LEVELS.astype(np.int32) - 1) + FIRSTS.astype(np.int32)).astype(
        np.int32, order="C"
    )


def clicks(part: int, rows: slice, x: np.ndarray) -> np.ndarray:
    noise = np.random.default_rng([part, rows.start, 1]).logistic(size=rows.stop - rows.start)
    return 1.0 * (x[block(part, rows)].sum(1) + noise > 0)


def write_log(folder: Path, height: int) -> None:
    folder.mkdir()
    x, outlines, checksums, rows = known_model(), [], [], height // RANKS
    blocks = list(spans(rows, size=BLOCK))
    for part in range(RANKS):
        outlines.append(Outline(f"part-{part:05}-00000000.safetensors", 0, rows, 0, 39 * rows, ONES, "rows"))
        fields = {
            "starts": [39 * np.arange(rows + 1)],
            "targets": (clicks(part, span, x) for span in blocks),
            "columns": (block(part, span).ravel() for span in blocks),
        }
        checksums.append(write_part(folder, outlines[-1], fields))
    Manifest(height, len(x), Schema(), True, None, outlines, np.concatenate(checksums)).save(folder)


def fit(tiny: Path, folder: Path) -> None:
    """Runs under torchrun. A tiny log goes first, so that the interpreter and the kernels do not count."""
    dist.init_process_group("gloo")
    for place in (tiny, folder):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
        before, started = status("VmRSS"), time.perf_counter()
        if train.main(
            [str(place / "shards"), *FLAGS, f"--report={place / 'report'}", f"--out={place / 'model'}"]
        ):
            sys.exit(1)
        (place / f"rank{dist.get_rank()}").write_text(
            json.dumps([time.perf_counter() - started, status("VmHWM") - before])
        )
    dist.destroy_process_group()


def held_out_loss(x: np.ndarray) -> float:
    rows = slice(0, BLOCK)
    signs = 2 * clicks(RANKS, rows, known_model()) - 1
    return float(np.logaddexp(0, -signs * x[block(RANKS, rows)].sum(1)).mean())


def measure(tiny: Path, height: int) -> dict:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_log(folder / "shards", height)
        torchrun(RANKS, __file__, tiny, folder)
        report, x = json.loads((folder / "report").read_text()), ht.load(folder / "model").x.numpy()
        seconds, peak = np.max([json.loads(file.read_text()) for file in folder.glob("rank*")], 0)
    if not report["converged"]:
        raise SystemExit("the fit did not converge")
    rows = height / RANKS
    print(
        f"{height:,} rows: {seconds:.1f} s with loading, {report['rounds']} rounds, a relative gap of "
        f"{report['gap'] / report['objective']:.0e}, {report['bytes_sent'] / 1e6:.0f} MB sent in all, "
        f"and a peak of {peak / 1e6:,.0f} MB on a rank: 4 bytes a nonzero, "
        f"and {peak / rows - 4 * 39:.0f} for each of its rows.\n"
        f"  The held-out loss is {held_out_loss(x):.5f}, "
        f"and the known model's {held_out_loss(known_model()):.5f}. {report['inner_solvers']}",
        flush=True,
    )
    return report | {"rows": rows, "seconds": seconds, "peak": peak}


def project(small: dict, large: dict) -> None:
    """A rank's seconds and bytes are a straight line in its rows, through the two runs."""
    ranks = NODES * CORES

    def along(name: str) -> float:
        slope = (large[name] - small[name]) / (large["rows"] - small["rows"])
        return small[name] + slope * (ROWS / ranks - small["rows"])

    network = Network(per_byte=CORES / LINK)
    sending = large["rounds"] * network.all_reduce(ranks, large["bytes_sent"] / RANKS / large["rounds"])
    print(
        f"A projection, not a measurement: {ROWS:,.0f} rows on {NODES} nodes of {CORES} ranks take "
        f"{along('seconds'):.0f} s of computing and {sending:.0f} s of messages, "
        f"and {CORES * along('peak') / 1e9:.1f} GB "
        f"on a node. It assumes the same rounds, cores as fast as these, {math.log2(ranks):.0f} hops of "
        f"{network.latency * 1e3:g} ms for each round, and {8 * LINK / 1e9:g} Gbit/s for each node."
    )


if __name__ == "__main__":
    if "LOCAL_RANK" in os.environ:
        fit(*map(Path, sys.argv[1:]))
    else:
        parser = argparse.ArgumentParser(description=__doc__)
        parser.add_argument("--rows", type=int, nargs=2, default=[4_000_000, 40_000_000])
        with tempfile.TemporaryDirectory() as scratch:
            write_log(Path(scratch, "shards"), 100_000)
            project(*(measure(Path(scratch), height) for height in parser.parse_args().rows))
