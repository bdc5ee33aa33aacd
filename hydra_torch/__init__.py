"""Sparse linear models by distributed coordinate descent. Only the names listed here are public.

They are imported when one is first used, so that a command's help need not wait for torch.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from . import _moved
from .version import __version__

if TYPE_CHECKING:
    from . import optim
    from .api.public import *  # noqa: F403

__all__ = [  # noqa: F405
    "L1",
    "L2",
    "Analysis",
    "BlockAngular",
    "BlockHydra",
    "Box",
    "ColumnL1",
    "ConvergenceWarning",
    "Encoding",
    "GroupL1",
    "Huber",
    "Hydra",
    "InputError",
    "Loss",
    "Model",
    "Path",
    "PeerError",
    "Penalty",
    "Record",
    "Result",
    "RowShard",
    "Shard",
    "Tweedie",
    "__version__",
    "analyze",
    "lambda_max",
    "load",
    "optim",
    "path",
    "read",
    "solve",
]


class _Package(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name in ("optim", "errors"):
            import_module(f"{__name__}.{name}")
        elif name in __all__:
            public = import_module(f"{__name__}.api.public")
            vars(self).update({key: getattr(public, key) for key in public.__all__})
        if name not in vars(self):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return vars(self)[name]

    def __setattr__(self, name: str, value: Any) -> None:
        """The package `analyze` must not hide the function."""
        if not (name == "analyze" and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*vars(self), *__all__})


sys.modules[__name__].__class__ = _Package
_moved.keep_old_names()
