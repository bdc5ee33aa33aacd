"""The paper's test problem: a block-angular Lasso with λ = 1 and a known solution."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..comm import Communicator, Solo
from ..comm.team import Team
from ..data.matrices import Checked
from ..data.vectors import as_vector
from ..errors import InputError, require_number
from ..kernels.backend import Backend
from ..kernels.columns import INT32_MAX, Columns
from ..kernels.jit import kernel
from ..tables.schema import Schema
from ..util.arrays import Array, to_numpy, to_tensor
from ..util.memory import require_memory
from .shard import Shard


@dataclass(frozen=True, eq=False)
class KnownLasso:
    """Minimise ‖A x - y‖²/2 + ‖x‖₁. With a group, `A` is a `Shard`, and the vectors match it."""

    A: Any
    y: Array
    x_star: Array
    #: L*, the least value.
    optimum: float
    _subgradient: Array
    _columns: Columns
    _shared_rows: int
    _comm: Communicator

    def excess(self, x: Any) -> float:
        """L(x) - L*, in a form that cancels no digits. With a group, all ranks call it together."""
        with self._comm.together():
            x = as_vector("x", x, len(self.x_star), of="columns")
        error = _product(self._comm, self._columns, x - self.x_star, self._shared_rows)
        slack = (np.abs(x) - self._subgradient * x).sum()
        return self._comm.sum(_own_squares(self._comm, error, self._shared_rows) / 2 + slack)[0]


@dataclass(frozen=True, kw_only=True)
class BlockAngular:
    """The sizes of a generated Lasso. Each rank has a block of local rows, and its part of a shared band.

    `columns`, `local_rows` and the mean nonzeros in a row are for one rank. `shared_rows` and
    `support`, the nonzeros of the solution (by default 1% of the columns), are for all ranks together.
    """

    columns: int = 50_000
    local_rows: int = 100_000
    shared_rows: int = 5_000
    local_row_nonzeros: int = 20
    shared_row_nonzeros: int = 100
    support: int | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            if field.name != "support" or self.support is not None:
                least = 2 if field.name == "columns" else 0
                require_number(field.name, getattr(self, field.name), least, whole=True)
        for band in ("local", "shared"):
            if getattr(self, f"{band}_rows") and getattr(self, f"{band}_row_nonzeros") > self.columns:
                raise InputError(f"{band}_row_nonzeros must be at most the {self.columns} columns of a rank")
        if max(self.columns, self.local_rows + self.shared_rows) > INT32_MAX:
            raise InputError(f"one rank can hold at most {INT32_MAX:,} rows and columns")
        if self._nonzeros < self.columns:
            raise InputError(f"{self._nonzeros} nonzeros are too few for {self.columns} columns")

    @property
    def _nonzeros(self) -> int:
        return self.local_rows * self.local_row_nonzeros + self.shared_rows * self.shared_row_nonzeros

    def generate(self, *, ranks: int = 1, group: Any = None, seed: int = 0) -> KnownLasso:
        """With `group`, each rank makes only its own part. Else this is the whole matrix for `ranks`."""
        team = Team(ranks, group)
        with team.processes.together():
            require_number("seed", seed, 0, whole=True)
            if 2 * (self.support or 0) > team.size * self.columns:
                raise InputError(f"support must be at most half of the {team.size * self.columns} columns")
            copies = 1 if team.size == 1 or group is not None else 2 * team.size
            require_memory(copies * 12 * self._nonzeros, "the generated matrix")
        team.processes.require_same({**{name: str(v) for name, v in vars(self).items()}, "seed": int(seed)})
        parts = team.run(lambda index: self._part(team.comms[index], int(seed)))
        return parts[0] if group is not None else self._joined(parts)

    def _part(self, comm: Communicator, seed: int) -> KnownLasso:
        rng, shared = np.random.default_rng([seed, 1, comm.rank]), self.shared_rows
        columns = self._matrix(rng)
        band = np.random.default_rng([seed, 0]).standard_normal(shared)
        # At this scale the columns' products with the residual are about 1, so none is rescaled by much.
        residual = np.append(rng.standard_normal(self.local_rows), band)
        residual /= math.sqrt(columns.nnz / columns.width / 3)
        pull = -to_numpy(Backend().matrix(columns).gradient(to_tensor(residual)))

        total = max(1, comm.size * self.columns // 100) if self.support is None else self.support
        count = len(range(comm.rank, total, comm.size))
        strong = np.argsort(-np.abs(pull), kind="stable")[: max(count, np.count_nonzero(pull) // 2)]
        support = rng.choice(strong, count, replace=False)
        with comm.together():
            if not pull[support].all():
                raise InputError("too many columns are empty for this support: give the rows more nonzeros")
        size = np.minimum(np.abs(pull), rng.uniform(0.1, 0.9, self.columns))
        size[support] = 1
        values = columns.entries()[1]
        _scale(columns.starts, values, size / np.where(pull == 0, 1, np.abs(pull)))
        subgradient, x = np.sign(pull) * size, np.zeros(self.columns)
        x[support] = subgradient[support] * rng.uniform(0.1, 1, count)

        y = _product(comm, columns, x, shared) - residual
        optimum = comm.sum(_own_squares(comm, residual, shared) / 2 + np.abs(x).sum())[0]
        shard = Shard(
            (Checked(columns, False, float(values @ values)), Schema()),
            comm.rank * self.columns + np.arange(self.columns),
            self._row_ids(comm.rank, comm.size),
        )
        return KnownLasso(shard, y, x, optimum, subgradient, columns, shared, comm)

    def _row_ids(self, rank: int, ranks: int) -> Array:
        local = self.local_rows
        return np.append(rank * local + np.arange(local), ranks * local + np.arange(self.shared_rows))

    def _matrix(self, rng: np.random.Generator) -> Columns:
        edges = np.array([0, self.local_rows, self.local_rows + self.shared_rows])
        counts = np.empty((self.columns, 2), np.int64)
        for band, entries in enumerate(np.diff(edges) * [self.local_row_nonzeros, self.shared_row_nonzeros]):
            each, more = divmod(entries, self.columns)
            counts[:, band] = each + (rng.permutation(self.columns) < more)
        starts = np.append(0, np.cumsum(counts.sum(axis=1)))
        rows, values = np.empty(starts[-1], np.int32), np.empty(starts[-1])
        _fill(rng, counts, edges, rows, values)
        return Columns(starts, rows, values, int(edges[-1]))

    def _joined(self, parts: list[KnownLasso]) -> KnownLasso:
        blocks, y = [], np.empty(len(parts) * self.local_rows + self.shared_rows)
        for rank, part in enumerate(parts):
            ids, own = self._row_ids(rank, len(parts)), part._columns.scipy()
            y[ids] = part.y
            if len(parts) > 1:
                moved = ids.astype(own.indptr.dtype)[own.indices]
                own = sp.csc_array((own.data, moved, own.indptr), (len(y), self.columns))
            blocks.append(own)
        A = sp.hstack(blocks, format="csc") if len(blocks) > 1 else blocks[0]
        x, subgradient = np.hstack([(part.x_star, part._subgradient) for part in parts])
        return KnownLasso(A, y, x, parts[0].optimum, subgradient, Columns.of(A), 0, Solo())


def _product(comm: Communicator, columns: Columns, x: Array, shared_rows: int) -> Array:
    product = Backend().matrix(columns).product(to_tensor(x))
    comm.all_reduce(product[columns.height - shared_rows :])
    return to_numpy(product)


def _own_squares(comm: Communicator, vector: Array, shared_rows: int) -> float:
    """Rank 0 counts the shared rows."""
    return float(np.square(vector[: len(vector) - shared_rows * (comm.rank > 0)]).sum())


@kernel
def _fill(rng: np.random.Generator, counts: Array, edges: Array, rows: Array, values: Array) -> None:
    """A column with k entries in a band has one in each k-th of it, so its rows are distinct and ascend."""
    at = 0
    for i in range(len(counts)):
        for band in range(2):
            count, low, height = counts[i, band], edges[band], edges[band + 1] - edges[band]
            for k in range(1, count + 1):
                high = edges[band] + k * height // count
                rows[at] = min(low + int(rng.random() * (high - low)), high - 1)
                values[at] = 2 * rng.random() - 1
                at, low = at + 1, high


@kernel
def _scale(starts: Array, values: Array, factors: Array) -> None:
    for i in range(len(factors)):
        values[starts[i] : starts[i + 1]] *= factors[i]
