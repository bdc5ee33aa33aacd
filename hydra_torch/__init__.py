"""Sparse linear models by distributed coordinate descent. Only the names listed here are public."""

from . import _moved, optim
from .analyze import Analysis, analyze
from .api.paths import path
from .api.solving import lambda_max, solve
from .errors import ConvergenceWarning, InputError, PeerError
from .formats import read
from .inputs.generator import BlockAngular
from .inputs.shard import RowShard, Shard
from .methods.block.method import BlockHydra
from .methods.hydra.algorithm import Hydra
from .problem.losses import Huber, Loss, Tweedie
from .problem.penalties import L1, L2, Box, ColumnL1, GroupL1, Penalty
from .results.model import Model, load
from .results.path import Path
from .results.result import Record, Result
from .tables.encoding import Encoding
from .version import __version__

_moved.keep_old_names()

__all__ = [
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
