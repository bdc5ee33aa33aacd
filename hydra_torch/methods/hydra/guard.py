"""Recovery from a β that is too small, by itself or for a delayed protocol."""

from dataclasses import replace

from ...problem.base import Problem, State

#: This many epochs in a row that step far and gain next to nothing are an oscillation.
_PATIENCE = 4


class Guard:
    """Watches the objective that the method minimises, between epochs."""

    def __init__(self, problem: Problem, proven_safe: bool) -> None:
        self._problem, self._proven_safe = problem, proven_safe
        self._best: State | None = None
        self._last: State | None = None
        self._strikes = 0

    def before(self, state: State) -> None:
        if state is not self._last:  # the first epoch, or a new start
            self._best, self._last, self._strikes = replace(state, x=state.x.clone()), state, 0

    def best_before(self, state: State) -> State | None:
        if state is not self._last or self._best is None or self._best.product is state.product:
            return None
        return replace(self._best, rounds=state.rounds, epochs=state.epochs, beta_raised=state.beta_raised)

    def after(self, state: State, moved: float) -> None:
        """Keep a good epoch. Else go back to the best point, and double β. `moved` is Σ v·h² on this rank."""
        assert self._best is not None
        problem = self._problem
        # The best point is valued afresh, as the problem itself may have changed since.
        values = problem.own_value(state), problem.own_value(self._best)
        value, best, moved = problem.placement.sum_over_both(*values, (0, moved))
        rounding = 1e-12 * abs(best) + problem.rounding_floor
        # A safe β gains about moved / 2. Healthy runs rise a little now and then, by chance.
        futile = not self._proven_safe and moved > rounding and best - value < 0.01 * moved
        self._strikes = self._strikes + 1 if futile else 0
        if not value <= best + abs(best) / 2 + rounding or self._strikes >= _PATIENCE:
            state.x, state.product = self._best.x.clone(), self._best.product
            state.intercept = self._best.intercept if problem.centred else state.intercept
            state.beta_raised, self._strikes = 2 * state.beta_raised, 0
        elif value <= best:
            self._best = replace(state, x=state.x.clone())
