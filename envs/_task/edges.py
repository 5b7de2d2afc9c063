"""Episodes that begin near the edge of the recoverable set, and have extreme setpoints."""

import numpy as np

from ..._core.checks import Array
from ...sets._edge import AtCorners, NearTheEdge, recoverable_extent, setpoint_extent
from ...sets._plant import Model
from ...sets._polytope import Polytope
from ...sets._uncertain import Uncertainty
from .random import Keys, Stream, lanes, random_bits, uniform
from .scenarios import Draw, Scenarios

_FIRST_STEP = np.zeros(1, np.uint64)


class EdgeEpisodes:
    """Turns a share of the episodes into such ones.

    It draws from numbers that nothing else uses, so the other episodes stay as they are, and so do
    all switching times and disturbances.
    """

    def __init__(
        self,
        share: float,
        scenarios: Scenarios,
        model: Model,
        disturbance: Polytope | None,
        levels: Uncertainty | None,
    ) -> None:
        self._share, self._scenarios = share, scenarios
        self._starts = NearTheEdge(recoverable_extent(model, disturbance, levels))
        self._setpoints = AtCorners(setpoint_extent(model, disturbance))
        spare = lanes(Stream.NEXT_EPISODE, 3 + self._starts.needs)[1:]
        self._choice_lane, self._setpoint_lane, self._start_lanes = np.split(spare, [1, 2])

    def pushed(self, draw: Draw, keys: Keys, steps: Keys, starting: int) -> Draw:
        """The draw for these episodes, of which the first `starting` are to get starts."""
        chosen = np.flatnonzero(
            self._numbers(keys, _FIRST_STEP, self._choice_lane)[0] < self._share
        )
        if not len(chosen):
            return draw
        setpoints, held, starts = draw.setpoints.copy(), draw.steady_inputs.copy(), draw.starts
        corners = self._setpoints(self._numbers(keys[chosen], steps[chosen], self._setpoint_lane))
        setpoints[:, chosen], held[:, chosen] = self._scenarios.targets(corners)
        if len(new := chosen[chosen < starting]):
            starts = starts.copy()
            starts[:, new] = self._starts(self._numbers(keys[new], _FIRST_STEP, self._start_lanes))
        return draw._replace(setpoints=setpoints, steady_inputs=held, starts=starts)

    @staticmethod
    def _numbers(keys: Keys, steps: Keys, positions: Keys) -> Array:
        return uniform(random_bits(keys, steps, positions))
