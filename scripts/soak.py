"""Kill a rank with SIGKILL at random moments, and check that every run resumes to the one-rank optimum.

Each run has its own checkpoint folder. It is killed on 1 to 3 ranks, and resumes on 1 to 3.
"""

import argparse
import importlib
import itertools
import json
import os
import random
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import s3_server
from forked_ranks import start_ranks, statuses, train_here
from synthetic import write_libsvm
from watched_checkpoints import WatchedCheckpoints

from hydra_torch.commands import train

TOL = 1e-9
PROBLEMS = (
    ("rows", "--l1-fraction 0.03 --intercept"),
    ("columns", "--l1-fraction 0.03 --intercept"),
    ("rows", "--loss logistic --l1 0.3 --intercept --standardize"),
    ("columns", "--loss hinge --l2 1 --intercept"),
    ("columns", "--l1 1 --l2 5 --tau 100 --protocol asl-fp"),
)


def trial(
    rng: random.Random,
    scratch: Path,
    folder: WatchedCheckpoints,
    flags: list[str],
    optimum: dict,
    aimed: bool,
) -> dict | None:
    """None if the run ended before the kill. An `aimed` kill waits until a checkpoint is being written."""
    log, report = scratch / "log", scratch / "report.json"
    log.write_text("")
    flags = [
        *flags,
        f"--checkpoint={folder.place}",
        "--checkpoint-seconds=0",
        f"--report={report}",
        "--timeout=30",
    ]
    before, after = rng.randint(1, 3), rng.randint(1, 3)
    ranks = start_ranks(before, lambda rank: train.main([*flags, "--quiet", "--threads=1"]), log)
    # The moment is counted in steps, so that it falls within the run on a machine of any speed.
    # Checkpoint 1 is of round 0.
    victim, step = rng.choice(ranks), rng.randint(2, len(optimum["history"]) - 2)
    while victim.is_alive() and folder.newest()[1 if aimed else 0] < step + aimed:
        time.sleep(0.0005)
    time.sleep(rng.uniform(0, 0.001 if aimed else 0.02))
    victim.kill()
    ended = statuses(ranks)
    if victim.exitcode == 0 or 0 in ended:
        return None
    finished, begun = folder.newest()
    told = before == 1 or "lost contact with another rank" in log.read_text()
    if sorted(ended) != [-9] + [1] * (before - 1) or not told:
        raise SystemExit(f"the other ranks did not end cleanly, but with {ended}:\n{log.read_text()}")
    if any(statuses(start_ranks(after, lambda rank: train.main([*flags, "--quiet", "--threads=1"]), log))):
        raise SystemExit(f"the run did not resume:\n{log.read_text()}")
    result = json.loads(report.read_text())
    error = abs(result["objective"] / optimum["objective"] - 1)
    if not (result["converged"] and result["resumed_from_round"] > 0 and error <= TOL):
        raise SystemExit(f"a wrong result, off by {error:.1e}:\n{log.read_text()}")
    writing = begun > finished
    print(
        f"{before} → {after} ranks by {result['split']:7}, from round {result['resumed_from_round']:4} "
        f"of {result['rounds']:4}, off by {error:.0e}{', killed during a write' * writing}",
        flush=True,
    )
    return {"writing": writing, "error": error}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--split", nargs="+", choices=("rows", "columns"), default=("rows", "columns"))
    parser.add_argument("--s3", action="store_true", help="keep the checkpoints on SeaweedFS, on loopback")
    args = parser.parse_args()
    if args.s3 and (reason := s3_server.why_unavailable()):
        raise SystemExit(reason)
    rng, results = random.Random(args.seed), []
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        scratch, root, listdir = Path(name), name, os.listdir
        if args.s3:
            server = stack.enter_context(s3_server.s3_server())
            os.environ.update(server.environment)
            root, listdir = f"s3://{s3_server.BUCKET}", server.listdir
            importlib.import_module("s3fs")  # once, and not in every rank
        folders = (WatchedCheckpoints(f"{root}/run-{run}", listdir) for run in itertools.count())
        data = write_libsvm(scratch / "data.svm", 400, 1000, 20)
        problems = [
            [str(data), f"--tol={TOL}", f"--split={split}", *flags.split()]
            for split, flags in PROBLEMS
            if split in args.split
        ]
        optima = [
            train_here(scratch / "r", *flags, f"--checkpoint={scratch / str(i)}")
            for i, flags in enumerate(problems)
        ]
        while len(results) < args.kills:
            which, aimed = len(results) // 2 % len(problems), len(results) % 2 == 1
            results += filter(
                None, [trial(rng, scratch, next(folders), problems[which], optima[which], aimed)]
            )
    writing = sum(result["writing"] for result in results)
    print(
        f"{len(results)} kills, {writing} of them during a checkpoint write. Every run resumed, and came "
        f"within {max(result['error'] for result in results):.0e} of the one-rank objective, relatively."
    )
    if args.kills >= 10 and not writing:
        raise SystemExit("no kill fell within a write")


if __name__ == "__main__":
    main()
