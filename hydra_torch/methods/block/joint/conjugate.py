"""Conjugate gradients on a model whose penalty has no kink."""

import math

import torch
from torch import Tensor

from ....problem.terms import Elastic
from .model import Aim, JointModel


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return a.reshape(-1) @ b.reshape(-1)


def _l2(model: JointModel) -> Tensor:
    assert isinstance(model.problem.term, Elastic)
    return model.problem.term.l2


def by_columns(model: JointModel, aim: Aim) -> tuple[Tensor, int]:
    """The minimiser, roughly, and the rounds taken."""
    problem, l2 = model.problem, _l2(model)
    # All lines share one scale, so that softmax's steps keep each column's sum at 0.
    diagonal = model.diagonal.mean(0) + l2
    inverse = torch.where(diagonal > 0, 1 / diagonal, 0.0)
    x, g = model.origin.clone(), torch.addcmul(model.gradient, model.origin, l2)
    direction, first, last = torch.zeros_like(x), 0.0, math.inf
    for rounds in range(aim.rounds + 1):
        scaled = (g - g.mean(0) if problem.softmax else g) * inverse
        violation, expired = problem.placement.sum_over_both((0, _dot(g, scaled)), (aim.expired(), 0))
        first = first or violation
        if violation <= aim.reduction * first or rounds == aim.rounds or (expired and rounds):
            break
        product = model.times(direction.mul_(violation / last).sub_(scaled)).addcmul_(direction, l2)
        bend, last = problem.placement.sum_over_columns(_dot(direction, product))[0], violation
        if not bend > 0:
            break
        x.add_(direction, alpha=violation / bend)
        g.add_(product, alpha=violation / bend)
    return x, rounds


def by_rows(model: JointModel, aim: Aim) -> tuple[Tensor, int]:
    """The same for wide data with an L2 weight on every column, with no vector of length K·d in a round.

    Every gradient and direction is t·g + Aᵀa, with g the first gradient. It is kept as the number t, the
    lines a, and its image A (t·g + Aᵀa) / l2, which gives the inner products.
    """
    placement, lines, inverse = model.problem.placement, model.lines, 1 / _l2(model)
    step = torch.addcmul(model.origin, model.gradient, inverse)
    image = placement.complete_lines(lines.products(step))
    first = placement.sum_over_columns(_dot(step, model.gradient) + _dot(step, model.origin / inverse))[0]
    # The three vectors: the move so far, the direction, and the gradient.
    moved, direction, g = (torch.zeros_like(image) for _ in range(3))
    direction_image, g_image = torch.zeros_like(image), image.clone()
    moved_t, direction_t, g_t = 0.0, 0.0, 1.0
    violation, last, length, rounds = first, math.inf, 0.0, 0
    while violation > aim.reduction * first and rounds < aim.rounds:
        keep, rounds = violation / last, rounds + 1
        direction_t, length = keep * direction_t - g_t, violation + keep * keep * length
        direction.mul_(keep).sub_(g)
        bent = model.bent(direction_image.mul_(keep).sub_(g_image))
        bend = length + placement.sum_over_rows(_dot(placement.counted(bent), direction_image))[0]
        if not bend > 0:
            break
        share, last = violation / bend, violation
        moved_t, g_t = moved_t + share * direction_t, g_t + share * direction_t
        moved.add_(direction, alpha=share)
        g.add_(direction + bent, alpha=share)
        g_image.add_(
            placement.complete_lines(lines.round_trip(inverse, bent)).add_(direction_image), alpha=share
        )
        own = _dot(placement.counted(g), torch.add(g_image, image, alpha=g_t))
        rest, expired = placement.sum_over_rows(own, aim.expired())
        violation = 0.0 if expired else g_t * g_t * first + rest
    return step.mul_(moved_t).addcmul_(lines.gradients(moved), inverse).add_(model.origin), rounds
