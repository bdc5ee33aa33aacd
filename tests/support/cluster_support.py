"""Running the commands on thread ranks, which costs no new process."""

import json

import numpy as np
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from hydra_torch.comm import ThreadRanks
from hydra_torch.commands import predict, shard, train

_COMMANDS = {
    "train": (train.train, train.train_parser),
    "shard": (shard.shard, shard.shard_parser),
    "predict": (predict.predict, predict.predict_parser),
}


def command(name, ranks, *arguments, of_rank=None):
    """`of_rank` maps a rank to other arguments than the rest have."""
    run, parser = _COMMANDS[name]

    def play(comm):
        run(parser().parse_args(map(str, (of_rank or {}).get(comm.rank, arguments))), comm)

    ThreadRanks(ranks).run(play)


def trained(folder, ranks, *arguments):
    """The report of a run of train."""
    command("train", ranks, *arguments, "--quiet", "--report", folder / "report.json")
    return json.loads((folder / "report.json").read_text())


def example(rows=90, columns=50, seed=0):
    """With empty rows and columns."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, columns)).round(3) * (rng.random((rows, columns)) < 0.15)
    A[:, [0, 7]], A[[0, 11, -1]] = 0, 0
    A[1, -1] = 1.5
    return sparse.csr_array(A), np.sign(A @ rng.normal(size=columns) + 0.3 + rng.normal(size=rows) / 2)


def write_libsvm(path, A, y):
    dump_svmlight_file(A, y, str(path), zero_based=False)
    return path


def flip_bit(path, at):
    content = bytearray(path.read_bytes())
    content[at] ^= 1
    path.write_bytes(content)
