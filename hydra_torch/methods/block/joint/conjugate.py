"""Conjugate gradients on a model whose penalty has no kink."""

import math

import torch
from torch import Tensor

from ....problem.terms import Elastic
from .model import Aim, JointModel, dot


def conjugate_gradients(model: JointModel, aim: Aim) -> tuple[Tensor, int]:
    """The minimiser, roughly, and the rounds taken."""
    problem = model.problem
    assert isinstance(problem.term, Elastic)
    l2 = problem.term.l2
    # All lines share one scale, so that softmax's steps keep each column's sum at 0.
    diagonal = model.diagonal.mean(0) + l2
    inverse = torch.where(diagonal > 0, 1 / diagonal, 0.0)
    x, g = model.origin.clone(), torch.addcmul(model.gradient, model.origin, l2)
    direction, first, last = torch.zeros_like(x), 0.0, math.inf
    for rounds in range(aim.rounds + 1):
        scaled = (g - g.mean(0) if problem.softmax else g) * inverse
        violation, expired = problem.placement.sum_over_both((0, dot(g, scaled)), (aim.expired(), 0))
        first = first or violation
        if violation <= aim.reduction * first or rounds == aim.rounds or (expired and rounds):
            break
        product = model.times(direction.mul_(violation / last).sub_(scaled)).addcmul_(direction, l2)
        bend, last = problem.placement.sum_over_columns(dot(direction, product))[0], violation
        if not bend > 0:
            break
        x.add_(direction, alpha=violation / bend)
        g.add_(product, alpha=violation / bend)
    return x, rounds
