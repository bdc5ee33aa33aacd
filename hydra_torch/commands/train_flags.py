"""The train command's flags. torchrun rejects any that is a prefix of several of its own, such as --l."""

import argparse
from typing import Any

import numpy as np

from ..errors import InputError
from ..formats import add_read_flags
from ..kernels.backend import KERNELS
from ..methods.base import Method
from ..methods.block.method import BlockHydra
from ..methods.hydra.algorithm import Hydra
from ..methods.hydra.step_sizes import BETA_RULES
from ..placement.choosing import SPLITS
from ..placement.partition import DEFAULT_PARTITION, PARTITIONS
from ..problem.losses import FAMILIES, LOSSES, Loss, named_loss
from ..protocols import PROTOCOLS
from ..results.metrics import METRICS
from ..store.files import failing_to
from ..tables.names import shown
from ..util.storage import locate
from .job import new_parser
from .train_checkpoints import add_checkpoint_flags
from .train_generated import add_size_flags


def _beta(text: str) -> str | float:
    try:
        return text if text in BETA_RULES else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither a number nor one of {', '.join(BETA_RULES)}"
        ) from None


def train_parser() -> argparse.ArgumentParser:
    parser = new_parser("train", "Fit a linear model: minimise the summed loss + l1·|x| + l2·x²/2.")
    parser.add_argument(
        "data",
        nargs="?",
        help="a data file, a folder or glob of part files, or a shard folder (default: a generated Lasso)",
    )

    problem = parser.add_argument_group("problem")
    problem.add_argument("--loss", choices=[*LOSSES, *FAMILIES], default="square", help="default: square")
    problem.add_argument("--power", type=float, metavar="P", help="of --loss tweedie, between 1 and 2")
    problem.add_argument(
        "--delta", type=float, metavar="D", help="the error at which --loss huber turns linear"
    )
    strength = problem.add_mutually_exclusive_group()
    strength.add_argument("--l1", type=float, help="the L1 weight")
    strength.add_argument(
        "--l1-fraction", type=float, metavar="F", help="the L1 weight as a fraction of λmax"
    )
    problem.add_argument(
        "--column-l1",
        action="store_true",
        help="make the L1 weight keep or drop each column for all classes of softmax, or all targets",
    )
    problem.add_argument("--l2", type=float, default=0.0, help="the L2 weight")
    problem.add_argument(
        "--cv",
        type=int,
        metavar="K",
        help="choose --l1 by K-fold cross-validation; or --l2, if --l1 is given",
    )
    problem.add_argument("--cv-metric", choices=METRICS, help="what --cv chooses by (default: the loss)")
    problem.add_argument(
        "--max-nonzeros", type=int, metavar="N", help="choose --l1 so that the model has at most this many"
    )
    problem.add_argument("--class-weight", choices=("balanced",), help="give every class the same weight")
    problem.add_argument("--intercept", action="store_true", help="fit an unpenalised intercept")
    problem.add_argument(
        "--standardize", action="store_true", help="penalise as if columns had unit variance"
    )

    testing = parser.add_argument_group("testing")
    add = testing.add_mutually_exclusive_group().add_argument
    add("--holdout", type=float, metavar="FRACTION", help="leave these rows out, and score the model on them")
    add("--test", metavar="FILE", help="score the model on this data")
    testing.add_argument(
        "--test-target", metavar="NAME", help="the column or file with the targets of --test"
    )
    add_read_flags(parser)
    add_size_flags(parser)

    method = parser.add_argument_group("method", "--tau, --beta and --protocol imply --method hydra")
    method.add_argument(
        "--method", choices=("block", "hydra"), help="block (the default), or the paper's hydra"
    )
    method.add_argument("--tau", type=int, help="columns for each rank and round (default: chosen)")
    method.add_argument(
        "--beta", type=_beta, help=f"a number, or {', '.join(BETA_RULES)} (default: spectral)"
    )
    method.add_argument("--protocol", choices=PROTOCOLS, help="default: ra-ps")
    method.add_argument(
        "--split",
        choices=SPLITS,
        default="auto",
        help="what is divided among the ranks (default: the cheaper)",
    )
    method.add_argument(
        "--partition", choices=PARTITIONS, help=f"of the columns (default: {DEFAULT_PARTITION})"
    )

    run = parser.add_argument_group("run")
    run.add_argument("--tol", type=float, help="the relative duality gap to reach (default: 1e-6)")
    run.add_argument("--max-rounds", type=int, metavar="N", help="stop after this many rounds")
    run.add_argument("--max-seconds", type=float, metavar="SECONDS", help="stop after this long")
    run.add_argument("--seed", type=int, default=0, help="default: 0")
    run.add_argument("--threads", type=int, help="for each rank (default: its share of the cores)")
    run.add_argument("--device", default="cpu", help="cpu (the default) or cuda")
    run.add_argument(
        "--kernels", choices=KERNELS, default="auto", help="default: numba on the CPU, else torch"
    )

    output = parser.add_argument_group("output")
    output.add_argument("--out", metavar="FILE", help="write the model here")
    output.add_argument("--report", metavar="FILE", help="write the run's figures and history here, as JSON")
    output.add_argument("--quiet", action="store_true", help="show no progress")
    add_checkpoint_flags(parser)
    return parser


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
