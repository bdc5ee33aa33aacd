"""Kill a rank with SIGKILL at random moments, and check that every run resumes to the one-rank optimum.

Each run has its own checkpoint folder. It is killed on 1 to 3 ranks, and resumes on 1 to 3.
"""

import argparse
import json
import random
import shutil
import tempfile
import time
from pathlib import Path

from forked_ranks import start_ranks, statuses, train_here
from synthetic import write_libsvm

from hydra_torch.commands import train

TOL = 1e-9
PROBLEMS = (
    "--l1-fraction 0.03 --intercept --split rows",
    "--loss logistic --l1 0.3 --intercept --standardize --split rows",
    "--l1-fraction 0.03 --intercept --split columns",
    "--loss hinge --l2 1 --intercept",
    "--l1 1 --l2 5 --tau 100 --protocol asl-fp",
)


def checkpoints(folder: Path) -> tuple[int, int]:
    """The numbers of the newest finished checkpoint and of the newest begun, or 0."""
    begun = {int(place.name[-6:]): place for place in folder.glob("checkpoint-*")}
    finished = [number for number, place in begun.items() if (place / "checkpoint.safetensors").exists()]
    return max(finished, default=0), max(begun, default=0)


def trial(rng: random.Random, scratch: Path, flags: list[str], optimum: dict, aimed: bool) -> dict | None:
    """None if the run ended before the kill. An `aimed` kill waits until a checkpoint is being written."""
    folder, log, report = scratch / "checkpoints", scratch / "log", scratch / "report.json"
    shutil.rmtree(folder, ignore_errors=True)
    log.write_text("")
    flags = [*flags, f"--checkpoint={folder}", "--checkpoint-seconds=0", f"--report={report}", "--timeout=30"]
    before, after = rng.randint(1, 3), rng.randint(1, 3)
    ranks = start_ranks(before, lambda rank: train.main([*flags, "--quiet", "--threads=1"]), log)
    # The moment is counted in steps, so that it falls within the run on a machine of any speed.
    # Checkpoint 1 is of round 0.
    victim, step = rng.choice(ranks), rng.randint(2, len(optimum["history"]) - 2)
    while victim.is_alive() and checkpoints(folder)[1 if aimed else 0] < step + aimed:
        time.sleep(0.0005)
    time.sleep(rng.uniform(0, 0.001 if aimed else 0.02))
    victim.kill()
    ended = statuses(ranks)
    if victim.exitcode == 0 or 0 in ended:
        return None
    finished, begun = checkpoints(folder)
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
        f"{before} → {after} ranks, from round {result['resumed_from_round']:4} of {result['rounds']:4}, "
        f"off by {error:.0e}{', killed during a write' * writing}",
        flush=True,
    )
    return {"writing": writing, "error": error}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng, results = random.Random(args.seed), []
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        data = write_libsvm(scratch / "data.svm", 400, 1000, 20)
        problems = [[str(data), f"--tol={TOL}", *flags.split()] for flags in PROBLEMS]
        optima = [
            train_here(scratch / "r", *flags, f"--checkpoint={scratch / str(i)}")
            for i, flags in enumerate(problems)
        ]
        while len(results) < args.kills:
            which, aimed = len(results) // 2 % len(problems), len(results) % 2 == 1
            results += filter(None, [trial(rng, scratch, problems[which], optima[which], aimed)])
    writing = sum(result["writing"] for result in results)
    print(
        f"{len(results)} kills, {writing} of them during a checkpoint write. Every run resumed, and came "
        f"within {max(result['error'] for result in results):.0e} of the one-rank objective, relatively."
    )
    if args.kills >= 10 and not writing:
        raise SystemExit("no kill fell within a write")


if __name__ == "__main__":
    main()
