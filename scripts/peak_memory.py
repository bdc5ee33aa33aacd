"""The hungriest rank's peak memory, above the interpreter's own, over its share of the matrix. Linux only.

The interpreter's own is what is resident after the same command has run on a tiny file. Mapped shards
count in full. A share is 12 bytes for each float64 entry, over the number of ranks.
"""

import argparse
import ctypes
import itertools
import re
import shutil
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch.distributed as dist
from forked_ranks import start_ranks, statuses, train_here
from synthetic import write_libsvm

from hydra_torch.commands import analyze, predict, shard, train
from hydra_torch.placement.choosing import COLUMN_BYTES, ROW_BYTES

PER_ROW = 200
#: What a column split may take for each row and column that a rank holds: sixteen float64 numbers.
VECTOR_BYTES = 128
#: The one-hot data: its fields, and its columns in all. Both are few, so that the rows' vectors stand out.
FIELDS, LEVELS = 5, 1000
LASSO = "--l1-fraction 0.3 --intercept --quiet --threads 1"


def cases(split: str) -> dict[str, tuple]:
    """Each command, and how many shares it may take beside its vectors. Later ones use what earlier wrote."""
    text, shards = f"{{0}}/data.svm --split {split}", f"{{0}}/{split}"
    found = {
        "train from text": (train, f"{text} {LASSO} --out {{0}}/model", 3),
        "shard": (shard, f"{text} --out {shards}{{1}}", 3),
        "train from a part for each rank": (train, f"{shards}{{1}} {LASSO}", 1.5),
        "train from 3 parts": (train, f"{shards}3 {LASSO}", 1.5),
    }
    if split == "columns":
        found |= {
            "train from text, dual": (train, "{0}/data.svm --loss logistic --l2 100 --quiet --threads 1", 3),
            "predict from text": (predict, "{0}/model {0}/data.svm --out {0}/predictions", 3),
            "analyze from text": (analyze, "{0}/data.svm --ranks 16", 3),
        }
    return found


def vector_bytes(split: str, size: int, ranks: int) -> float:
    """For a square matrix whose rows are all shared."""
    if split == "rows":
        return ROW_BYTES * size / ranks + COLUMN_BYTES * size
    return VECTOR_BYTES * (size + size / ranks)


def status(field: str) -> int:
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def peak(command, arguments: str, ranks: int, tiny: Path, folder: Path) -> int:
    def work(rank: int) -> int:
        if ranks > 1:
            dist.init_process_group("gloo")
        failed = command.main(arguments.format(tiny, ranks).split())
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
        before = status("VmRSS")
        failed = failed or command.main(arguments.format(folder, ranks).split())
        (folder / f"peak{rank}").write_text(str(status("VmHWM") - before))
        if ranks > 1:
            dist.barrier()
            dist.destroy_process_group()
        return failed

    if any(statuses(start_ranks(ranks, work, folder / "log"), 1800)):
        raise SystemExit((folder / "log").read_text())
    return max(int((folder / f"peak{rank}").read_text()) for rank in range(ranks))


