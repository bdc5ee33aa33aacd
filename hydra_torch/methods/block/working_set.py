"""Choosing the coordinates for one step of BlockHydra."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...problem.base import Certificate, Problem, State
from ...problem.group_term import group_sums
from ...problem.terms import nonzero
from ...util.arrays import to_numpy
from .sizes import Ruler, Size

#: The first working set of all ranks together.
_FIRST_SIZE = 400
#: The passes that a working set needs, once it has about the right columns.
USUAL_PASSES = 8.0


@dataclass(frozen=True)
class WorkingSet:
    columns: Tensor
    gradient: Tensor
    size: Size
    #: The weighted squared steps that the violators left out would take.
    left_out: float
    #: For whatever the inner solver does at random.
    seed: int
    #: The passes that it is expected to need, and the steps for which its columns are expected to stay.
    passes: float = USUAL_PASSES
    horizon: float = 1.0
    #: After so many passes a solver may give up, and leave the rest to another.
    most_passes: float = math.inf


def choose(
    problem: Problem, state: State, certificate: Certificate, ruler: Ruler, seed: int, whole: bool
) -> WorkingSet:
    """The support, and twice as many of the worst violators; or, if `whole`, all of them."""
    active, g, left_out = certificate.active, certificate.gradient, 0.0
    x, term = (state.x, problem.term) if active is None else (state.x[active], problem.term.take(active))
    chosen = term.moving(x)
    support = int(chosen.sum())
    if support < len(x):
        v = problem.diagonal if active is None else problem.diagonal[active]
        if term.groups is not None:
            v = group_sums(v, term.groups)
        gain = (term.step(x, g, v) - x).square_() * v.clamp_min(1e-100)
        if term.groups is not None:
            gain = group_sums(gain, term.groups)
        gain.masked_fill_(chosen, 0.0)
        # Where there is no sparsity to exploit, as in the dual, every violator is worth a step.
        holders = 1 if problem.placement.replicates_columns else problem.placement.ranks
        # An L1 solution has no more nonzeros than there are rows.
        more = min(2 * support, int(max(ruler.setting.size.height / holders - support, support / 3)))
        room = len(x) if whole or active is None else max(more, _FIRST_SIZE // holders, 10)
        least = gain.topk(room, sorted=False).values.min() if room < len(x) else 0.0
        chosen = chosen | ((gain > 0) & (gain >= least))
        left_out = float(gain.masked_fill_(chosen, 0.0).sum())
    index = nonzero(chosen)
    columns, g = index if active is None else active[index], g[index]
    if problem.placement.replicates_columns and not term.reproducible:
        told = problem.placement.from_leader(to_numpy(torch.cat([columns.double(), g])))
        places, g = problem.backend.tensor(told.reshape(2, -1))
        columns = places.long()
    return WorkingSet(columns, g, *ruler.measure(columns, left_out), seed)
