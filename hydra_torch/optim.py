"""The solver as a `torch.optim.Optimizer`."""

import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from .api.solving import require_solve_arguments
from .data.vectors import as_vector
from .errors import InputError
from .fit.fitting import Fit
from .fit.loading import Extent
from .fit.outcome import passed_coefficients
from .methods.base import Budget
from .methods.stepwise import StepwiseSolver
from .problem.penalties import L1, L2, AnyPenalty, Box, StandardPenalty
from .util.arrays import Array, to_numpy

__all__ = ["HydraOptimizer"]

_NO_PENALTY = {"l1": 0.0, "l2": 0.0, "lower": -math.inf, "upper": math.inf}
_COUNTERS = ("steps", "rounds", "epochs", "beta_raised", "newton_floor")
_RUN_ARGUMENTS = ("x0", "tol", "max_rounds", "max_seconds", "callback", "progress")
_NO_RATE = (
    "HydraOptimizer has no learning rate to schedule, since each step finds its own length. "
    "What you can schedule is the penalty: set l1, l2, lower or upper in param_groups[0] between steps"
)


class _NoLearningRate(InputError, KeyError):
    __str__ = InputError.__str__  # a KeyError would put the message in quotes


class _Group(dict[str, Any]):
    """A parameter group, which tells a scheduler why it has no "lr"."""

    def __missing__(self, key: str) -> NoReturn:
        raise _NoLearningRate(_NO_RATE) if key == "lr" else KeyError(key)


