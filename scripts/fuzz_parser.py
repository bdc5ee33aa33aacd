"""Feed the readers mutated files, with Numba's bounds checks on.

    python scripts/fuzz_parser.py --seconds 600 [--formats libsvm] [--seed 0]

Every file must give a result or an InputError, and the same in chunks as whole. The LIBSVM parser must
also agree with a plain Python one, on what it accepts and on every bit. Exits with 1 after a finding.
"""

import argparse
import bz2
import gzip
import io
import logging
import lzma
import math
import os
import random
import re
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from scipy import sparse

FRAGMENTS = [
    *(bytes([byte]) for byte in b' \t\r\n:#.,;|+-eE019q"%\0\xff'),
    *b'qid: nan inf 1e308 1e309 1e-324 0: 2147483646 2147483647 18446744073709551616 NA true ""'.split(),
    *(b"9" * 19, b"0" * 30, b"\r\n", b"\xef\xbb\xbf", b"\xff\xfe", b"\xff" * 4, "−".encode()),
]
NUMBER = rb"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def number(rng):
    digits = "".join(rng.choices("0123456789", k=rng.choice([1, 1, 3, 9, 16, 17, 19, 20, 30])))
    point = rng.randint(0, len(digits))
    exponent = rng.choice(["", "", f"e{rng.randint(-30, 30)}", f"E{rng.randint(-340, 290):+}"])
    return rng.choice(["", "", "-", "+"]) + digits[:point] + rng.choice(["", "."]) + digits[point:] + exponent


def libsvm_sample(rng):
    lines = []
    for _ in range(rng.randint(1, 6)):
        pairs = [f"{index}:{number(rng)}" for index in rng.sample(range(40), rng.randint(0, 5))]
        lines.append(" ".join([number(rng), *["qid:3"] * (rng.random() < 0.1), *pairs]))
    return rng.choice(["\n", "\r\n", " # note\n"]).join(lines).encode()


def table_sample(rng):
    cells = ["", "NA", "é", '"u,v"', "Total", "true"]
    second = rng.choice(["{0}", "{0}", "${0}", "{0}%", "{1}"])
    rows = [["a", '"b"', "y"]] + [
        [number(rng), second.format(number(rng), rng.choice(cells)), rng.choice(["0", "1", "1", ""])]
        for _ in range(rng.randint(1, 8))
    ]
    separator = rng.choice(",;\t ")
    return (rng.choice(["", "Title\n\n"]) + "\n".join(map(separator.join, rows))).encode()


def market_sample(rng):
    symmetry = rng.choice(["general", "symmetric", "skew-symmetric"])
    if rng.random() < 0.5:
        lines = [f"coordinate real {symmetry}", "3 3 2", f"2 1 {number(rng)}", f"3 2 {number(rng)}"]
    else:
        count = {"general": 4, "symmetric": 3, "skew-symmetric": 1}[symmetry]
        lines = [f"array real {symmetry}", "2 2", *(number(rng) for _ in range(count))]
    return ("%%MatrixMarket matrix " + "\n".join(lines)).encode()


def numpy_sample(rng):
    matrix, stream = np.array([[1.0, 0, 2], [0, 3, 0]], order=rng.choice("CF")), io.BytesIO()
    if kind := rng.choice([None, None, "csr", "csc", "coo"]):
        sparse.save_npz(stream, sparse.coo_array(matrix).asformat(kind), compressed=rng.random() < 0.5)
    else:
        np.save(stream, matrix)
    return stream.getvalue()


def parquet_sample(rng):
    import pyarrow as pa
    import pyarrow.parquet as pq

    columns, copies = {"a": [1.5, None, 3], "b": ["p", None, "q"], "y": ["u", "v", "u"]}, rng.choice([1, 40])
    table, stream = pa.table({name: cells * copies for name, cells in columns.items()}), io.BytesIO()
    pq.write_table(table, stream, row_group_size=2 * copies, store_schema=rng.random() < 0.5)
    return stream.getvalue()


def packed_sample(rng):
    text = rng.choice([libsvm_sample, table_sample])(rng).decode().encode(rng.choice(["utf-8", "utf-16"]))
    return rng.choice([gzip.compress, bz2.compress, lambda text: lzma.compress(text, preset=0), bytes])(text)


SAMPLES = {
    "libsvm": libsvm_sample,
    "table": table_sample,
    "market": market_sample,
    "numpy": numpy_sample,
    "parquet": parquet_sample,
    "packed": packed_sample,
}


def mutated(content, rng):
    for _ in range(rng.choice([0, 1, 1, 1, 2, 3, 8])):
        at, other = rng.randint(0, len(content)), rng.randint(0, len(content))
        piece = rng.choice(
            [rng.choice(FRAGMENTS), rng.choice(FRAGMENTS), rng.randbytes(1), content[other:][:9], b""]
        )
        removed = rng.choice([0, 1, len(piece), len(piece), len(piece), len(content) * (rng.random() < 0.2)])
        content = content[:at] + piece + content[at + removed :]
    return content


