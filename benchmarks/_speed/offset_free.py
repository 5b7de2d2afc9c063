"""Times `OffsetFreeMPC` beside an offset-free MPC that calls the QP solver DAQP directly."""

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
"""The true plant's gain is the model's gain times this factor, so there is an offset to remove."""

_SETPOINT_SHARES = 0.7, 0.2, 0.5
"""The setpoints of the timed closed loop, in order.

Each is the steady output when all inputs are at this share of their ranges.
"""

_ARRIVED = 0.01
"""A controller must end this close to each setpoint, as a share of each output's range."""

_RIVAL = "DAQP by hand"


class Loop(NamedTuple):
    """A control problem on which `OffsetFreeMPC` and `OffsetFreeByHand` are timed."""

    keys: dict[str, Any]
    """The arguments of `Plant.from_problem`, without the rate limit."""
    rate: float
    """The rate limit of every input."""
    steps: int
    """The number of steps for which each setpoint is held."""

    def plant(self) -> Plant:
        return Plant.from_problem(**self.keys, du_min=-self.rate, du_max=self.rate)

    def process(self) -> Process:
        """Return the model for `OffsetFreeByHand`.

        The model lacks the past inputs that a rate limit adds to a `Plant`.
        """
        plant = Plant.from_problem(**self.keys)
        assert plant.C is not None
        operating_point = self.keys["operating_point"]
        operating_input = np.array(operating_point["u"], float)
        operating_output = np.array(operating_point["y"], float)
        lowest, highest = plant.input_set.bounds
        rate = np.full(plant.n_inputs, self.rate)
        return Process(
            plant.A, plant.B, plant.C, operating_input, operating_output, lowest, highest, rate
        )


def _first_order(gain: float, time_constant: float, delay: float = 0.0) -> dict[str, Any]:
    """Return a first-order transfer function with dead time, in the form of a plant file."""
    return {"num": [gain], "den": [time_constant, 1.0], "delay": delay}


_HEATER = {
    "transfer": [[_first_order(0.4, 160)]],
    "operating_point": {"u": [0], "y": [23]},
    "u_min": 0,
    "u_max": 100,
}
_COLUMN = {  # the model is Wood and Berry's (1973)
    "transfer": [
        [_first_order(12.8, 16.7, 1), _first_order(-18.9, 21, 3)],
        [_first_order(6.6, 10.9, 7), _first_order(-19.4, 14.4, 3)],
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
    """Compare the build times and the step times of `OffsetFreeMPC` and `OffsetFreeByHand`.

    The controllers take turns. Each repeat builds a new `Plant`, so that all caches are empty.
    """
    process = loop.process()
    builds = []
    ours, theirs = [], []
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
    """The record of a closed loop, with one entry for each step."""

    seconds: Array
    inputs: Array
    errors: Array
    """The measurement minus the setpoint, as a share of each output's range."""


def closed_loop(controller: Any, process: Process, steps: int) -> Run:
    """Run a controller from the operating point through the setpoints, and return the record.

    The true plant has a higher gain than the model. An error is raised if a setpoint is not
    reached.
    """
    span = process.highest - process.lowest
    gain = _TRUE_GAIN * process.gain
    ranges = np.abs(gain) @ span
    state = np.zeros(len(process.A))
    seconds, inputs, errors = [], [], []
    for share in _SETPOINT_SHARES:
        steady_input = process.lowest + share * span
        setpoint = process.operating_output + gain @ (steady_input - process.operating_input)
        for _ in range(steps):
            measurement = process.operating_output + _TRUE_GAIN * process.C @ state
            start = time.perf_counter()
            applied = controller.control(measurement, setpoint)
            seconds.append(time.perf_counter() - start)
            state = process.A @ state + process.B @ (applied - process.operating_input)
            inputs.append(applied)
            errors.append((measurement - setpoint) / ranges)
        if not np.abs(errors[-1]).max() <= _ARRIVED:
            raise NumericalError(f"{type(controller).__name__} did not reach its setpoint")
    return Run(np.array(seconds), np.array(inputs), np.array(errors))
