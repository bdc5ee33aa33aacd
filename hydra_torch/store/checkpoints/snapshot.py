"""What a checkpoint holds: only what does not depend on the partition."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...comm.directory import look_up
from ...errors import require_choice, require_number
from ...kernels.scans import scrambled
from ...methods.base import Solver
from ...methods.stepwise import StepwiseSolver
from ...placement.dataset import Dataset
from ...util.arrays import Array, spans, to_numpy


@dataclass(frozen=True)
class Progress:
    """The same on all ranks."""

    orientation: str
    #: The model's, and in the dual the centre of the proximal loop on it.
    intercept: float
    centre: float
    steps: int
    rounds: int
    epochs: float
    #: A raised β suits only the method and ranks that needed it.
    beta_raised: float
    method: str
    ranks: int

    def __post_init__(self) -> None:
        require_choice("the orientation", self.orientation, ("primal", "dual"))
        for name in ("intercept", "centre"):
            require_number(name, getattr(self, name), -1e300)
        for name, least in (("steps", 0), ("rounds", 0), ("ranks", 1)):
            require_number(name, getattr(self, name), least, whole=True)
        require_number("epochs", self.epochs, 0)
        require_number("beta_raised", self.beta_raised, 1)


#: The arrays of a snapshot, in pairs of global numbers and their values. Zeros are left out.
PAIRS = (("columns", "coefficients"), ("examples", "duals"))


@dataclass(frozen=True)
class Snapshot:
    """A point of a run. Each number is on one rank, and it does not matter on which."""

    progress: Progress
    arrays: dict[str, Array]

    @classmethod
    def of(cls, solver: Solver, method: str) -> "Snapshot":
        """Collective. The coefficients are in the user's units, so no conditioning is in them."""
        own, state, placement = solver.coefficients(), solver.state, solver.placement
        examples, duals, centre = np.zeros(0, np.int64), np.zeros(0), 0.0
        if isinstance(solver, StepwiseSolver) and solver.orientation == "dual":
            duals, centre = to_numpy(solver.state.x), float(solver.state.intercept)
            examples, duals = solver.problem.data.number(np.flatnonzero(duals)), duals[duals != 0]
        progress = Progress(
            solver.orientation,
            0.0 if solver.outputs else float(own.intercept),
            centre,
            state.steps,
            state.rounds,
            state.epochs,
            state.beta_raised,
            method,
            placement.ranks,
        )
        kept = slice(None if placement.counts_columns else 0)
        ids, values = own.ids[kept].astype(np.int64), own.values[..., kept]
        if solver.outputs:
            if placement.rank == 0:
                ids, values = np.append(-1, ids), np.column_stack([own.intercept, values])
            places, lines = np.nonzero(values.T)
            ids, values = _numbers(ids[places], lines, solver.outputs), values[lines, places]
        arrays = {"columns": ids, "coefficients": values}
        return cls(progress, arrays | {"examples": examples.astype(np.int64), "duals": duals})

    def restore(self, solver: Solver, loaded: Dataset, passed: int, method: str) -> Solver:
        """Collective. `loaded` is the data before the problem was set up, with `passed` columns."""
        progress, arrays, comm = self.progress, self.arrays, solver.placement.comm
        if solver.outputs:
            solver.start(*self._lines(solver.outputs, loaded, passed))
        else:
            ids = loaded.placement.row_ids if loaded.by_examples else loaded.column_ids
            x = np.zeros(passed)  # where this is the full width, few of its pages are ever touched
            x[ids if loaded.by_examples else loaded.positions] = look_up(
                comm, arrays["columns"], arrays["coefficients"], ids
            )
            solver.start(x, progress.intercept)
        solver = solver.successor()
        if isinstance(solver, StepwiseSolver) and solver.orientation == progress.orientation == "dual":
            duals = look_up(comm, arrays["examples"], arrays["duals"], solver.problem.data.column_ids)
            found = solver.problem.state_at(solver.backend.tensor(duals), progress.centre)
            solver.restart(replace(found, best=solver.state.best))
        state = solver.state
        state.steps, state.rounds, state.epochs = progress.steps, progress.rounds, progress.epochs
        if (progress.method, progress.ranks) == (method, comm.size):
            state.beta_raised = progress.beta_raised
        return solver

    def _lines(self, outputs: int, loaded: Dataset, passed: int) -> tuple[Array, Array]:
        """x and the intercepts. Only the pages of x that hold a nonzero are ever touched."""
        ids, values = self.arrays["columns"], self.arrays["coefficients"]
        x = np.zeros((outputs, passed))
        intercepts = np.zeros(outputs)
        wanted = np.append(-1, loaded.column_ids)
        for line in range(outputs):
            own = ids % outputs == line
            found = look_up(loaded.placement.comm, ids[own] // outputs, values[own], wanted + 1)
            used = np.flatnonzero(found[1:])
            intercepts[line], x[line, loaded.place(used)] = found[0], found[1:][used]
        return x, intercepts


def _numbers(columns: Array, lines: Array, outputs: int) -> Array:
    """With several outputs, each coefficient has a number of its own. The intercepts are column -1."""
    return np.asarray((columns + 1) * outputs + lines)


def fingerprint(data: Dataset) -> dict[str, Any]:
    """Collective. Sums of hashes, which any partition, orientation and file format gives alike."""
    columns, salts = data.stored, (0, 1) if data.by_examples else (1, 0)
    keys = scrambled(data.column_ids, salts[0]), scrambled(data.placement.row_ids, salts[1])
    entries = columns.hash_entries(*keys)
    rows = keys[0 if data.by_examples else 1]
    owned = np.broadcast_to(True, len(rows)) if data.by_examples else data.placement.owned_mask
    targets, y, weights, offset = 0, data.targets.y, data.targets.weights, data.targets.offset
    # A weight of 1 and an offset of 0 add nothing, so that they are the same as none.
    vectors = [(weights, 1.0), (offset, 0.0), *((line, None) for line in (y.T if y.ndim == 2 else [y]))]
    for salt, (vector, usual) in zip([3, 4, 2, *range(5, 2 + len(vectors))], vectors, strict=True):
        if vector is None:
            continue
        for span in spans(len(rows)):
            values = vector[span].astype(np.float64) + 0.0
            hashes = scrambled(rows[span] ^ values.view(np.uint64), salt)
            targets += int(
                hashes.sum(where=owned[span] if usual is None else owned[span] & (values != usual))
            )
    height, entries, targets = map(
        sum, zip(*data.placement.comm.gather_json([int(owned.sum()), entries, targets]), strict=True)
    )
    return {"rows": height, "matrix": f"{entries % 2**64:016x}", "targets": f"{targets % 2**64:016x}"}
