"""Run under torchrun by test_devices.py: three processes, each with a stand-in device."""

from functools import partial
from unittest import mock

import numpy as np
import pytest
import stand_in
import torch
import torch.distributed as dist

import hydra_torch as ht
from hydra_torch.comm import GroupCommunicator

dist.init_process_group("gloo")
rank, device = dist.get_rank(), torch.device("standin", 1)
A = np.random.default_rng(0).normal(size=(600, 9))
solve = partial(ht.solve, y=A[:, 0], penalty=ht.L1(1.0))


def only_from_the_device(send):
    """As NCCL, but by way of Gloo."""

    def checked(*arguments, **options):
        assert {a.device for a in arguments if isinstance(a, torch.Tensor)} == {device}
        return send(*(getattr(argument, "inner", argument) for argument in arguments), **options)

    return checked


with mock.patch.multiple(
    dist,
    get_backend_config=lambda group: "cpu:gloo,standin:nccl",
    **{
        name: only_from_the_device(getattr(dist, name))
        for name in ("all_reduce", "all_to_all_single", "P2POp")
    },
):
    for matrix, options in (
        (torch.tensor(A).to(device), {}),
        (A, {"device": device, "method": ht.Hydra(protocol="asl-fp"), "tol": 1e-2}),
    ):
        result = solve(matrix, group=dist.group.WORLD, **options)
        assert -1e-9 <= result.objective - solve(A, tol=1e-12).objective <= result.gap + 1e-9


def fill(room):
    if rank == 1:
        stand_in.meter.capacity = stand_in.meter.held + room


def assert_full(group, **options):
    with pytest.raises(torch.OutOfMemoryError, match=r"^rank 1 ran out of device memory"):
        solve(A, group=group, device=device, **options)
    stand_in.meter.reset()


# After a failed upload the group still works. In mid-run it is closed, although no process ends.
for intercept in (False, True):
    fill(A.nbytes // 4)
    assert_full(dist.group.WORLD, intercept=intercept)
for group in (dist.new_group(), GroupCommunicator(dist.new_group())):  # the commands pass the second kind
    assert_full(group, callback=lambda record: fill(0))
dist.barrier()
if rank == 0:
    print("all as it should be")
dist.destroy_process_group()
