"""Running the core on sums over all ranks' rows.

Rank 0 alone advances it, and tells the others what to sum. So the ranks cannot part ways, however their
machines round.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ...kernels.contract import triangle
from ...kernels.newton import loop
from ...kernels.newton.losses import TOTALS
from ...kernels.newton.state import CONTINUE, EVALUATE, EVALUATED, GRADIENT, HESSIAN, Newton
from ...placement.base import Placement
from ...util.arrays import Array, packed, to_tensor, unpacked
from .sums import CompiledSums, RowSums, require_true_conjugate


class Server:
    """Every call is collective."""

    def __init__(self, sums: RowSums, placement: Placement, outputs: int, intercept: bool) -> None:
        self.sums, self.placement, self._outputs = sums, placement, outputs
        self.is_alone = placement.ranks == 1 and isinstance(sums, CompiledSums)
        self._columns = np.arange(len(sums.means) + intercept)

    def told(self, vectors: Callable[[], list[Array]]) -> list[Array]:
        """What rank 0 finds."""
        if self.placement.ranks == 1:
            return vectors()
        own = np.zeros(0, np.uint8) if self.placement.rank else packed(*vectors())
        return unpacked(self.placement.from_leader(own))

    def numbers(self, find: Callable[[], Sequence[float]]) -> Sequence[float]:
        """As `told`."""
        return (
            find() if self.placement.ranks == 1 else self.told(lambda: [np.array(find(), float)])[0].tolist()
        )

    def _reduced(self, own: Array) -> Array:
        return own if self.placement.ranks == 1 else self.placement.add_up(to_tensor(own)).numpy()

    def _summed(self, own: Array, wanted: Array) -> Array:
        """The ranks' total of what `RowSums.evaluate` gives. Only the wanted columns are sent."""
        if self.placement.ranks > 1:
            by_column = own[TOTALS:].reshape(-1, self._outputs)
            total = self._reduced(np.append(own[:TOTALS], by_column[wanted]))
            own[:TOTALS], by_column[wanted] = total[:TOTALS], total[TOTALS:].reshape(-1, self._outputs)
        require_true_conjugate(own)
        return own

    def evaluate(self, x: Array, whole: bool) -> tuple[Array, Array]:
        """The sums of the loss's pass, and the gradient of all coordinates, or only of the intercepts."""
        wanted = self._columns if whole else self._columns[-1:]
        found = self._summed(self.sums.evaluate(x, self._columns, wanted), wanted)
        return found[:TOTALS], found[TOTALS:]

    def run(self, core: Newton, until: float) -> int:
        """As `loop.run`."""
        if self.sums.alone is not None and self.placement.ranks == 1:
            return loop.run(core, self.sums.alone, until)
        working, x, gradient = core.working, *(v.reshape(-1, self._outputs) for v in (core.x, core.gradient))

        def next_request() -> list[Array]:
            request = CONTINUE
            while core.work < until and (request := loop.advance(core)) in (EVALUATED, CONTINUE):
                request = CONTINUE
            head = np.array([request, working.known, core.floor, core.stride])
            columns = working.columns[: working.column_count]
            if request == HESSIAN:
                return [head, working.coordinates[: working.size], head[:0]]
            return [head, columns, x[columns if request < GRADIENT else columns[:0]].ravel()]

        while True:
            (request, first, floor, stride), listed, values = self.told(next_request)
            if request >= CONTINUE:
                return int(request)
            if request == HESSIAN:
                rows = self._reduced(self.sums.hessian(listed, int(first), floor, int(stride)))
                if not self.placement.rank:
                    working.hessian[triangle(int(first)) : triangle(len(listed))] = rows
                continue
            wanted = listed if request == EVALUATE else self._columns
            if request == GRADIENT:
                found = self._summed(self.sums.gradient(wanted), wanted)
            else:
                x[listed] = values.reshape(-1, self._outputs)
                found = self._summed(self.sums.evaluate(core.x, listed, wanted), wanted)
                core.totals[:] = found[:TOTALS]
            some = wanted if request == EVALUATE else slice(None)
            gradient[some] = found[TOTALS:].reshape(-1, self._outputs)[some]
