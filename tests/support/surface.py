"""Describes the public surface as JSON: `python tests/support/surface.py FILE` freezes a release."""

import argparse
import contextlib
import importlib
import inspect
import io
import json
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import hydra_torch as ht
from hydra_torch import estimators

COMMANDS = ("train", "predict", "inspect", "shard", "analyze")
_RNG = np.random.default_rng(0)
A = _RNG.normal(size=(40, 4))
Y = np.sign(A[:, 0] + _RNG.normal(size=40))


def parameters(function):
    """Name, kind and default, in order."""
    try:
        listed = inspect.signature(function).parameters.values()
    except ValueError:  # a plain exception
        return []
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in listed]


def _is_ours(function):
    return (getattr(function, "__module__", None) or "").startswith("hydra_torch")


def _inherited_from_others(thing):
    return {name for base in type(thing).__mro__ if not _is_ours(base) for name in vars(base)}


def _samples():
    result = ht.solve(A, Y, loss="logistic", penalty=ht.L1(1))
    fits, analysis = ht.path(A, Y, strengths=2, cv=2), ht.analyze(A, 2)
    sizes = ht.BlockAngular(columns=200, local_rows=300, shared_rows=10)
    optimizer = ht.optim.HydraOptimizer([torch.zeros(4)], A, Y, penalty=ht.L1(1))
    optimizer.step()
    return {
        "Result": result,
        "Record": result.history[0],
        "Model": result.model,
        "Model.origin": result.model.origin,
        "Path": fits,
        "Path.cv": fits.cv,
        "Analysis": analysis,
        "Analysis.forecasts": analysis.forecasts[0],
        "BlockAngular": sizes,
        "BlockAngular.generate": sizes.generate(),
        "Shard": ht.Shard(A, range(4)),
        "RowShard": ht.RowShard(A),
        "Encoding": ht.Encoding(),
        "Huber": ht.Huber(1.0),
        "Tweedie": ht.Tweedie(1.5),
        "Model.coefficients": result.model.coefficients(),
        "Model.coefficients[0]": result.model.coefficients()[0],
        "Analysis.default": analysis.default,
        "Hydra": ht.Hydra(),
        "L1": ht.L1(1),
        "HydraOptimizer": optimizer,
        **{name: _fitted(name) for name in estimators.__all__},
    }


def _fitted(name):
    return getattr(estimators, name)().fit(A, np.column_stack([Y, -Y]) if "MultiTask" in name else Y + 2)


def _main(command):
    return importlib.import_module(f"hydra_torch.commands.{command}").main


def _flags(command):
    """Each flag's default and choices."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = SystemExit
        with contextlib.suppress(SystemExit):
            _main(command)([])
    return {
        name: {"default": repr(action.default), "choices": dict.fromkeys(action.choices or (), True)}
        for action in parse.call_args[0][0]._actions
        for name in action.option_strings or [action.dest]
    }


def _keys(value):
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return _keys(value[0])
    if not isinstance(value, dict):
        return {}
    # Which inner solvers ran is a finding about the data, as the values are.
    return {key: {} if key == "inner_solvers" else _keys(item) for key, item in value.items()}


def _reports(folder):
    data, report = folder / "data.csv", folder / "report.json"
    np.savetxt(data, np.column_stack([A, Y]), delimiter=",", header="a,b,c,d,y", comments="")
    table = [data, "--target=y"]
    runs = {
        "train": [*table, "--l1=1", "--quiet"],
        "train --cv": [*table, "--cv=2", "--quiet"],
        "train --holdout": [*table, "--loss=logistic", "--l1=1", "--holdout=0.25", "--quiet"],
        "train --method hydra": [*table, "--l1=1", "--method=hydra", "--quiet"],
        "train without data": ["--columns=200", "--local-rows=300", "--shared-rows=10", "--quiet"],
        "analyze": [*table, "--ranks=2"],
    }
    for name, arguments in runs.items():
        with contextlib.redirect_stdout(io.StringIO()):
            assert _main(name.split()[0])([*map(str, arguments), f"--report={report}"]) == 0
        yield name, _keys(json.loads(report.read_text()))


def describe():
    exported = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (ht, ht.optim, estimators)
        for name in module.__all__
    }
    callables = {name: thing for name, thing in exported.items() if callable(thing)}
    samples, attributes = _samples(), {}
    for name, thing in {**samples, "Loss": ht.Loss, "Penalty": ht.Penalty}.items():
        public = {key for key in dir(thing) if not key.startswith("_")} - _inherited_from_others(thing)
        attributes[name] = dict.fromkeys(sorted(public), True)
        methods = {f"{name}.{key}": getattr(thing, key) for key in sorted(public)}
        callables |= {key: m for key, m in methods.items() if inspect.isroutine(m) and _is_ours(m)}
    with tempfile.TemporaryDirectory() as folder:
        reports = dict(_reports(Path(folder)))
    return {
        "names": dict.fromkeys(exported, True),
        "parameters": {name: parameters(thing) for name, thing in callables.items()},
        "bases": {
            name: {base.__name__: True for base in thing.__mro__ if not _is_ours(base)}
            for name, thing in exported.items()
            if inspect.isclass(thing)
        },
        "attributes": attributes,
        "details": _keys(samples["Result"].details),
        "flags": {command: _flags(command) for command in COMMANDS},
        "reports": reports,
    }


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps(describe(), separators=(",", ":")).replace('],"', '],\n"') + "\n")
