"""A LIBSVM file of any size, written quickly."""

from pathlib import Path

import numpy as np


def _digits(numbers: np.ndarray, count: int) -> np.ndarray:
    powers = 10 ** np.arange(count - 1, -1, -1, dtype=np.int32)
    return (numbers[..., None].astype(np.int32) // powers % 10 + ord("0")).astype(np.uint8)


def write_libsvm(
    path: Path, rows: int, columns: int, per_row: int, seed: int = 0, ones: bool = False
) -> Path:
    """Labels of ±1 from a sparse model. Each row has one entry in each of `per_row` ranges of columns."""
    rng, stride = np.random.default_rng(seed), columns // per_row
    truth = rng.normal(size=columns + 1) * (rng.random(columns + 1) < 0.05)
    places = len(str(columns))
    # Every possible piece of text is made once, and looked up.
    index_text = np.hstack(
        [np.full((columns + 1, 1), ord(" "), np.uint8), _digits(np.arange(columns + 1), places)]
    )
    values = np.append(np.arange(-99, 0), np.arange(1, 100)) / 100
    value_text = np.frombuffer("".join(f":{value:+.2f}" for value in values).encode(), np.uint8).reshape(
        -1, 6
    )
    if ones:
        values, value_text = np.ones(1), np.frombuffer(b":1", np.uint8)[None]
    with path.open("wb") as file:
        for done in range(0, rows, 1000):
            shape = min(1000, rows - done), per_row
            indices = 1 + stride * np.arange(per_row) + rng.integers(stride, size=shape)
            drawn = rng.integers(len(values), size=shape)
            scores = (values[drawn] * truth[indices]).sum(axis=1) + 0.1 * rng.normal(size=shape[0])
            entries = np.concatenate([index_text.take(indices, 0), value_text.take(drawn, 0)], axis=2)
            for score, line in zip(scores, entries, strict=True):
                file.write((b"+1" if score > 0 else b"-1") + line.tobytes() + b"\n")
    return path
