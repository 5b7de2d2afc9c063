"""The check that hands an episode to the layered MPC if the short problem makes no progress."""

import math
from typing import Any

import numpy as np

from ..._core.checks import Array, Indices, Mask
from ..._core.tolerances import LEAST_VALUE, SAME_EPISODE, STEADY_VALUE
from ...sets._plant import Model
from .._continuity import Continuity
from .._memory import Memory
from .._qp import Query

_HEADROOM = 4.0
"""The short problem's measure of the remaining error must stay below a bound, which is at most this
multiple of that measure. So the measure may rise for a few steps before the layered MPC takes
over."""

_CONVERGENT_FACTOR = 100
"""For a short problem that is known to converge, `_HEADROOM` and the settling time are multiplied
by this factor. A long or fast transition is then not mistaken for a lack of progress."""


class ProgressCheck:
    """Checks that V, the short problem's measure of the error, stays below a shrinking bound.

    At every step the bound shrinks at least by the factor `rate`, and it is zero once the layered
    MPC has taken over. The bound starts afresh when the setpoint changes, or when V rises because
    the state is not the predicted state.

    A problem that `converges` by itself gets a far wider bound, so that it can finish transitions
    of any size. Its steady state may lie short of the setpoint, so the layered MPC also takes over
    when the state stops moving.
    """

    def __init__(self, model: Model, settling: int, converges: bool, memory: Memory) -> None:
        self._model = model
        self._converges = converges
        lenience = _CONVERGENT_FACTOR if converges else 1
        self.rate = 1 - 1 / (1 + lenience * settling)
        self._headroom = lenience * _HEADROOM
        self._continuity = Continuity(model, SAME_EPISODE)
        # The next four arrays describe each episode's last step. `_values` holds its measure of the
        # remaining error, and `_bounds` the bound on that measure at the next step.
        self._bounds = memory.column(math.inf)
        self._values = memory.column(math.inf)
        self._queries = memory.column(Query.of(*np.full((2, model.n), np.nan)).p)
        self._applied = memory.column(np.zeros(model.m))

    def check(self, query: Query, episode: int, value: float | None) -> tuple[float, float]:
        """Return the next bound on the remaining error `value`, and the value that was checked.

        A bound of zero hands the episode to the layered MPC. `value` is None if the short problem
        has no solution. The previous value is then checked again, which counts as no progress.
        """
        if value is not None and value <= LEAST_VALUE:
            return 0.0, value
        bound = self._bounds.entries.item(episode)
        previous = self._values.entries.item(episode)
        falls = value is not None and value <= min(bound, previous)
        last = query.like(self._queries.entries[episode])
        goes_on = query.same_reference(last) and (falls or self._follows(query, episode))
        if not goes_on:
            bound = previous = math.inf
        elif (
            value is not None
            and self._value_stays(value, previous)
            and self._state_stays(query, episode)
        ):
            return 0.0, value
        if value is None:
            value = previous
        if value <= bound:
            return self.rate * min(bound, self._headroom * value), value
        return 0.0, value

    def check_each(self, queries: Query, episodes: Indices, values: Array) -> Array:
        """Return the next bound on each of `values`, which measure a batch's remaining errors."""
        bounds = self._bounds[episodes]
        goes_on = self._same_setpoint(queries, episodes)
        setbacks = goes_on & (values > np.minimum(bounds, self._values[episodes]))
        if setbacks.any():
            goes_on[setbacks] = self._follows(queries[setbacks], episodes[setbacks])
        bounds[~goes_on] = math.inf
        within = (values > LEAST_VALUE) & (values <= bounds)
        staying = goes_on & self._value_stays(values, self._values[episodes])
        if staying.any():
            within[staying] &= ~self._state_stays(queries[staying], episodes[staying])
        return np.where(within, self.rate * np.minimum(bounds, self._headroom * values), 0.0)

    def handed_to_layered_mpc(self, queries: Query, episodes: Indices) -> Mask:
        """Return which episodes the layered MPC has taken over and still controls at this step."""
        goes_on = self._same_setpoint(queries, episodes) & self._follows(queries, episodes)
        return np.asarray(goes_on & (self._bounds[episodes] == 0))

    def is_on_a_plan(self, query: Query, episode: int) -> bool:
        """Return whether the short problem is in charge, and its last input led to this state."""
        in_charge = 0 < self._bounds.entries.item(episode) < math.inf
        return in_charge and bool(self._follows(query, episode))

    def record(
        self, query: Query, episode: int | Indices, bound: Any, value: Any, applied: Array
    ) -> None:
        """Store the step of one episode, or of a batch, for the next check."""
        self._bounds.entries[episode] = bound
        self._values.entries[episode] = value
        self._queries.entries[episode] = query.p
        self._applied.entries[episode] = applied

    def restart(self, episodes: int | Indices) -> None:
        """Make the next check begin afresh, because a plan over the preview gave the input."""
        self._bounds[episodes] = self._values[episodes] = math.inf
        self._queries[episodes] = np.nan

    def _same_setpoint(self, queries: Query, episodes: Indices) -> Mask:
        last = queries.like(self._queries[episodes])
        return np.asarray((queries.reference == last.reference).all(axis=1))

    def _value_stays(self, value: Any, previous: Any) -> Any:
        """Return whether each remaining error has hardly changed, which hints at a steady state.

        The result is always False for a problem that does not converge by itself.
        """
        return self._converges and abs(value - previous) <= STEADY_VALUE * value

    def _state_stays(self, query: Query, episode: int | Indices) -> Any:
        """Return for each query whether its state is both the last and the predicted state."""
        last = query.like(self._queries[episode])
        return self._continuity.follows(query.state, last.state) & self._follows(query, episode)

    def _follows(self, query: Query, episode: int | Indices) -> Any:
        """Return for each query whether its state is the one that the last step predicted."""
        last = query.like(self._queries[episode])
        predicted = self._model.physical.step(last.state, self._applied[episode])
        return self._continuity.follows(query.state, predicted)
