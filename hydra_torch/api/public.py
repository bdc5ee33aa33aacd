"""All that the package exports. Importing it loads torch and Numba."""

from ..errors import ConvergenceWarning, InputError, PeerError
from ..formats import read
from ..inputs.generator import BlockAngular
from ..inputs.shard import RowShard, Shard
from ..methods.block.method import BlockHydra
from ..methods.hydra.algorithm import Hydra
from ..planning.analysis import Analysis
from ..planning.measuring import analyze
from ..problem.losses import Huber, Loss, Tweedie
from ..problem.penalties import L1, L2, Box, ColumnL1, GroupL1, Penalty
from ..results.model import Model, load
from ..results.path import Path
from ..results.result import Record, Result
from ..tables.encoding import Encoding
from .paths import path
from .solving import lambda_max, solve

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
    "analyze",
    "lambda_max",
    "load",
    "path",
    "read",
    "solve",
]
