"""From the ranks' final states to a result, a model and, where one is due, a warning."""

import sys
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import ConvergenceWarning
from ..methods.base import Solver
from ..methods.newton import Answers
from ..placement.base import Placement
from ..problem.base import Coefficients
from ..problem.losses import Traits, traits_of
from ..results.coefficients import column_name
from ..results.fits import Batch
from ..results.model import Model
from ..results.result import Record, Result, SparseVector
from ..util.text import inert
from .loading import Extent
from .settings import Settings


@dataclass(frozen=True)
class Wording:
    """A warning's advice, in the names that the caller's own arguments have."""

    category: type[Warning] = ConvergenceWarning
    more_rounds: str = "raise max_rounds or tol"
    more_seconds: str = "raise max_seconds or tol"
    stalled: str = "raise tol, standardize, or use a stronger penalty"
    penalise: str = "add a penalty"


def passed_coefficients(solver: Solver, own: Coefficients, extent: Extent) -> SparseVector:
    """x for the columns that the caller passed."""
    positions, values = own.positions, own.values
    if not extent.own_columns:
        positions, values = map(solver.placement.join_columns, (positions, values))
    return SparseVector(positions, values, extent.passed, solver.backend.device)


def _gather_model(placement: Placement, own: Coefficients, loss: Traits, extent: Extent) -> Model:
    ids, values = map(placement.join_columns, (own.ids, own.values))
    facts = extent.width, loss.name, extent.classes, extent.schema, loss.parameter
    return Model(ids, values, own.intercept, *facts)


def _circumstances(solver: Solver, settings: Settings, extent: Extent) -> dict[str, Any]:
    """The fields of a result that say how it was found."""
    comm = solver.placement.comm
    details = {
        "method": type(settings.method).__name__,
        "orientation": solver.orientation,
        "kernels": "numba" if solver.backend.compiled else "torch",
        "threads": solver.backend.workers.threads,
        "shared_rows": solver.placement.shared_count,
        **solver.details(),
    }
    return {
        "_names": extent.schema.column_names,
        "ranks": comm.size,
        "split": extent.split,
        "bytes_sent": int(comm.sum(comm.bytes_sent)[0]),
        "beta_raised": solver.state.beta_raised,
        "details": details,
    }


def conclude(
    solver: Solver, settings: Settings, extent: Extent, reason: str, history: list[Record]
) -> Result:
    solver = solver if reason == "converged" else solver.best()
    own = solver.coefficients()
    unbounded = None if reason in ("callback", "interrupted", "max_steps") else solver.unbounded_columns()
    gather = partial(_gather_model, solver.placement, own, traits_of(settings.loss), extent)
    result = Result(
        _x=passed_coefficients(solver, own, extent),
        intercept=solver.backend.tensor(own.intercept.copy()) if extent.outputs else own.intercept,
        objective=solver.certificate.objective,
        gap=solver.certificate.gap,
        converged=reason == "converged" and unbounded is None,
        rounds=solver.state.rounds,
        epochs=solver.state.epochs,
        seconds=history[-1].seconds,
        history=history,
        stop_reason=reason if unbounded is None else "separable",
        **_circumstances(solver, settings, extent),
        _model=gather if extent.own_columns else gather(),
    )
    if unbounded is not None:
        result.details["unbounded_columns"] = [column_name(extent.schema, i) for i in unbounded]
    return result


def conclude_batch(
    solver: Solver, settings: Settings, extent: Extent, answers: Answers, started: float
) -> Batch:
    own = answers.coefficients
    model = _gather_model(solver.placement, own, traits_of(settings.loss), extent)
    x, facts = passed_coefficients(solver, own, extent), _circumstances(solver, settings, extent)
    return Batch(x, model, answers.history, answers.ends, started, facts)


def warn_if_short(result: Result, settings: Settings, wording: Wording) -> None:
    """A run that its caller stopped, or that was told to run to its limit, is not short."""
    slow = " The default method, BlockHydra, is usually far faster." * (result.details["method"] == "Hydra")
    advice = {
        "max_rounds": f"{wording.more_rounds}.{slow}",
        "max_seconds": f"{wording.more_seconds}.{slow}",
        "stalled": f"it has stopped improving, so {wording.stalled}.",
    }
    if result.stop_reason == "separable":
        message = _no_minimum(result.details["unbounded_columns"], traits_of(settings.loss), wording)
    elif result.stop_reason == "max_steps" and settings.tol > 0:
        message = (
            f"did not converge to tol={settings.tol:g} within max_iter={settings.max_steps}: raise either"
        )
    elif result.stop_reason in advice and settings.tol > 0:
        gap = (
            ""
            if result.gap is None
            else f" with a gap of {result.gap:.3g} on an objective of {result.objective:.6g}"
        )
        message = f"stopped after {result.rounds} rounds{gap}, short of tol={settings.tol:g}: "
        message += advice[result.stop_reason]
    else:
        return
    warnings.warn(message, wording.category, stacklevel=_callers_level())


def _no_minimum(names: list[str], loss: Traits, wording: Wording) -> str:
    if not names:
        return f"every y is 0, so the {loss.name} loss has no minimum: the intercept falls without end"
    listed = ", ".join(inert(name, 60) for name in names[:5]) + " and others" * (len(names) > 5)
    rows = "some rows whose y is 0 are" if loss.log_link else "some rows of one class are"
    return (
        f"the {loss.name} loss has no minimum: {rows} separable from the rest by {listed}, and "
        + ("that coefficient grows" if len(names) == 1 else "those coefficients grow")
        + f" without end: {wording.penalise}"
    )


def _callers_level() -> int:
    frame, level, package = sys._getframe(1), 1, str(Path(__file__).parents[1] / "_")[:-1]
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    return level
