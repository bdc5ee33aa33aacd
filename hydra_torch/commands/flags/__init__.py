"""The commands' flags. Nothing here imports torch or Numba, so help comes at once."""

from .others import analyze_parser, inspect_parser, predict_parser, shard_parser
from .train import train_parser

PARSERS = {
    "train": train_parser,
    "shard": shard_parser,
    "predict": predict_parser,
    "inspect": inspect_parser,
    "analyze": analyze_parser,
}
