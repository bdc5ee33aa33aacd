"""What a rank fetches of a file at a URL, which is also what it reads of a file on disk."""

import threading
import uuid
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from formats_support import on_ranks
from scipy import sparse

from hydra_torch.util.storage import locate, ranges
from hydra_torch.util.storage.remote import Remote

WRITERS = {
    "csv": lambda A, file: pd.DataFrame(A).add_prefix("x").to_csv(file, index=False, quoting=1),
    "parquet": lambda A, file: pd.DataFrame(A).add_prefix("x").to_parquet(file, row_group_size=len(A) // 8),
    "npz": lambda A, file: sparse.save_npz(file, sparse.csr_array(A), compressed=False),
    "npy": lambda A, file: np.save(file, A),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_each_rank_fetches_a_first_look_and_its_quarter(kind, monkeypatch):
    fetch, fetched = Remote._fetch, Counter()

    def counted(file, start, stop):
        fetched[threading.get_ident()] += stop - start
        return fetch(file, start, stop)

    def size_and_most_fetched(rows):
        A, url = np.random.default_rng(0).normal(size=(rows, 8)), f"memory://{uuid.uuid4().hex}/data"
        with locate(url).replacing() as draft, draft.open("wb") as file:
            WRITERS[kind](A, file)
        fetched.clear()
        np.testing.assert_array_equal(on_ranks(url, 4)[0], A)
        size = locate(url).size()
        locate(url).unlink()
        return np.array([size, max(fetched.values())])

    monkeypatch.setattr(Remote, "_fetch", counted)
    monkeypatch.setattr(ranges, "_LEAST_AHEAD", 1024)  # or its reads of headers would overlap in a small file
    small, large = size_and_most_fetched(8000), size_and_most_fetched(40_000)
    more_bytes, more_fetched = large - small
    assert 0.2 < more_fetched / more_bytes < 0.35  # a run of reads fetches a quarter ahead
    assert large[1] - large[0] / 4 < 3 << 20
