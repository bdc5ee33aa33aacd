"""The sums over one rank's rows that the core asks for, by compiled loops or in torch."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError
from ...kernels.backend import Backend
from ...kernels.contract import triangle
from ...kernels.lines import lines_of
from ...kernels.newton import design, hessian, rows
from ...kernels.newton.ahead import compile_ahead
from ...kernels.newton.losses import LEAST, LINEAR, LOSS, QUADRATIC, TOTALS
from ...kernels.newton.moments import moments
from ...kernels.rows import Rows
from ...placement.dataset import Dataset
from ...problem.conditioning import NEARLY_CONSTANT, condition, standardising_scale
from ...problem.losses import Loss, fenchel_gaps, traits_of
from ...problem.losses.softmax import Chances
from ...util.arrays import Array, spans, to_numpy, to_tensor
from .costs import threads_worth

#: The torch kernels measure the rows' gap where the dual point has shrunk by this share.
_SHRUNK = 1e-4
#: The numbers in a block of rows from which they build a Hessian.
_BLOCK = 2**20


@dataclass(frozen=True)
class Task:
    """A problem, but for its penalty."""

    data: Dataset
    backend: Backend
    loss: Loss
    intercept: bool
    standardize: bool
    outputs: int | None
    #: Whether the columns themselves are to be standardised, as a group's norm cannot absorb their scales.
    divides: bool


class RowSums(ABC):
    """The core's column i is (A_i - shifts_i)/divisors_i, and a last one of ones is the intercept's."""

    #: All ranks have the same of these. `scales` standardise the core's columns.
    shifts: Array
    divisors: Array
    scales: Array
    #: The core's columns' weighted means and sums of squares about them, and their entries read and nonzeros.
    means: Array
    squares: Array
    lengths: Array
    nonzeros: Array
    total_weight: float
    #: This rank's rows, if they are compiled and on one thread.
    alone: rows.Rows | None = None

    @abstractmethod
    def evaluate(self, x: Array, columns: Array, wanted: Array) -> Array:
        """The sums of the loss's pass at x, which is 0 off `columns`; and then the gradient, by coordinate.

        It is 0 off the wanted columns.
        """

    @abstractmethod
    def gradient(self, wanted: Array) -> Array:
        """As `evaluate` at the last point, with 0 for the sums."""

    @abstractmethod
    def hessian(self, coordinates: Array, first: int, floor: float, stride: int) -> Array:
        """Its packed rows from `first` on. From 0, it takes the last point's curvatures, plus `floor`.

        One block of rows in `stride` may stand for all.
        """

    def make_room(self, size: int) -> None:  # noqa: B027
        """For Hessians on so many coordinates."""


class CompiledSums(RowSums):
    """Each thread has a copy of its rows, without those of weight 0."""

    def __init__(self, task: Task) -> None:
        compile_ahead()
        data, placement, traits = task.data, task.data.placement, traits_of(task.loss)
        columns = data.stored.turned.transposed() if isinstance(data.stored, Rows) else data.stored
        weights = np.array(data.targets.weights)
        self._outputs = task.outputs or 1
        self._workers = task.backend.workers
        matrix, width = columns.plain(), columns.width
        means, squares = np.zeros(width), np.zeros(width)
        self.total_weight = own = moments(matrix, weights, means, squares)
        if placement.ranks > 1:  # measured from one rank's, so that a constant column stays so
            top = placement.complete_columns(to_tensor(np.where(own > 0, means, -np.inf)), "max").numpy()
            self.total_weight, own_means = placement.sum_over_rows(own)[0], means
            means = top + placement.add_up(to_tensor(own * (means - top))).numpy() / self.total_weight
            squares = placement.add_up(to_tensor(squares + own * (own_means - means) ** 2)).numpy()
        variances, self.divisors = squares / self.total_weight, np.empty(width)
        self.shifts = _shifts(means, variances) if task.intercept else np.zeros(width)
        self.divisors[:], self.scales = 1.0, self.divisors
        if task.standardize:
            self.scales = standardising_scale(data, variances if task.intercept else variances + means**2)
        self.means, self.squares = means - self.shifts, squares
        if task.divides:
            self.divisors, self.scales = self.scales, self.divisors
            self.means, self.squares = self.means / self.divisors, squares / self.divisors**2
        used, y, offset = weights.nonzero()[0], data.targets.y, data.targets.offset
        threads = threads_worth(self._workers.threads, len(used), width, columns.nnz, self._outputs)

        def lay_out(part: int) -> rows.Rows:
            own = used[len(used) * part // threads : len(used) * (part + 1) // threads]
            kept = slice(None) if len(own) == len(weights) else own
            targets = y[kept], weights[kept], None if offset is None else offset[kept]
            laid = design.design_of(matrix, own, self.shifts, self.divisors)
            return rows.rows_of(laid, traits.name, traits.parameter or 0.0, self._outputs, targets)

        first, *others = self._parts = self._workers.map(lay_out, threads)
        counts = np.empty((2, width + 1))
        counts[0], counts[1] = first.design.lengths, first.design.nonzeros
        for part in others:
            counts += part.design.lengths, part.design.nonzeros
        if placement.ranks > 1:
            placement.add_up(to_tensor(counts))
        self.lengths, self.nonzeros = counts[0], counts[1]
        self.alone = None if others else first

    def make_room(self, size: int) -> None:
        for part in self._parts:
            hessian.make_room(part, size)

    def _total(self, work: Callable[[int], Array]) -> Array:
        total, *others = self._workers.map(work, len(self._parts))
        for other in others:
            total += other
        return total

    def _sums(self, part: int, wanted: Array, x: Array | None = None, columns: Array | None = None) -> Array:
        own, out = self._parts[part], np.zeros(TOTALS + len(self.lengths) * self._outputs)
        if x is not None and columns is not None:
            rows.evaluate(own, x, columns, len(columns), out)
        rows.gradient(own, wanted, len(wanted), out[TOTALS:])
        return out

    def evaluate(self, x: Array, columns: Array, wanted: Array) -> Array:
        return self._total(lambda part: self._sums(part, wanted, x, columns))

    def gradient(self, wanted: Array) -> Array:
        return self._total(lambda part: self._sums(part, wanted))

    def hessian(self, coordinates: Array, first: int, floor: float, stride: int) -> Array:
        def work(part: int) -> Array:
            out = np.empty(triangle(len(coordinates)) - triangle(first))
            if not first:
                hessian.freeze(self._parts[part], floor, stride)
            hessian.hessian(self._parts[part], coordinates, first, len(coordinates), out)
            return out

        return self._total(work)


def _shifts(means: Array, variances: Array) -> Array:
    """What the intercept takes over from each column.

    A column far from 0 is centred, which keeps the Hessian's digits. A 0/1 column that is mostly 1 becomes
    its complement, which is sparser.
    """
    squares = means * means
    binary = abs(squares + variances - means) < 1e-12 * variances
    return np.where(binary, means > 0.5, means * (squares > 4 * variances))


class TorchSums(RowSums):
    """For any device and any loss."""

    def __init__(self, task: Task) -> None:
        data, backend, placement = task.data, task.backend, task.data.placement.to(task.backend.device)
        conditioning = condition(data, backend, task.intercept, task.standardize, NEARLY_CONSTANT)
        width = data.stored.width
        self.shifts = np.zeros(width) if conditioning.shift is None else conditioning.shift
        self.divisors = np.ones(width)
        self.scales = self.divisors if conditioning.scale is None else conditioning.scale
        if task.divides:
            self.divisors, self.scales = self.scales, self.divisors
        with placement.together():  # the device may be too small
            matrix = backend.matrix(conditioning.divided() if task.divides else conditioning.stored)
        self._loss, self._outputs, self._backend = task.loss, task.outputs, backend
        self._lines, self._softmax = lines_of(matrix, backend.workers), traits_of(task.loss).joint
        targets, tensor = data.targets, backend.tensor
        self._y, self._weights = tensor(targets.y.T).double(), tensor(np.array(targets.weights))
        self._offset = None if targets.offset is None or self._softmax else tensor(targets.offset)
        sums = torch.stack([matrix.mass(self._weights), matrix.squares(self._weights)])
        mass, squares = to_numpy(placement.add_up(sums))
        self.total_weight, height = placement.sum_over_rows(self._weights.sum(), matrix.height)
        self.means, self.lengths = mass / self.total_weight, np.full(width + 1, height)
        self.nonzeros = self.lengths
        self.squares = np.maximum(squares - mass * self.means, 1e-12 * squares)

    def evaluate(self, x: Array, columns: Array, wanted: Array) -> Array:
        loss, y, w, by_column = self._loss, self._y, self._weights, x.reshape(-1, self._outputs or 1)
        used = np.sort(columns[(columns < len(self.means)) & by_column[columns].any(1)])
        z = self._lines.take(used).products(self._backend.tensor(by_column[used].T))
        z += self._backend.tensor(by_column[-1:].T)
        if self._offset is not None:
            z += self._offset
        z *= w > 0  # nothing holds back a row of weight 0, and 0·∞ would spoil every sum
        self._z = z = z if self._outputs else z[0]
        values, u = loss.value(z, y), loss.derivative(z, y)
        sums = [values]
        if self._softmax:
            pairing = ((z - z.gather(0, y.long()[None])) * u).sum(0)
            sums += [values + loss.conjugate((1 - _SHRUNK) * u, y) - (1 - _SHRUNK) * pairing, values]
        elif traits_of(loss).has_conjugate:
            sums += [fenchel_gaps(loss, z, y, scale * u, values) for scale in (1 - _SHRUNK, 0.0)]
        self._u = torch.atleast_2d(u * w)
        value, *gaps = torch.stack([(part @ w).sum() for part in sums]).tolist()
        found = self.gradient(wanted)
        found[:TOTALS] = self._totals(value, *gaps)
        return found

    def _totals(self, value: float, near: float = 0.0, most: float = 0.0) -> Array:
        """The gap is convex in the shrinking t, so it is below its chord up to _SHRUNK, and below t·most."""
        totals, rounding = np.zeros(TOTALS), 1e-15 * abs(value)
        totals[LOSS], totals[LEAST] = value, 0.0 if traits_of(self._loss).built_in else value - most
        totals[LINEAR], totals[QUADRATIC] = (max(near, 0.0) + rounding) / _SHRUNK, most / _SHRUNK
        if min(near, most) < -1e-8 * (abs(value) + 1e-4 * float(self.total_weight)):
            totals[LINEAR] = np.nan  # so that all ranks hear of it
        return totals

    def gradient(self, wanted: Array) -> Array:
        used = np.sort(wanted[wanted < len(self.means)])
        found = torch.cat([self._lines.take(used).gradients(self._u), self._u.sum(1, keepdim=True)], 1)
        out = np.zeros((len(self.lengths), len(found)))
        out[wanted] = to_numpy(found).T[np.searchsorted(used, wanted)]
        return np.append(np.zeros(TOTALS), out)

    def hessian(self, coordinates: Array, first: int, floor: float, stride: int) -> Array:
        tensor, w, width = self._backend.tensor, self._weights, len(self.means)
        if not first:
            self._p = p = Chances(self._z, self._y).probabilities if self._softmax else None
            second = self._loss.second_derivative(self._z, self._y) if p is None else p * (1 - p)
            self._curvatures: Tensor = torch.atleast_2d((second + floor) * w)
        columns, outputs = np.divmod(coordinates, self._outputs or 1)
        used = np.unique(columns[columns < width])
        matrix = self._lines.matrix.take(used)
        places = tensor(np.searchsorted(used, columns))
        k = tensor(outputs)
        same, between = w.new_zeros(2, len(coordinates) - first, len(coordinates))
        for span in spans(matrix.height, size=max(64, _BLOCK // len(coordinates))):
            block = torch.cat([matrix.slab(span), torch.ones_like(w[None, span])]).index_select(0, places)
            same.addmm_(block[first:] * self._curvatures[:, span].index_select(0, k[first:]), block.T)
            if self._p is not None:
                block = block * self._p[:, span].index_select(0, k)
                between.addmm_(block[first:] * w[span], block.T, alpha=-1)
        found = to_numpy(torch.where(k[first:, None] == k, same, between))
        return np.asarray(found[np.tri(len(found), len(coordinates), first, bool)])


def require_true_conjugate(totals: Array) -> None:
    """Of the reduced sums."""
    if math.isnan(totals[LINEAR]) and math.isfinite(totals[LOSS]):
        raise InputError("the duality gap is negative: check the conjugate of your loss or penalty")
