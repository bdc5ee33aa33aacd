"""The four partitions under the default method, with the time that partitioning takes counted."""

import numpy as np

import hydra_torch as ht
from hydra_torch.placement.partition import PARTITIONS

from .output import table


def problems(args):
    columns = 200 if args.small else 10_000
    sizes = ht.BlockAngular(columns=columns, local_rows=2 * columns, shared_rows=columns // 20)
    blocks = sizes.generate(ranks=8)
    yield "8 blocks", blocks.A, blocks.y, 1.0
    yield "8 blocks, shuffled", blocks.A[:, np.random.default_rng(0).permutation(8 * columns)], blocks.y, 1.0
    if args.data is not None:
        A, y = ht.read(args.data)
        yield args.data.stem, A.tocsc(), y, ht.lambda_max(A, y) / 100


def measure(args):
    runs = []
    for name, A, y, l1 in problems(args):
        for ranks in (2,) if args.small else (2, 8):
            for partition in PARTITIONS:
                settings = {"penalty": ht.L1(l1), "ranks": ranks, "partition": partition, "tol": 1e-4}
                if not runs:  # loads the kernels
                    ht.solve(A, y, **settings | {"partition": "clustered"})
                result = ht.solve(A, y, **settings)
                run = {"problem": name, "ranks": ranks, "seconds": result.seconds, "rounds": result.rounds}
                runs.append(run | {"partition": partition, "shared_rows": result.details["shared_rows"]})
    return runs


def report(results, folder):
    rows = {}
    for run in results.get("partitions", []):
        cell = "{seconds:.2f} s, {rounds}, {shared_rows:,}".format(**run)
        rows.setdefault((run["problem"], run["ranks"]), []).append(cell)
    if rows:
        header = ["Problem", "Ranks", *(f"`{name}`" for name in PARTITIONS)]
        yield table(
            "Partitions: time, rounds, shared rows", header, [[*key, *row] for key, row in rows.items()]
        )
