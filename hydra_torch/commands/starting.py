"""Starting a command. Its flags are read before anything slow is imported."""

import gc
from collections.abc import Sequence
from importlib import import_module

from .flags import PARSERS


def start(name: str, argv: Sequence[str] | None, owns_process: bool) -> int:
    """Importing torch makes many objects that never die, so the garbage collector is kept off them."""
    args = PARSERS[name]().parse_args(argv)
    if owns_process:
        gc.disable()
    if name == "train" and args.device == "cpu":
        import_module("hydra_torch.kernels.newton.ahead").compile_ahead()
    command = import_module(f"hydra_torch.commands.{name}")
    if owns_process:
        gc.freeze()
        gc.enable()
    try:
        return int(command.main(argv))
    finally:
        if owns_process:
            gc.freeze()
