"""Run by torchrun: solve each problem of a JSON list under every protocol, and print the objectives."""

import json
import sys

import torch.distributed as dist

import hydra_torch as ht
from hydra_torch.protocols import PROTOCOLS


def objective(row, protocol):
    A, y = ht.read(row["path"])
    return ht.solve(
        A,
        y,
        loss=row["loss"],
        penalty=ht.L1(float(row["l1"])) + ht.L2(float(row["l2"])),
        intercept=row["intercept"] == "yes",
        method=ht.Hydra(tau=2, protocol=protocol),
        group=dist.group.WORLD,
        # The gap lags far behind, and every round here is a real message.
        callback=lambda record: record.objective <= float(row["optimum"]) * (1 + 1e-6),
        tol=0,
        max_rounds=3000,
    ).objective


if __name__ == "__main__":
    dist.init_process_group("gloo")
    found = {
        protocol: [objective(row, protocol) for row in json.loads(sys.argv[1])] for protocol in PROTOCOLS
    }
    if dist.get_rank() == 0:
        print(json.dumps(found))
    dist.destroy_process_group()
