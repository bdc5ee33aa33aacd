"""Where the core is the quicker solver. Times are estimates in nanoseconds, from reduced sizes alone."""

import math
from dataclasses import dataclass, replace

from ...kernels.newton.working_set import evaluation_time, hessian_time, sampling_stride
from ...problem.family import Family
from ...problem.losses import Loss, traits_of
from . import penalty

#: The most coordinates in a working set, whose Hessian and factor then take 130 MB together.
CAPACITY = 4096
_MOST_COORDINATES = 2**20
#: The most entries to copy and predictions to hold, on one rank and on each of several.
_MOST_ALONE, _MOST_EACH = (2**26, 2**21), (2**22, 2**19)
#: What the stepwise solver takes at least for one fit, and how often it reads the matrix.
_STEPWISE_CALLS, _STEPWISE_READINGS = 1e7, 20
#: About one in so many of the violators at 0 ends in the support, and those have the longer columns.
_VIOLATORS = 4
#: To set up a coordinate.
_COORDINATE = 100.0
#: With fewer entries in a column, the core's vectors cost more than the rows do.
_LONG_COLUMN = 20
#: Without a Hessian, a fit takes at least so many steps.
_FEW_STEPS = 5
#: For the Gram matrix of the rows, over rows²·columns; and for its eigenvectors, over rows³.
_GRAM, _EIGEN = 0.025, 0.4
#: A thread is worth waking for so long a share of a pass.
_WAKING = 2e5


@dataclass(frozen=True)
class Shape:
    """Of the whole problem."""

    height: float
    width: int
    entries: float
    outputs: int
    ranks: int = 1
    softmax: bool = False

    @property
    def coordinates(self) -> int:
        return (self.width + 1) * self.outputs

    def evaluation(self) -> float:
        return evaluation_time(self.height, self.entries, self.outputs)

    def whole_hessian(self) -> float:
        classes = self.outputs if self.softmax else 1
        return hessian_time(
            self.height, self.entries + self.height, self.width + 1, self.coordinates, classes
        )

    def expected_hessian(self, violators: int, entries: float) -> float:
        """On the support, where so many coordinates would move from 0, in columns with so many entries."""
        size = int(min(violators / _VIOLATORS, self.height * self.outputs))
        share, classes = math.sqrt(size / max(violators, 1)), self.outputs if self.softmax else 1
        return hessian_time(self.height, share * entries, min(size, self.width), size, classes)

    def usual_time(self, points: int) -> float:
        """Of so many fits: some ten evaluations for the first, and three for each of the others."""
        return (7 + 3 * points) * self.evaluation()

    def hessian_limit(self, points: int) -> float:
        """The most that a Hessian may cost, where so many fits share a few of them."""
        return (_STEPWISE_CALLS + _STEPWISE_READINGS * self.evaluation()) * (1 + points / 3) * self.outputs

    def for_kernels(self, compiled: bool, loss: Loss) -> "Shape":
        """In torch, the sums treat a sparse column as a dense one."""
        return (
            self if compiled and traits_of(loss).built_in else replace(self, entries=self.height * self.width)
        )

    def suits(self, family: Family, points: int) -> bool:
        """For so many fits. Under a sparse penalty the support is not known, so the core may try and give up.

        That is worth it where it wastes little beside the fits.
        """
        if not penalty.takes(family, self.outputs):
            return False
        most = _MOST_ALONE if self.ranks == 1 else [self.ranks * each for each in _MOST_EACH]
        if (
            self.coordinates > _MOST_COORDINATES
            or self.entries > most[0]
            or self.height * self.outputs > most[1]
        ):
            return False
        if self.coordinates <= CAPACITY and self.whole_hessian() <= self.hessian_limit(points):
            return True
        cheap = self.evaluation() + _COORDINATE * self.coordinates <= _STEPWISE_CALLS / 2
        if penalty.is_sparse(family):
            return cheap or (points > 5 and self.entries >= _LONG_COLUMN * self.width)
        tall = cheap and self.width <= self.height and self.entries >= _LONG_COLUMN * self.width
        return penalty.is_ridge(family) and (tall or (points == self.ranks == 1 and self.is_wide()))

    def is_wide(self) -> bool:
        """Whether it pays to work in the span of the rows."""
        turning = self.height**2 * (_GRAM * self.width + _EIGEN * self.height) + 4 * self.height * self.width
        small = replace(self, width=int(self.height), entries=self.height**2)
        affordable = min(self.hessian_limit(1) / self.outputs, self.whole_hessian())
        return self.width >= 2 * self.height and turning + small.whole_hessian() <= affordable

    def begins_diagonal(self, quadratic: bool) -> bool:
        """Whether L-BFGS should try without a Hessian first. Under the square loss one would be enough."""
        dense = self.entries == self.height * self.width
        return self.whole_hessian() / (sampling_stride(self.height, self.coordinates) if dense else 1) > max(
            _FEW_STEPS * (5 if quadratic else 1) * self.evaluation(), _STEPWISE_CALLS / 100
        )

    def takes_all(self, quadratic: bool, points: int) -> bool:
        """Whether the Hessian of all coordinates costs less than choosing among them does."""
        readings, dense = max(4, points if quadratic else 0), self.entries == self.height * self.width
        stride = sampling_stride(self.height, self.coordinates) if dense and points == 1 else 1
        return self.coordinates <= CAPACITY and self.whole_hessian() <= stride * readings * self.evaluation()


def threads_worth(threads: int, height: int, width: int, entries: int, outputs: int) -> int:
    """Each has a gradient of its own to add."""
    return max(
        1,
        min(
            threads,
            int(evaluation_time(height, entries, outputs) / (_WAKING + _COORDINATE * width * outputs)),
        ),
    )
