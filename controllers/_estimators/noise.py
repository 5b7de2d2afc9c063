"""What a Kalman filter assumes of sensors and disturbances, and the rule for its defaults."""

from typing import NamedTuple

import numpy as np

from ..._core.checks import Array
from ..._core.tolerances import SLIGHT_WEIGHT
from ...sets._plant import Model
from ...sets._uncertain import measured_rows
from .._response import step_response

_SENSOR_SHARE = 0.02
"""Of what the inputs do within the reaction time, which makes it about 0.2% of a half-range."""

_LOAD_SHARE = 0.1
"""Of an input's half-range. A lasting error of the model is taken to do as much."""

_HIDDEN_STEPS = 5
"""Where readings are exact, a hidden state is found within about so many steps."""

_INTEGRAL_TIMES, _INTEGRAL_STEPS = 1.5, 4.0
"""A surprise that lasts for so many reaction times, and so many steps more, counts as a load. A
briefer one counts as noise on the input, which gives the loop its margins of gain and phase."""


class Noise(NamedTuple):
    """Standard deviations, in physical units."""

    sensor_noise: Array
    """Of each measurement."""
    input_noise: Array
    """Of what is added to each input, anew at every step."""
    process_noise: Array
    """Of what is added to each state in a step, anew at every step."""
    load: Array
    """The usual size of a lasting offset of each input."""
    model_error: Array
    """The usual size of a lasting error in each state's step, where no load can explain it."""
    drift: float
    """The share of those two sizes by which the lasting disturbances change in a step."""


def usual_noise(model: Model, observe: str, slower: float = 1.0) -> Noise:
    """The noise for which a filter finds a new load within the plant's filtering time."""
    response = step_response(model)
    _, reaction, filtering = response.times(slower)
    drift = _SENSOR_SHARE / _LOAD_SHARE / filtering
    load = _LOAD_SHARE * response.inputs
    moved = response.sizes(np.eye(model.lags, model.n), reaction)
    return Noise(
        sensor_noise=_SENSOR_SHARE * response.sizes(measured_rows(model, observe), reaction),
        input_noise=drift * load * (_INTEGRAL_TIMES * reaction + _INTEGRAL_STEPS),
        process_noise=np.zeros(model.lags),
        load=load,
        model_error=_LOAD_SHARE * moved / reaction,
        drift=drift,
    )


def exact_readings(model: Model) -> Noise:
    """The noise of a filter that trusts the measured states, and only finds the hidden ones."""
    response = step_response(model)
    units = response.sizes(np.eye(model.lags, model.n), response.dead_steps + _HIDDEN_STEPS)
    return Noise(
        sensor_noise=SLIGHT_WEIGHT**0.5 * units[: model.quantities.shown],
        input_noise=np.zeros(model.m),
        process_noise=units,
        load=np.zeros(model.m),
        model_error=np.zeros(model.lags),
        drift=0.0,
    )
