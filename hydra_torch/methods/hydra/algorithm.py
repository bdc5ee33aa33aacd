"""Hydra: Algorithm 1 of Richtárik and Takáč (2013)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ...errors import InputError, require_choice, require_number
from ...kernels.fused import can_fuse
from ...placement.columns import by_columns
from ...problem.base import Certificate, Problem, State
from ...problem.joint import Joint, JointState
from ...protocols import PROTOCOLS
from ...util.arrays import Array, spans, to_numpy
from ...util.choices import BETA_RULES
from ..base import Budget, Method, Stepper
from .compiled import CompiledRounds, needs_no_pause
from .costs import CostModel, Workload
from .guard import Guard
from .joint import JointResidual
from .residual import Residual, SmoothResidual, SquareResidual
from .sampling import Sampler
from .spectrum import Spectrum
from .step_sizes import beta, beta_by_rule

#: In a long epoch the ranks ask each other this often whether to stop.
_POLL_ROUNDS = 128
#: Rounds that need no pause go on for at least this many entries.
_POLL_ENTRIES = 2**26


@dataclass(frozen=True)
class Hydra(Method):
    """The paper's method: in each round every rank steps `tau` random columns from the same residual.

    `tau=None` chooses one. `beta` is a rule or a number, and `protocol` is ra-ps, ra-fp or asl-fp.
    """

    tau: int | None = None
    beta: str | float = "spectral"
    protocol: str = "ra-ps"

    def __post_init__(self) -> None:
        if self.tau is not None:
            require_number("tau", self.tau, 1, whole=True)
        if isinstance(self.beta, str):
            require_choice("beta, if it is not a number,", self.beta, BETA_RULES)
        else:
            require_number("beta", self.beta, 1e-6)
        require_choice("protocol", self.protocol, PROTOCOLS)
        if self.beta == "doubled" and self.tau == 1:
            raise InputError("beta='doubled' is safe only for tau of at least 2")

    def _stepper(self, problem: Problem, seed: int) -> "HydraStepper":
        return HydraStepper(self, problem, seed)


def algorithm_one(problem: Problem, x: Tensor, residual: Residual, sample: Array, v: Tensor) -> Tensor:
    """One round on one rank, with the step weights v. Returns Σ v·h²."""
    block, columns = problem.matrix.take(sample), problem.backend.tensor(sample)
    g = residual.gradient(block, columns)
    if problem.linear is not None:
        g += problem.linear.index_select(0, columns)
    old, v = x.index_select(0, columns), v.index_select(0, columns)
    new = problem.term.take(columns).step(old, g, v)
    x.index_copy_(0, columns, new)
    h = new - old
    residual.apply(block, columns, h)
    return (h * v) @ h


class HydraStepper(Stepper):
    """One step is an epoch: s/τ rounds."""

    def __init__(self, settings: Hydra, problem: Problem, seed: int) -> None:
        self.settings, self.problem, self.seed = settings, problem, seed
        self.placement = by_columns(problem.placement)
        self.protocol = self.placement.protocol(settings.protocol)
        delayed = self.protocol.delayed and self.placement.ranks > 1
        groups = problem.term.groups
        self.sampler = Sampler(problem.matrix.width, None if groups is None else to_numpy(groups))
        self.s = max(1, int(self.placement.largest(self.sampler.units)[0]))
        # The sparsity rules hold for the columns as they are, and only the square loss can be centred
        # without waiting for a sum each round. Otherwise the intercept is fitted between epochs alone.
        self.centred = (
            problem.centred
            and settings.beta not in ("omega", "rowwise")
            and (problem.quadratic or not delayed)
        )
        self._fuses = not problem.outputs and can_fuse(problem.matrix, problem.term)
        self._measure()
        self.guard = Guard(problem, proven_safe=isinstance(settings.beta, str) and not delayed)
        self.round_limit = 100_000 * math.ceil(self.s / self.tau)

    def _measure(self) -> None:
        """Set all that depends on the rows' weights, which in the dual follow the penalty."""
        problem, rule = self.problem, self.settings.beta
        self._measured, self.mean = problem.weights, None
        if self.centred:
            mass = problem.matrix.gradient(problem.weights.expand(problem.matrix.height).contiguous())
            self.mean = mass / problem.total_weight
        self.spectrum = Spectrum(problem, self.centred, self.seed, 1e-6 if rule == "exact" else 1e-2)
        self.tau = min(int(self.settings.tau or self._choose_tau()), self.s)
        self.beta, self.step_weights = self._step_weights(rule)
        self._fused = CompiledRounds(problem, self.tau, self.s) if self._fuses else None

    def rounds(
        self, x: Tensor, residual: Residual | JointResidual, samples: Array, v: Tensor
    ) -> Tensor | float:
        """A round for each line of `samples`. Returns Σ v·h²."""
        if isinstance(residual, JointResidual):
            return sum(residual.step(x, self.sampler.columns(sample), v) for sample in samples)
        if self._fused is not None:
            return self._fused(x, residual, samples, v)
        return sum(algorithm_one(self.problem, x, residual, self.sampler.columns(s), v) for s in samples)

    def residual(self, state: State) -> Residual | JointResidual:
        if isinstance(self.problem, Joint) and isinstance(state, JointState):
            return JointResidual(self.problem, self.protocol, self.mean, state)
        kind = SquareResidual if self.problem.quadratic else SmoothResidual
        return kind(self.problem, self.protocol, self.mean, state)

    def advance(self, state: State, certificate: Certificate, budget: Budget) -> None:
        problem = self.problem
        if problem.weights is not self._measured:
            self._measure()
        if isinstance(problem, Joint) and isinstance(state, JointState):  # any column may be drawn
            state.columns, state.x = problem.every_column, state.on(problem.every_column).clone()
        self.guard.before(state)
        rng = np.random.default_rng([self.seed, self.placement.rank, state.steps])
        count = min(math.ceil(self.s / self.tau), budget.rounds)
        samples = self.sampler.draw(rng, self.s, self.tau, count, problem.backend.workers)
        residual, step_weights = self.residual(state), state.beta_raised * self.step_weights
        moved, unbroken = state.x.new_zeros(()), self._fuses and needs_no_pause(problem)
        stretch = max(
            _POLL_ROUNDS, unbroken * _POLL_ENTRIES * self.s // (self.tau * (1 + problem.matrix.nnz))
        )
        for span in spans(count, size=stretch):
            moved += self.rounds(state.x, residual, samples[span], step_weights)
            done = span.stop
            if done < count and self.placement.anywhere(budget.expired()):
                break
        self.protocol.drain()
        state.product = problem.product(state.x)
        if self.centred:
            state.intercept = state.intercept + residual.intercept_change()  # type: ignore[assignment]
        state.rounds += done
        state.epochs += done * self.tau / self.s
        self.guard.after(state, float(moved))

    def best_before(self, state: State) -> State | None:
        """In the dual the state keeps its best model itself."""
        return self.guard.best_before(state) if self.problem.orientation == "primal" else None

    def _choose_tau(self) -> int:
        problem, spectrum = self.problem, self.spectrum
        rows = problem.matrix.height * (problem.outputs or (self.centred and not problem.quadratic))
        nonzeros, threads, swept = self.placement.largest(
            problem.matrix.nnz, problem.backend.workers.threads, rows
        )
        shared = len(self.placement.shared_rows)
        sizes = self.placement.ranks, self.s, nonzeros, shared, spectrum.omega_prime, int(threads), int(swept)
        work = Workload(*sizes, compiled=self._fuses and needs_no_pause(problem))
        tau = CostModel().best_tau(work, spectrum.safe_sigma)
        return max(tau, 2) if self.settings.beta == "doubled" else tau

    def _step_weights(self, rule: str | float) -> tuple[float | None, Tensor]:
        """β, if the rule gives one number, and v."""
        spectrum, shape, gamma = self.spectrum, (self.tau, self.s), self.problem.loss.curvature
        if rule == "rowwise":
            by_row = beta(spectrum.row_nonzeros.clamp_min(1), self.placement.ranks_touching, *shape)
            return None, gamma * spectrum.diagonal(self.problem.weights * by_row)
        value = beta_by_rule(rule, spectrum, *shape) if isinstance(rule, str) else float(rule)
        return value, value * gamma * spectrum.unit_diagonal

    def details(self, state: State) -> dict[str, Any]:
        final = None if self.beta is None else self.beta * state.beta_raised
        sigma = vars(self.spectrum).get("sigma")  # only if it was needed
        return {"tau": self.tau, "beta": final, "sigma": sigma, "protocol": self.settings.protocol}
