"""A pickle names the module of each class in it. These are the names that earlier releases wrote."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

#: The old module, and for each of its classes the present module and name.
_MOVED = {
    "analyze.analysis": {"Analysis": "planning.analysis.Analysis"},
    "analyze.forecast": {"Forecast": "planning.forecast.Forecast"},
    "data.generator": {"BlockAngular": "inputs.generator.BlockAngular"},
    "formats.tagged": {
        name: f"tables.carriers.{name}" for name in ("RowMatrix", "ColumnMatrix", "EntryMatrix", "Table")
    },
    "methods.block_hydra": {"BlockHydra": "methods.block.method.BlockHydra"},
    "model": {"Model": "results.model.Model"},
    "origin": {"Origin": "tables.schema.Schema"},
    "path_result": {name: f"results.path.{name}" for name in ("Path", "CrossValidation")},
    "result": {name: f"results.result.{name}" for name in ("Result", "Record", "SparseVector")},
}


def keep_old_names() -> None:
    for old, classes in _MOVED.items():
        module = sys.modules.setdefault(f"{__package__}.{old}", ModuleType(f"{__package__}.{old}"))
        vars(module)["__getattr__"] = partial(_present_class, classes)


def _present_class(classes: dict[str, str], old_name: str) -> Any:
    if old_name not in classes:
        raise AttributeError(old_name)
    home, _, name = classes[old_name].rpartition(".")
    return getattr(import_module(f"{__package__}.{home}"), name)
