"""A penalty on the lines of x. Its terms see them laid end to end."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...util.arrays import pick
from ..group_term import GroupNorms
from ..terms import Elastic, Term, nonzero


@dataclass(frozen=True)
class ColumnNorms(GroupNorms):
    """Each column's coefficients are a group."""

    outputs: int = 1

    def _norms(self, x: Tensor) -> Tensor:
        return x.view(self.outputs, len(x) // self.outputs).square().sum(0).sqrt_().repeat(self.outputs)


@dataclass(frozen=True)
class JointTerm:
    """`each` acts on every line. `across` weighs each column's norm over the lines."""

    each: Term
    across: Tensor | None
    outputs: int

    def on(self, columns: Tensor) -> Term:
        each, count = self.each, self.outputs
        if self.across is None and isinstance(each, Elastic) and each.take(columns[:0]) is each:
            return each
        index = columns.repeat(count)
        term = each.take(index)
        if self.across is not None:
            assert isinstance(term, Elastic)
            groups = torch.arange(len(columns), device=columns.device).repeat(count)
            return ColumnNorms(groups, pick(self.across, index), term.l1, term.l2, count)
        if isinstance(term, GroupNorms):
            line = torch.arange(len(index), device=columns.device) // max(1, len(columns))
            return replace(term, groups=term.groups + len(columns) * line)
        return term

    def levelled(self, columns: Tensor, x: Tensor) -> Tensor:
        """Softmax does not see a number that is added to all lines of a column. Add the cheapest.

        Steps would find it slowly, as only the penalty is curved that way.
        """
        term = self.each.take(columns)
        if not isinstance(term, Elastic) or (self.across is not None and term.sparsifies):
            return x
        if term.smooth:
            return x - x.mean(0)
        # With half of its lines at 0 and no L2 weight, a column has its best shift already.
        some = nonzero((2 * x.count_nonzero(0) > len(x)) | (term.l2 > 0) | (term.l1 == 0))
        term, own = term.take(some), x[:, some]
        # The minimiser is a median of the kinks and of the zeros of the slopes between them.
        steps = torch.linspace(-1, 1, len(x) + 1, dtype=x.dtype, device=x.device)[:, None].round(decimals=12)
        zeros = own.mean(0) * ((term.l2 > 0) | (term.l1 == 0)) + steps * (term.l1 / term.l2).nan_to_num(0.0)
        shift = torch.cat([own, zeros]).sort(0).values[len(x)]
        shift = shift.clamp(own.amax(0) - term.upper, own.amin(0) - term.lower)
        return x.index_copy(1, some, term.project(own - shift))
