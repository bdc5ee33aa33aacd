"""Hydra's rounds with several outputs. A column's K coefficients are one block, with one step weight.

A row's Hessian is at most γ times the identity, so the bound M, and with it β, is that of one output.
"""

import numpy as np
import torch
from torch import Tensor

from ...placement.columns import by_columns
from ...problem.joint import Joint, JointState
from ...protocols import Protocol
from ...util.arrays import Array


class JointResidual:
    """A rank's view of all outputs' predictions during an epoch. With `mean`, the columns are centred."""

    def __init__(self, problem: Joint, protocol: Protocol, mean: Tensor | None, state: JointState) -> None:
        self.problem, self.protocol, self.mean = problem, protocol, mean
        self.placement, self.z = by_columns(problem.placement), problem.scores(state).clone()
        #: This rank's share of the intercepts' change.
        self.own_offset = torch.zeros_like(state.intercept)

    def intercept_change(self) -> Tensor:
        """Collective."""
        return self.placement.add_up(self.own_offset.clone())

    def step(self, x: Tensor, sample: Array, v: Tensor) -> Tensor:
        """Algorithm 1: one round on one rank. Returns Σ v·h²."""
        problem, sample = self.problem, np.sort(sample)
        block, columns = problem.lines.take(sample), problem.backend.tensor(sample)
        u = problem.loss.derivative(self.z, problem.rows.y)
        g = block.gradients(u * problem.weights)
        if self.mean is not None and not problem.quadratic:  # under the square loss the sums stay at 0
            sums = self.placement.add_up(u @ problem.counted)
            move = sums / (problem.curvature * problem.total_weight)
            g -= torch.outer(sums, self.mean[columns])
            self.z -= move[:, None]
            self.own_offset -= move / self.placement.ranks
        old, v = x.index_select(1, columns), v[columns].repeat(len(x))
        x[:, columns] = new = problem.joint_term.on(columns).step(old.view(-1), g.view(-1), v).view_as(old)
        h = new - old
        self._apply(block.products(h), h.new_zeros(len(h)) if self.mean is None else -h @ self.mean[columns])
        return h.view(-1).square() @ v

    def _apply(self, change: Tensor, shift: Tensor) -> None:
        """This rank's steps at once, and whatever the protocol delivers of the others'."""
        self.own_offset += shift
        if self.placement.ranks > 1:
            shared = self.placement.shared
            others = self.protocol.exchange(torch.cat([shift[:, None], change[:, shared]], 1).view(-1))
            if others is not None:
                others = others.view(len(shift), -1)
                shift, change[:, shared] = shift + others[:, 0], change[:, shared] + others[:, 1:]
        self.z += change.add_(shift[:, None])
