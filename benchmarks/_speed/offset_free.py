"""`OffsetFreeMPC` beside an offset-free MPC on a bare solver, each in its own closed loop."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._core.checks import Array
from ..._core.errors import NumericalError
from ...controllers import OffsetFreeMPC
from ...sets import Plant
from .offset_free_by_hand import OffsetFreeByHand, Process
from .row import Row, mean_and_tail

_TRUE_GAIN = 1.3
"""Times the model's."""

_SHARES = 0.7, 0.2, 0.5
"""The setpoints, by the share of their ranges at which the inputs hold them."""

_ARRIVED = 0.01
"""Of an output's range. A controller must end this close to each setpoint."""

_RIVAL = "DAQP by hand"


class Loop(NamedTuple):
    keys: dict[str, Any]
    """Of `Plant.from_problem`, without the rate limit."""
    rate: float
    steps: int
    """For each setpoint."""

    def plant(self) -> Plant:
        return Plant.from_problem(**self.keys, du_min=-self.rate, du_max=self.rate)

    def process(self) -> Process:
        """The rival gets a model without the states that rate limits add to ours."""
        plant, idle = Plant.from_problem(**self.keys), self.keys["operating_point"]
        assert plant.C is not None
        idle_input, idle_output = (np.array(idle[key], float) for key in "uy")
        lowest, highest = plant.input_set.bounds
        rate = np.full(plant.n_inputs, self.rate)
        return Process(plant.A, plant.B, plant.C, idle_input, idle_output, lowest, highest, rate)


def _lag(gain: float, lag: float, delay: float = 0.0) -> dict[str, Any]:
    return {"num": [gain], "den": [lag, 1.0], "delay": delay}


_HEATER = {
    "transfer": [[_lag(0.4, 160)]],
    "operating_point": {"u": [0], "y": [23]},
    "u_min": 0,
    "u_max": 100,
}
_COLUMN = {  # the model is Wood and Berry's (1973)
    "transfer": [
        [_lag(12.8, 16.7, 1), _lag(-18.9, 21, 3)],
        [_lag(6.6, 10.9, 7), _lag(-19.4, 14.4, 3)],
    ],
    "operating_point": {"u": [0, 0], "y": [0, 0]},
    "u_min": -0.5,
    "u_max": 0.5,
}
_SAMPLED = {"continuous": True, "dt": 1}
LOOPS = {
    "A heater": Loop(_HEATER | _SAMPLED, rate=50, steps=600),
    "A column with dead time": Loop(_COLUMN | _SAMPLED, rate=0.05, steps=300),
}


def offset_free_rows(loop: Loop, repeats: int) -> Iterator[Row]:
    """They take turns. Each round has a new `Plant`, so nothing is left in any cache."""
    process, builds, ours, theirs = loop.process(), [], [], []
    for _ in range(repeats):
        start = time.perf_counter()
        plant = loop.plant()
        described = time.perf_counter()
        controller = OffsetFreeMPC(plant, observe="output")
        built = time.perf_counter()
        rival = OffsetFreeByHand(process)
        builds.append((built - described, built - start, time.perf_counter() - built))
        ours.append(closed_loop(controller, process, loop.steps).seconds)
        theirs.append(closed_loop(rival, process, loop.steps).seconds)
    alone, with_plant, by_hand = np.median(builds, axis=0).tolist()
    yield Row("offset-free build", _RIVAL, alone, by_hand)
    yield Row("the same, with the Plant", _RIVAL, with_plant, by_hand)
    yield from mean_and_tail("offset-free control", _RIVAL, np.array(ours), np.array(theirs))


class Run(NamedTuple):
    """By step."""

    seconds: Array
    inputs: Array
    errors: Array
    """In the outputs' ranges."""


def closed_loop(controller: Any, process: Process, steps: int) -> Run:
    """From rest through the setpoints, on a plant that is stronger than its model."""
    span, gain = process.highest - process.lowest, _TRUE_GAIN * process.gain
    state, ranges = np.zeros(len(process.A)), np.abs(gain) @ span
    seconds, inputs, errors = [], [], []
    for share in _SHARES:
        setpoint = process.idle_output + gain @ (process.lowest + share * span - process.idle_input)
        for _ in range(steps):
            measurement = process.idle_output + _TRUE_GAIN * process.C @ state
            start = time.perf_counter()
            applied = controller.control(measurement, setpoint)
            seconds.append(time.perf_counter() - start)
            state = process.A @ state + process.B @ (applied - process.idle_input)
            inputs.append(applied)
            errors.append((measurement - setpoint) / ranges)
        if not np.abs(errors[-1]).max() <= _ARRIVED:
            raise NumericalError(f"{type(controller).__name__} did not reach its setpoint")
    return Run(np.array(seconds), np.array(inputs), np.array(errors))
