"""A run's settings, checked when built."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from ..errors import InputError, require_choice, require_number
from ..kernels.scans import checksum
from ..methods.base import Method
from ..methods.block.method import BlockHydra
from ..placement.partition import PARTITIONS
from ..problem.losses import traits_of
from ..problem.penalties import AnyPenalty, StandardPenalty
from ..util.choices import SPLITS
from ..version import __version__


@dataclass(frozen=True)
class Settings:
    """What all ranks must agree on, besides the data and the penalty."""

    loss: Any = "square"
    intercept: bool = False
    standardize: bool = False
    method: Method = field(default_factory=BlockHydra)
    split: str = "auto"
    #: None unless the caller named one, which means the column split.
    partition: str | None = None
    seed: int = 0
    tol: float = 1e-6
    max_rounds: int | None = None
    max_seconds: float | None = None
    #: The estimators' `max_iter`.
    max_steps: int | None = None
    #: Stay in the primal wherever there is a choice.
    primal: bool = False
    #: Allow more than two classes, to be fitted one against the rest.
    many_classes: bool = False

    def __post_init__(self) -> None:
        for name in ("intercept", "standardize"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}")
        if not isinstance(self.method, Method):
            raise InputError(f"method must be BlockHydra() or Hydra(...), not {self.method!r}")
        if not isinstance(self.method, BlockHydra) and self.loss.curvature in (None, math.inf):
            raise InputError(
                f"Hydra takes its step sizes from a bound on the loss's curvature, and the "
                f"{traits_of(self.loss).name} loss has none: use the default method, BlockHydra"
            )
        require_choice("split", self.split, SPLITS)
        if self.partition is not None:
            require_choice("partition", self.partition, PARTITIONS)
        require_number("seed", self.seed, 0, whole=True)
        require_number("tol", self.tol, 0)
        if self.max_rounds is not None:
            require_number("max_rounds", self.max_rounds, 0, whole=True)
        if self.max_seconds is not None:
            require_number("max_seconds", self.max_seconds, 0)

    def facts(self) -> dict[str, str]:
        facts = {setting.name: str(getattr(self, setting.name)) for setting in fields(self)}
        traits = traits_of(self.loss)
        facts |= {"loss": traits.name, "the loss's parameter": str(traits.parameter)}
        return {"the version of hydra_torch": __version__, **facts}


def penalty_facts(penalty: AnyPenalty, whole: bool) -> dict[str, str]:
    """`whole` says that per-column values cover all columns. Else each rank has its own."""
    if not isinstance(penalty, StandardPenalty):
        return {"the kind of penalty": type(penalty).__name__}
    facts = {"the kind of penalty": "built in" if penalty.groups is None else "built in, with groups"}
    for name, values in penalty.fields().items():
        if not values.ndim:
            facts[f"the penalty's {name}"] = repr(float(values))
        else:
            facts[f"the penalty's {name}"] = checksum(values) if whole else "one value for each column"
    return facts
