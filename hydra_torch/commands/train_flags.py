"""What the train command's flags stand for, and the checks that a parser cannot make."""

import argparse
from typing import Any

import numpy as np

from ..errors import InputError
from ..methods.base import Method
from ..methods.block.method import BlockHydra
from ..methods.hydra.algorithm import Hydra
from ..problem.losses import FAMILIES, Loss, named_loss
from ..store.files import failing_to
from ..tables.names import shown
from ..util.storage import locate


def chosen_loss(args: argparse.Namespace) -> Loss:
    parameter = None
    for loss, (_, name) in FAMILIES.items():
        if args.loss == loss and (parameter := getattr(args, name)) is None:
            raise InputError(f"--loss {loss} needs --{name}")
        if args.loss != loss and getattr(args, name) is not None:
            raise InputError(f"--{name} belongs to --loss {loss}, not to --loss {args.loss}")
    return named_loss(args.loss, parameter)


def check_flags(args: argparse.Namespace) -> None:
    """Those about the rows, before a long run."""
    if args.class_weight is not None and not chosen_loss(args).classifies:
        raise InputError(f"--class-weight is for classes, and --loss {args.loss} is a regression")
    if args.holdout is not None and not 0 < args.holdout < 1:
        raise InputError(f"--holdout must be a fraction between 0 and 1, such as 0.2, not {args.holdout:g}")
    if args.test is None and args.test_target is not None:
        raise InputError("--test-target needs --test FILE")
    if (name := args.test) is not None:
        with failing_to(f"read {name}"):
            if not ((place := locate(name)).exists() or (place.is_pattern and place.matches())):
                raise InputError(f"cannot read {name}: there is no such file")


def check_targets(args: argparse.Namespace, y: Any) -> None:
    """The library checks these too, but cannot name the flags."""
    if y.ndim == 2 and args.loss != "square":
        raise InputError(f"there are {y.shape[1]} targets, and only the square loss takes several")
    if isinstance(y, np.ndarray) and y.dtype.kind == "U" and len(y) and not chosen_loss(args).classifies:
        raise InputError(
            f"the targets are text, such as {shown(str(y[0]))}, and --loss {args.loss} needs numbers: "
            "for classes, give --loss logistic or --loss softmax"
        )


def chosen_method(args: argparse.Namespace) -> Method:
    given = {
        name: getattr(args, name) for name in ("tau", "beta", "protocol") if getattr(args, name) is not None
    }
    if given and args.method == "block":
        raise InputError(f"--{next(iter(given))} belongs to --method hydra, not to --method block")
    return Hydra(**given) if given or args.method == "hydra" else BlockHydra()
