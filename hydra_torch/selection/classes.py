"""Several classes, each fitted against the rest on data that is loaded once."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ..fit.fitting import Fit
from ..placement.dataset import Dataset
from ..results.model import Model
from ..results.result import Record, Result
from ..util.arrays import Array


def positives(fit: Fit) -> Sequence[int]:
    """The class that is +1 in each problem to solve. A regression, softmax or two classes are one."""
    classes = fit.extent.classes
    return (1,) if classes is None or len(classes) == 2 or fit.extent.outputs else range(len(classes))


def each_class(
    fit: Fit, reweigh: Callable[[int, Dataset], Array] | None = None, starts: Sequence[Any] | None = None
) -> Iterator[int]:
    """Collective. Set up each problem in turn, and yield the number of the class that is +1 in it.

    `reweigh(positive, data)` gives its weights, and `starts` has a starting point for each. A lone
    problem that needs no other weights is left as it stands.
    """
    problems = positives(fit)
    for positive, x0 in zip(problems, starts or [None] * len(problems), strict=True):
        if len(problems) > 1 or reweigh is not None:
            fit.set_up(positive, None if reweigh is None else partial(reweigh, positive), x0)
        yield positive


def fit_classes(fit: Fit, run: Callable[[int | None], Result]) -> Result:
    """Collective. `run` solves the present problem, and gets its class's number, or None if it is alone."""
    if len(positives(fit)) == 1:
        return run(None)
    return _joined([run(positive) for positive in each_class(fit)])


def _joined(results: list[Result]) -> Result:
    """The problems add up to one, whose parts are solved in turn. Its x is in its model alone."""
    history = _joined_history(results)
    end = history[-1]
    return replace(
        results[-1],
        intercept=[result.intercept for result in results],  # type: ignore[arg-type]
        objective=end.objective,
        gap=end.gap,
        converged=all(result.converged for result in results),
        stop_reason=next((result.stop_reason for result in results if not result.converged), "converged"),
        rounds=end.round,
        epochs=end.epoch,
        seconds=sum(result.seconds for result in results),
        history=history,
        beta_raised=max(result.beta_raised for result in results),
        _model=Model._one_against_rest([result.model for result in results]),
    )


def _joined_history(results: list[Result]) -> list[Record]:
    def total(*records: Record) -> Record:
        gaps = [record.gap for record in records if record.gap is not None]
        return Record(
            sum(record.round for record in records),
            sum(record.epoch for record in records),
            sum(record.seconds for record in records),
            sum(record.objective for record in records),
            sum(gaps) if len(gaps) == len(records) else None,
            sum(record.nonzeros for record in records),
        )

    now = [result.history[0] for result in results]
    history = [total(*now)]
    for index, result in enumerate(results):
        for now[index] in result.history[1:]:
            history.append(total(*now))
    return history
