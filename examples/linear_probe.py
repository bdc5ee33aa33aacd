"""A sparse linear probe on a frozen network's features, in a DistributedDataParallel program.

    torchrun --nproc-per-node 2 examples/linear_probe.py

Each rank computes the features of its own examples and keeps them. All ranks end with the same head.
"""

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, Subset, TensorDataset

import hydra_torch as ht

dist.init_process_group("gloo")
rank, ranks = dist.get_rank(), dist.get_world_size()

# Put your own data and network in their place. No linear model of the inputs tells these classes apart.
inputs = torch.randn(3000, 3, generator=torch.Generator().manual_seed(0))
labels = 2 * (inputs[:, 0] * inputs[:, 1] > 0) + (inputs[:, 2].abs() > 0.7)
dataset = TensorDataset(inputs, labels)

torch.manual_seed(rank)
trunk = nn.Sequential(nn.Linear(3, 64), nn.ReLU(), nn.Linear(64, 256), nn.ReLU()).requires_grad_(False)
head = nn.Linear(256, 4)
model = DistributedDataParallel(nn.Sequential(trunk, head))  # which gives every rank the weights of rank 0


def batches(start, stop):
    """This rank's share. A DistributedSampler would repeat examples to even the shares, which may differ."""
    return DataLoader(Subset(dataset, range(start + rank, stop, ranks)), batch_size=256)


features, targets = map(torch.cat, zip(*((trunk(x), y) for x, y in batches(0, 2000)), strict=True))

optimizer = ht.optim.HydraOptimizer(
    [head.weight],
    ht.RowShard(features),
    targets,
    bias=head.bias,
    loss="softmax",
    standardize=True,
    group=dist.group.WORLD,
)

nn.init.zeros_(head.weight)
for l1 in (100.0, 30.0, 10.0):
    optimizer.param_groups[0]["l1"] = l1
    for _ in range(100):
        objective = optimizer.step()
        if optimizer.gap <= 1e-2 * objective:  # both are the same on all ranks
            break

    with torch.no_grad():
        right = torch.cat([model.module(x).argmax(1) == y for x, y in batches(2000, 3000)]).sum()
    dist.all_reduce(right)
    if rank == 0:
        used = head.weight.any(0).sum()
        print(f"l1 {l1:3g}: {used:3} of 256 features, test accuracy {right / 1000:.1%}")

dist.destroy_process_group()
