"""Minimising a small model by simultaneous steps, for a penalty that the compiled loops do not know."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from ....kernels.contract import Quadratic, step_weights
from ....problem.group_term import GroupNorms
from ....problem.terms import Elastic


def on_host(model: Quadratic) -> Quadratic:
    """All but the rows' weights. A user's penalty may hold tensors of its own, and so stays where it is."""
    if model.origin.is_cpu or not isinstance(model.term, Elastic | GroupNorms):
        return model

    def moved(whole: Any, *kept: str) -> dict[str, Any]:
        values = {field.name: getattr(whole, field.name) for field in fields(whole) if field.name not in kept}
        return {name: value.cpu() for name, value in values.items() if isinstance(value, Tensor)}

    return replace(model, term=replace(model.term, **moved(model.term)), **moved(model, "weights"))


def descend(
    times: Callable[[Tensor], Tensor],
    diagonal: Tensor,
    model: Quadratic,
    done: Callable[[int, float, float], bool],
) -> tuple[Tensor, float, int]:
    """Proximal gradient steps with momentum. Returns the best point, the model's value there, and the steps.

    `times` is the Hessian's product. `done` gets the count, and the first and last weighted squared step.
    """
    term, origin, v = model.term, model.origin, step_weights(diagonal, model.term)
    x = start = origin
    pull = start_pull = torch.zeros_like(x)
    best, sigma, streak, setbacks, steps, first = 0.0, 1.0, 0, 0, 0, 0.0
    while True:
        new = term.step(start, model.linear + start_pull, sigma * v)
        h, whole = new - start, new - origin
        new_pull = times(whole)
        value = (model.linear + new_pull / 2) @ whole + term.change(new, origin)
        value, moved, bent = torch.stack([value, (h * h) @ v, h @ (new_pull - start_pull)]).tolist()
        if bent > sigma * moved and sigma <= 2 * len(x):  # no eigenvalue is above the trace
            sigma = min(1.2 * bent / moved, 4.0 * len(x))
            continue
        steps, first = steps + 1, first if steps else sigma * sigma * moved
        streak, setbacks = (streak + 1, 0) if value < best else (0, setbacks + 1)
        if value < best or start is x:
            reach = 1 + max(0, streak - 1) / (streak + 2)
            start, start_pull = (
                (x.lerp(new, reach), pull.lerp(new_pull, reach)) if reach > 1 else (new, new_pull)
            )
            x, pull, best = new, new_pull, value
        else:
            start, start_pull = x, pull
        if setbacks >= 5 or done(steps, first, sigma * sigma * moved):
            return x, best, steps
