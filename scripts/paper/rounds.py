"""Timing Hydra's rounds alone, without the checks between epochs."""

import numpy as np

from hydra_torch.comm import Solo
from hydra_torch.protocols import PROTOCOLS

from .ranks import seconds_each


def round_seconds(solver, count, silent=False):
    """From the solver's present point, which stays. `silent` leaves out the communication."""
    stepper, state, comm = solver.stepper, solver.state, solver.problem.placement.comm
    x, residual = state.x.clone(), stepper.residual(state)
    if silent:
        residual.protocol = PROTOCOLS["ra-ps"](Solo())
    samples = iter(stepper.sampler.draw(np.random.default_rng(comm.rank), stepper.s, stepper.tau, count + 1))
    seconds = seconds_each(
        comm, lambda: stepper.rounds(x, residual, next(samples)[None], stepper.step_weights), count
    )
    residual.protocol.drain()
    return seconds