def square(tiny: Path, folder: Path, rows: int, args: argparse.Namespace) -> Iterator[str]:
    """Print a table for each split, and yield what is over its limit."""
    matrix, size = 12 * PER_ROW * rows, write_libsvm(folder / "data.svm", rows, rows, PER_ROW).stat().st_size
    write_libsvm(tiny / "data.svm", 300, 300, 10)
    train_here(tiny / "report", tiny / "data.svm", *LASSO.split())
    print(f"{rows:,} rows and columns: {matrix / 1e6:.0f} MB as a matrix, {size / 1e6:.0f} MB as text")
    for split in args.split:
        ranks_text = "".join(f"{ranks:7}" for ranks in args.ranks)
        print(f"{f'by {split}, on ranks':34}{ranks_text}  limit, beside vectors")
        chosen = {name: case for name, case in cases(split).items() if re.search(args.only, name)}
        if "train from 3 parts" in chosen:
            peak(*cases(split)["shard"][:2], 3, tiny, folder)
        for name, (command, arguments, limit) in chosen.items():
            print(f"{name:34}", end="", flush=True)
            for ranks in args.ranks:
                used, share = peak(command, arguments, ranks, tiny, folder), matrix / ranks
                print(f"{used / share:7.2f}", end="", flush=True)
                if used > limit * share + vector_bytes(split, rows, ranks):
                    yield f"{name} by {split} on {ranks} ranks at {rows} rows"
            print(f"{limit:7}")
        if re.search(args.only, "shard --memory"):
            budget = max(8, matrix // 15 >> 20)
            arguments = f"{{0}}/data.svm --out {{0}}/sorted --split {split} --memory {budget}M"
            used = peak(shard, arguments, 1, tiny, folder)
            print(f"shard --memory {budget}M took {used / 2**20:.1f} MiB")
            if used > budget << 20:
                yield f"shard --memory by {split}"


def one_hot(tiny: Path, folder: Path, rows: int) -> Iterator[str]:
    """Row shards of 0/1 data. Differences between runs tell what grows with a rank's rows, and with all."""
    fitting = (
        "{0}/ones --loss logistic --l1-fraction 0.01 --intercept --quiet --threads 1 --checkpoint {0}/saved"
    )
    for place, height in ((tiny, 20_000), (folder, rows)):
        write_libsvm(place / "part-0", height, LEVELS, FIELDS, ones=True)
    peaks = {}
    for parts, counts in ((2, [2]), (4, [2, 4])):
        for place, part in itertools.product((tiny, folder), range(parts // 2, parts)):
            (place / f"part-{part}").symlink_to("part-0")
        peak(shard, "{0}/part-* --split rows --out {0}/ones", parts, tiny, folder)
        for ranks in counts:
            height = parts * rows // ranks
            peaks[height, ranks] = used = peak(train, fitting, ranks, tiny, folder)
            print(
                f"{parts * rows:,} one-hot rows of {FIELDS} fields on {ranks} ranks: {used / 1e6:.0f} MB, "
                f"or 4 bytes a nonzero and {used / height - 4 * FIELDS:.1f} for each of the rank's rows",
                flush=True,
            )
            for place in (tiny, folder):
                shutil.rmtree(place / "saved")
        for place in (tiny, folder):
            shutil.rmtree(place / "ones")
    own = (peaks[2 * rows, 2] - peaks[rows, 2]) / rows - 4 * FIELDS
    others = (peaks[rows, 4] - peaks[rows, 2]) / (2 * rows)
    print(
        f"A further row costs a rank {own:.1f} bytes beside its nonzeros, or {others:.1f} if it is another's"
    )
    if own > 1.1 * ROW_BYTES:
        yield "one-hot data, for a rank's own rows"
    if others > 2:  # half of the narrowest numbers that the solver uses
        yield "one-hot data, for other ranks' rows"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="*", default=[20_000, 200_000], help="and as many columns")
    parser.add_argument("--one-hot-rows", type=int, nargs="*", default=[4_000_000], help="of one rank")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 4])
    parser.add_argument("--split", nargs="+", choices=("rows", "columns"), default=("rows", "columns"))
    parser.add_argument("--only", default="", help="a pattern for the cases to measure")
    args, over = parser.parse_args(), []
    measures = [partial(square, rows=rows, args=args) for rows in args.rows]
    measures += [partial(one_hot, rows=rows) for rows in args.one_hot_rows if re.search(args.only, "one-hot")]
    for measure in measures:
        with tempfile.TemporaryDirectory() as tiny, tempfile.TemporaryDirectory() as folder:
            over += measure(Path(tiny), Path(folder))
    if over:
        raise SystemExit(f"over the limit: {'; '.join(over)}")


if __name__ == "__main__":
    main()