def plain_parse(text):
    """Labels and rows of (index, value), or None if the text is not valid."""
    labels, rows = [], []
    for line in text.split(b"\n"):
        if b"\r" in line.rstrip(b"\r"):
            return None
        if not (tokens := re.findall(rb"[^ \t\r]+", line.partition(b"#")[0])):
            continue
        entries = [token for token in tokens[1:] if not re.fullmatch(rb"qid:\d*", token)]
        pairs = [re.fullmatch(rb"(\d+):(%s)" % NUMBER, token) for token in entries]
        if not re.fullmatch(NUMBER, tokens[0]) or not all(pairs):
            return None
        row = {int(pair[1]): float(pair[2]) for pair in pairs}
        labels.append(float(tokens[0]))
        rows.append(sorted(row.items()))
        if len(row) < len(pairs) or max(row, default=0) > 2**31 - 2:
            return None
        if any(map(math.isinf, [labels[-1], *row.values()])):
            return None
    return labels, rows


def check_kernel(reader, content):
    from hydra_torch.formats.lines import Fault

    try:
        block = reader.parse(content + b"\n")
    except Fault:
        found = None
    else:
        pairs = list(zip(block.matrix.indices.tolist(), block.matrix.data.tolist(), strict=True))
        ends = block.matrix.indptr.tolist()
        found = block.y.tolist(), [pairs[ends[row] : ends[row + 1]] for row in range(len(block.y))]
    assert repr(found) == repr(plain_parse(content)), "the plain parser disagrees"


def check_file(path, options, chunk_bytes):
    """Whether the file was accepted."""
    from hydra_torch import InputError
    from hydra_torch.comm import Solo
    from hydra_torch.formats import read_chunks, read_part

    def values(pieces):
        try:
            stored = [
                piece.matrix.data if sparse.issparse(piece.matrix) else piece.matrix for piece in pieces()
            ]
        except InputError:
            return None
        assert all(np.isfinite(part).all() for part in stored), "a value is not finite"
        return b"".join(part.tobytes() for part in stored)

    whole = values(lambda: [read_part(path, Solo(), options)])
    assert whole == values(lambda: read_chunks(path, options, chunk_bytes=chunk_bytes)), "the chunks differ"
    return whole is not None


def fuzz(folder, formats, seed, goes_on):
    """Returns counts of outcomes, and the shortest file and its traceback for each place that failed."""
    from hydra_torch.formats import ReadOptions
    from hydra_torch.formats.detect import open_reader

    rng, counts, findings, path = random.Random(seed), Counter(), {}, Path(folder, "data")
    path.write_text("1 1:1\n")
    with open_reader(str(path), ReadOptions(), None) as reader:
        check_kernel(reader, b"1 1:1")
    started = time.process_time()
    while goes_on(counts.total(), time.process_time() - started):
        name = rng.choice(formats)
        content = mutated(SAMPLES[name](rng), rng)
        options = ReadOptions(target="y" if name in ("table", "parquet") else None)
        try:
            if name == "libsvm":
                for _ in range(20):  # the compiled scan alone is far quicker than a whole read
                    check_kernel(reader, content := mutated(libsvm_sample(rng), rng))
                    counts["libsvm", "compared"] += 1
            path.unlink()
            path.write_bytes(content)
            accepted = check_file(path, options, rng.choice([1, 7, 64]) if len(content) < 30 else 64)
            counts[name, "accepted" if accepted else "refused"] += 1
        except Exception as error:
            counts[name, "FAILED"] += 1
            place = type(error), *traceback.extract_tb(error.__traceback__)[-1][:2]
            if place not in findings or len(content) < len(findings[place][0]):
                findings[place] = content, traceback.format_exc(-3)
    return counts, list(findings.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=600, help="of CPU time, after compiling")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--formats", nargs="+", choices=SAMPLES, default=list(SAMPLES))
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        # Before Numba is imported. A cache of its own keeps checked and unchecked code apart.
        os.environ.update(NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=folder)
        logging.getLogger("hydra_torch").setLevel(logging.ERROR)
        warnings.simplefilter("error", RuntimeWarning)
        counts, findings = fuzz(folder, args.formats, args.seed, lambda _, seconds: seconds < args.seconds)
    print(f"{counts.total()} checks:", ", ".join(f"{' '.join(key)} {n}" for key, n in sorted(counts.items())))
    for content, trace in findings:
        print(f"\n{content!r}\n{trace}")
    return int(bool(findings))


if __name__ == "__main__":
    sys.exit(main())
