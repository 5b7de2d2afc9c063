"""Episodes that begin near the edge of the recoverable set, and have extreme setpoints."""

import numpy as np

from ..._core.checks import Array
from ...sets._edge import EdgeSampler, ExtremePointSampler, recoverable_extent, setpoint_extent
from ...sets._plant import Model
from ...sets._polytope import Polytope
from ...sets._uncertain import Uncertainty
from .random import Keys, Stream, lanes, random_bits, uniform
from .scenarios import Draw, Scenarios

_FIRST_STEP = np.zeros(1, np.uint64)


class EdgeEpisodes:
    """Gives a share of the episodes an edge start, and setpoints at the corners of their range.

    This class draws random numbers that nothing else uses. So the episodes outside that share stay
    the same, and so do the switching times and disturbances of all episodes.
    """

    def __init__(
        self,
        share: float,
        scenarios: Scenarios,
        model: Model,
        disturbance: Polytope | None,
        levels: Uncertainty | None,
    ) -> None:
        self._share = share
        self._scenarios = scenarios
        self._starts = EdgeSampler(recoverable_extent(model, disturbance, levels))
        self._setpoints = ExtremePointSampler(setpoint_extent(model, disturbance))
        # The key of the next episode needs only the first random number of `NEXT_EPISODE`, so the
        # later numbers are free for this class.
        spare = lanes(Stream.NEXT_EPISODE, 3 + self._starts.numbers_needed)[1:]
        self._choice_lane, self._setpoint_lane, self._start_lanes = np.split(spare, [1, 2])

    def apply(self, draw: Draw, keys: Keys, steps: Keys, starting: int) -> Draw:
        """Return `draw` with edge starts and extreme setpoints for a random share of its episodes.

        `keys` and `steps` are the arguments from which `Scenarios.draw` made `draw`. Only the first
        `starting` episodes are beginning, so only they can get starts.
        """
        choices = self._numbers(keys, _FIRST_STEP, self._choice_lane)[0]
        chosen = np.flatnonzero(choices < self._share)
        if not len(chosen):
            return draw
        setpoints = draw.setpoints.copy()
        steady_inputs = draw.steady_inputs.copy()
        corners = self._setpoints(self._numbers(keys[chosen], steps[chosen], self._setpoint_lane))
        setpoints[:, chosen], steady_inputs[:, chosen] = self._scenarios.targets(corners)
        starts = draw.starts
        new = chosen[chosen < starting]
        if len(new):
            starts = starts.copy()
            starts[:, new] = self._starts(self._numbers(keys[new], _FIRST_STEP, self._start_lanes))
        return draw._replace(setpoints=setpoints, steady_inputs=steady_inputs, starts=starts)

    @staticmethod
    def _numbers(keys: Keys, steps: Keys, positions: Keys) -> Array:
        return uniform(random_bits(keys, steps, positions))
