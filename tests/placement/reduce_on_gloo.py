"""Check our all-reduce on groups of real Gloo ranks, and print the sizes that pass."""

import os
import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

from hydra_torch.comm import GroupCommunicator, gloo

sys.path.insert(0, str(Path(__file__).parents[2] / "scripts"))
from forked_ranks import start_ranks, statuses


def check(comm):
    values = torch.randn(comm.size, 100, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    total = comm.all_reduce(values[comm.rank].clone())
    torch.testing.assert_close(total, values.sum(0), rtol=0, atol=1e-14)
    assert (comm.all_gather(total.numpy()).reshape(comm.size, -1) == total.numpy()).all()
    assert comm.all_reduce(values[comm.rank].clone()[::2], "max").equal(values.amax(0)[::2])
    # Messages that are under way together are not mistaken for each other.
    incoming, overlapped = torch.empty(100, dtype=torch.float64), values[comm.rank].clone()
    finish = comm.start_all_reduce(overlapped)
    wait = comm.start_shift(values[comm.rank], incoming)
    assert comm.sum(1) == [comm.size]
    wait()
    finish()
    assert overlapped.equal(total)
    assert incoming.equal(values[comm.rank - 1])
    threads = gloo.socket_threads()
    before = [os.sched_getscheduler(thread) for thread in threads]
    with comm.busy():
        assert os.SCHED_OTHER not in map(os.sched_getscheduler, threads)
    assert threads
    assert list(map(os.sched_getscheduler, threads)) == before


def check_gathering(comm):
    for dtype in (bool, np.int32, np.float64):
        parts = [(np.arange(rank % 3 * 5) * -1.5).astype(dtype) for rank in range(comm.size)]
        assert comm.all_gather(parts[comm.rank]).tobytes() == np.concatenate(parts).tobytes()
    assert comm.all_gather(np.zeros(0)).shape == (0,)
    # In the dual, rank 0 alone gives the shared rows.
    part = np.arange(200_000 if comm.rank == 0 else 0)
    tracemalloc.start()
    whole = comm.all_gather(part)
    assert tracemalloc.get_traced_memory()[1] < 1.5 * whole.nbytes
    tracemalloc.stop()
    assert (whole == np.arange(200_000)).all()


def work(rank):
    dist.init_process_group(None if not torch.accelerator.is_available() else "gloo")
    check(GroupCommunicator(dist.group.WORLD))
    for members in ([1, 4], [0, 3, 5], range(6)):
        group = dist.new_group(list(members))
        if rank in members:
            check(GroupCommunicator(group))
            check_gathering(GroupCommunicator(group))
        dist.barrier()
        if rank == 0:
            print(len(members), flush=True)
    dist.destroy_process_group()
    return 0


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log")
        if any(statuses(start_ranks(6, work, log))):
            sys.exit(log.read_text())
        print(*filter(str.isdigit, log.read_text().splitlines()))
