"""The train command's flags. torchrun rejects any that is a prefix of several of its own, such as --l."""

import argparse

from ...util.choices import (
    BETA_RULES,
    CHECKPOINT_INTERVAL,
    DEFAULT_PARTITION,
    FAMILIES,
    GENERATED_SIZES,
    KERNELS,
    LOSSES,
    METRICS,
    PARTITIONS,
    PROTOCOLS,
    SPLITS,
)
from .base import add_read_flags, new_parser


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
    _add_size_flags(parser)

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
    _add_checkpoint_flags(parser)
    return parser


def _add_size_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "generated problem", "the sizes of the Lasso that is solved without data"
    )
    for name, (default, meaning) in GENERATED_SIZES.items():
        meaning += f" (default: {default or '1%% of the columns'})"
        group.add_argument("--" + name.replace("_", "-"), type=int, metavar="N", help=meaning)


def _add_checkpoint_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("checkpoints").add_argument
    add("--checkpoint", metavar="FOLDER", help="save the run here now and then, and resume from here")
    add(
        "--checkpoint-seconds",
        type=float,
        metavar="SECONDS",
        help=f"between checkpoints (default: {CHECKPOINT_INTERVAL:g}, or longer if they are slow to write)",
    )
