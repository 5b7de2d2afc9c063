"""A heater with one lag, as a model and as a true plant that shares no code with the package."""

import numpy as np

from setpoint_gym.sets import Plant

ROOM = 23.0
HEATER = {
    "continuous": True,
    "dt": 1,
    "transfer": [[{"num": [0.4], "den": [160, 1]}]],
    "operating_point": {"u": [0], "y": [ROOM]},
    "u_min": 0,
    "u_max": 100,
    "u_names": ["power"],
    "y_names": ["temperature"],
}
"""Full power holds 63 degrees."""


def heater(lag=160, **keys):
    return Plant.from_problem(**HEATER | {"transfer": [[{"num": [0.4], "den": [lag, 1]}]]} | keys)


class Heater:
    def __init__(self, gain=0.4, lag=160, temperature=ROOM):
        self._gain, self._kept, self.temperature = gain, np.exp(-1 / lag), temperature

    def step(self, power):
        rest = ROOM + self._gain * power
        self.temperature = rest + self._kept * (self.temperature - rest)

    def run(self, controller, setpoint, steps, sensor=lambda temperature: temperature):
        """The temperatures and the powers of a closed loop."""
        rows = []
        for _ in range(steps):
            (power,) = controller.control([sensor(self.temperature)], [setpoint])
            self.step(power)
            rows.append((self.temperature, power))
        return np.array(rows).T
