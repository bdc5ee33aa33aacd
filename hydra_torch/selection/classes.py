"""Several classes, each fitted against the rest on data that is loaded once."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, fields, replace
from functools import partial
from typing import Any

from ..fit.fitting import Fit
from ..placement.dataset import Dataset
from ..problem.losses import traits_of
from ..results.model import Model
from ..results.result import Record, Result, SparseVector
from ..util.arrays import Array
from .sharing import Codec, share_out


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


def solve_classes(
    fit: Fit,
    run: Callable[[Fit, int], Result],
    reweigh: Callable[[int, Dataset], Array] | None = None,
    starts: Sequence[Any] | None = None,
    handed_over: Callable[[int], None] = lambda count: None,
) -> list[Result]:
    """Collective. `run(fit, positive)` for each problem of `each_class`, on any rank and thread."""
    problems = positives(fit)
    if len(problems) == 1:
        return [run(fit, positive) for positive in each_class(fit, reweigh, starts)]

    def solve(own: Fit, positive: int) -> Result:
        own.set_up(positive, reweigh and partial(reweigh, positive), starts[positive] if starts else None)
        result = run(own, positive)
        if own.team is not fit.team:
            result.ranks, result.split = fit.team.size, fit.extent.split
        result.details["classes_dealt_out"] = own is not fit
        return result

    return share_out(fit, problems, solve, Codec(_told, partial(_heard, fit)), handed_over)


def fit_classes(
    fit: Fit,
    run: Callable[[Fit, int | None], Result],
    handed_over: Callable[[int], None] = lambda count: None,
) -> Result:
    """Collective. `run` solves the present problem, and gets its class's number, or None if it is alone."""
    if len(positives(fit)) == 1:
        return run(fit, None)
    started = fit.started or time.perf_counter()
    result = joined(solve_classes(fit, run, handed_over=handed_over))
    # Fits that ran side by side took less time than their sum.
    speed = max(1.0, result.seconds / (time.perf_counter() - started))
    history = [replace(record, seconds=record.seconds / speed) for record in result.history]
    sent = fit.team.run(lambda index: fit.team.comms[index].sum(fit.team.comms[index].bytes_sent))[0][0]
    return replace(result, seconds=result.seconds / speed, history=history, bytes_sent=int(sent))


def _told(result: Result) -> tuple[Any, list[Array]]:
    facts = {field.name: getattr(result, field.name) for field in fields(result) if field.name[0] != "_"}
    return facts | {"history": list(map(astuple, result.history))}, [
        result.model._columns,
        result.model._values,
    ]


def _heard(fit: Fit, facts: Any, vectors: list[Array]) -> Result:
    extent, (columns, values) = fit.extent, vectors
    loss = traits_of(fit.settings.loss).name
    return Result(
        **facts | {"history": [Record(*record) for record in facts["history"]]},
        _x=SparseVector(columns, values, extent.width, fit.backends[0].device),
        _names=extent.schema.column_names,
        _model=Model(columns, values, facts["intercept"], extent.width, loss, extent.classes, extent.schema),
    )


def joined(results: list[Result]) -> Result:
    """The problems add up to one, whose parts are solved in turn. Its x is in its model alone."""
    if len(results) == 1:
        return results[0]
    history = _joined_history(results)
    end = history[-1]
    return replace(
        results[-1],
        intercept=[result.intercept for result in results],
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