class HydraOptimizer(torch.optim.Optimizer):
    """Minimises `solve`'s objective over one parameter, with no layers and no autograd.

    The solver works in float64 whatever the parameter's dtype. Between steps you may edit the parameter,
    and change `l1`, `l2`, `lower` and `upper` in `param_groups[0]`. With a `group`, all its ranks build
    the optimizer and step together.

    Args:
        params: `[w]`, with one value for each column of A, such as the weight of an `nn.Linear(d, 1)`.
            With K classes under "softmax", or a y of K columns, it is that of an `nn.Linear(d, K)`.
        A: As in `solve`. A `RowShard` suits a layer that every rank holds, and a `Shard` a divided one.
        bias: A tensor with a value for each output, to fit as the intercept.
        settings: The problem and method arguments of `solve`, such as `loss`, `penalty` and `group`.
    """

    def __init__(self, params: Any, A: Any, y: Any, bias: Tensor | None = None, **settings: Any) -> None:
        require_solve_arguments("HydraOptimizer", settings, but=_RUN_ARGUMENTS)
        settings.setdefault("intercept", bias is not None)
        self._fit = fit = Fit(A, y, primal=True, **settings)
        self._bias, fit.stepwise = bias, True  # a step must depend on the saved state alone
        #: The duality gap after the last step, or None where there is none.
        self.gap: float | None = None
        #: Whether the ranks' own states are the ones that `state` describes.
        self._in_step = False
        defaults: dict[str, Any] = dict(_NO_PENALTY)
        if isinstance(fit.penalty, StandardPenalty):
            fields = fit.penalty.fields()
            defaults = {k: torch.tensor(fields[k]) if fields[k].ndim else float(fields[k]) for k in defaults}
        with fit.team.processes.together():
            super().__init__(params, defaults)
            if fit.settings.intercept != (bias is not None):
                raise InputError("the intercept lives in bias: give that tensor, and leave out intercept")
            _require_shape("the parameter", self._weight, self._shape, fit.extent)
            if bias is not None:
                _require_shape("bias", bias, self._shape[:-1] or (1,), fit.extent)
        # torch.distributed.checkpoint would step an optimizer without a state, to learn the state's shape.
        self._first_state = fit.each(self._describe)[0]
        self.state[self._weight] = copy.deepcopy(self._first_state)

    @property
    def _weight(self) -> Tensor:
        return self.param_groups[0]["params"][0]  # type: ignore[no-any-return]

    @property
    def _shape(self) -> tuple[int, ...]:
        """Of x."""
        outputs = self._fit.extent.outputs
        return (outputs, self._fit.passed) if outputs else (self._fit.passed,)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if not self.param_groups:
            super().add_param_group(_Group(param_group))
            if len(self.param_groups[0]["params"]) == 1:
                return
        raise InputError(
            "HydraOptimizer fits one parameter: for a layer pass [layer.weight] and bias=layer.bias"
        )

    def step(self, closure: Callable[[], Any] | None = None) -> float:  # type: ignore[override]
        """Take one step of the solver, write the parameter and the bias, and return the objective there.

        A closure is called first. The step needs neither its value nor its gradients.
        """
        if "lr" in self.param_groups[0]:
            warnings.warn(_NO_RATE, stacklevel=3)
        if closure is not None:
            with torch.enable_grad():
                closure()
        self._follow_the_caller()
        self._in_step = False  # in case the step is interrupted
        objective, self.gap, state = self._fit.each(self._advance)[0]
        self.state[self._weight] = state
        with torch.no_grad():
            self._weight.copy_(state["x"].view(self._weight.shape))
            if self._bias is not None:
                self._bias.copy_(_exact(state["intercept"]).view(self._bias.shape))
        self._in_step = True
        return objective

    def _advance(self, solver: StepwiseSolver) -> tuple[float, float | None, dict[str, Any]]:
        solver.step(Budget(solver.stepper.round_limit))
        return solver.certificate.objective, solver.certificate.gap, self._describe(solver)

    def _describe(self, solver: StepwiseSolver) -> dict[str, Any]:
        """The state in the caller's coordinates, so that it loads on any number of ranks."""
        problem, state = solver.problem, solver.state
        own = problem.coefficients(state)
        saved = {name: getattr(state, name) for name in _COUNTERS}
        saved |= {
            "x": passed_coefficients(solver, own, self._fit.extent).dense(),
            "intercept": torch.tensor(own.intercept) if problem.outputs else own.intercept,
        }
        if self._fit.dual:  # the hinge loss, whose point cannot be found again from x
            ids = problem.placement.comm.all_gather(problem.data.example_ids)
            dual = np.zeros(ids.max() + 1)
            dual[ids] = problem.placement.comm.all_gather(to_numpy(state.x))
            saved |= {"dual": torch.from_numpy(dual), "centre": state.intercept}
        return saved

    def _follow_the_caller(self) -> None:
        """Take up a changed penalty, an edited parameter and a loaded state, on all ranks if on any."""
        fit, saved = self._fit, self.state.get(self._weight, {})
        with fit.team.processes.together():
            penalty = self._wanted_penalty()
            x, x_edited = _unrounded("the parameter", self._weight, saved.get("x"))
            b, b_edited = np.zeros(fit.extent.outputs or 1), False
            if self._bias is not None:
                b, b_edited = _unrounded("bias", self._bias, saved.get("intercept"))
        changed, edited, behind = fit.team.processes.max(
            penalty is not fit.penalty, x_edited or b_edited, not self._in_step
        )
        if changed:
            fit.set_penalty(penalty)
        if not (edited or behind):
            return
        # Each rank may have initialised its own layer. They must agree on these, so rank 0 decides.
        counters = {name: saved[name] for name in _COUNTERS if name in saved}
        shared, counters = fit.team.processes.gather_json([b.tolist(), counters])[0]
        intercept: Any = np.array(shared) if fit.extent.outputs else shared[0]

        def restart(solver: StepwiseSolver) -> None:
            problem = solver.problem
            agreed = x if fit.extent.own_columns else problem.placement.from_leader(x)
            state = problem.start(agreed.reshape(self._shape), intercept)
            if fit.dual and not edited:
                dual = to_numpy(saved["dual"])[problem.data.example_ids]
                state = replace(
                    problem.state_at(problem.backend.tensor(dual), saved["centre"]), best=state.best
                )
            solver.restart(replace(state, **counters))

        fit.each(restart)

    def _wanted_penalty(self) -> AnyPenalty:
        """What `param_groups` asks for: the fit's own penalty object, if that is the same."""
        group, present = self.param_groups[0], self._fit.penalty
        wanted = L1(group["l1"]) + L2(group["l2"]) + Box(group["lower"], group["upper"])
        if not isinstance(present, StandardPenalty):
            if wanted.l1.any() or wanted.l2.any() or wanted.boxed:
                raise InputError("l1, l2, lower and upper cannot be added to your own penalty")
            return present
        fields = {name: getattr(wanted, name) for name in _NO_PENALTY}
        if all(np.array_equal(value, getattr(present, name)) for name, value in fields.items()):
            return present
        return StandardPenalty(**(present.fields() | fields))

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """As with any optimizer, the parameter and the bias are yours to restore."""
        states = list(state_dict["state"].values())
        state = dict(states[0]) if states else {}
        needed = {"x", "intercept", *_COUNTERS, *(("dual", "centre") if self._fit.dual else ())}
        group = state_dict["param_groups"][0]
        if (state and not needed <= state.keys()) or not _NO_PENALTY.keys() <= group.keys():
            raise InputError("this state is not from a HydraOptimizer with the same loss")
        if state and state["x"].shape != self._shape:
            raise InputError(
                f"this state has the shape {tuple(state['x'].shape)}, but A and y need {self._shape}"
            )
        # torch would cast the state to the parameter's dtype, and lose its digits.
        super().load_state_dict({**state_dict, "state": {}})
        self.param_groups[0] = _Group(self.param_groups[0])
        self.state[self._weight] = copy.deepcopy(state or self._first_state)
        self._in_step = False

    def __getstate__(self) -> NoReturn:
        raise TypeError("a HydraOptimizer holds its data and ranks, so it cannot be copied: use state_dict()")


def _require_shape(name: str, tensor: Any, shape: tuple[int, ...], extent: Extent) -> None:
    if not (isinstance(tensor, Tensor) and tensor.is_floating_point() and tensor.layout == torch.strided):
        raise InputError(f"{name} must be a dense floating-point tensor")
    if tensor.squeeze().shape == tuple(size for size in shape if size != 1):
        return
    wanted = f"have the shape {shape}" if len(shape) > 1 else f"be a vector of length {shape[0]}"
    if extent.outputs:
        why = f": y has {extent.outputs} {'columns' if extent.classes is None else 'classes'}"
    else:
        why = '. A layer of several outputs needs loss="softmax", or a y with a column for each'
    raise InputError(f"{name} must {wanted}, but its shape is {tuple(tensor.shape)}{why}")


def _exact(values: Any) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float64, device="cpu").reshape(-1)


def _unrounded(name: str, tensor: Tensor, exact: Any) -> tuple[Array, bool]:
    """The tensor's values, with all their digits where they are as last written; and whether any is not."""
    values = tensor.detach().reshape(-1).cpu()
    given = as_vector(name, values, len(values), of="columns").astype(np.float64)
    if exact is None:
        return given, True
    exact = _exact(exact)
    kept = (exact.to(values.dtype) == values).numpy()
    return np.where(kept, exact.numpy(), given), not kept.all()
