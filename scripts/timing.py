"""What the benchmarks share."""

import argparse
import math
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any


def best_times(runs: dict[str, Callable[[], Any]], turns: int = 5) -> dict[str, float]:
    best = dict.fromkeys(runs, math.inf)
    for _ in range(turns):
        for name, run in runs.items():
            started = time.perf_counter()
            run()
            best[name] = min(best[name], time.perf_counter() - started)
    return best


def best_time(run: Callable[[], Any]) -> float:
    """Of the turns in 1.5 s: at least two, unless one takes 5 s."""
    times: list[float] = []
    while (len(times) < 2 or sum(times) < 1.5) and sum(times) < 5:
        times.append(best_times({"": run}, 1)[""])
    return min(times)


def torchrun(ranks: int, *arguments: object) -> None:
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        f"--nproc-per-node={ranks}",
        "--rdzv-backend=c10d",
    ]
    launch += ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    subprocess.run([*launch, *map(str, arguments)], check=True)


def run_parts(description: str, *parts: Callable[[], None]) -> None:
    """Those that the command line names, or else all."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", type=named.get, metavar="|".join(named))
    chosen = parser.parse_args().parts
    if None in chosen:
        parser.error(f"the parts are {', '.join(named)}")
    warnings.simplefilter("ignore")
    for part in chosen or parts:
        part()
