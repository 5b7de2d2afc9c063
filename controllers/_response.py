"""A plant's step response, whose sizes and times give the default weights and Kalman filters.

The step response depends only on the dynamics and the constraints.
"""

from typing import NamedTuple

import numpy as np

from .._core.checks import Array
from .._core.linalg import trajectory
from .._core.tolerances import MARGINAL, NEGLIGIBLE
from ..sets._motion import half_widths, single_bounds
from ..sets._plant import Model
from ._margins import state_bound_rows, steady_rows

_DEAD_TIME_THRESHOLD = 1e-3
"""An output's dead time ends once the output has moved by this share of its half-range."""

_RISE_THRESHOLD = 0.1
"""An output has risen once it has moved by this share of its half-range."""

_SETTLED = 0.9
"""An output has nearly settled once it has moved by this share of its half-range."""

_TIME_CONSTANTS = 3.0
"""A stable mode is simulated for this many time constants, in which it decays by 95%."""

_INTEGRATOR_STEPS = 50
"""An integrator has no time constant, so its response is simulated for at least this many steps."""

_LONGEST = 6000
"""No response is simulated for more steps, which limits time and memory."""

_FAR_BOUND = 100.0
"""An input bound that is this many times wider than the input's scale counts as no bound."""


_QUICKEST = 2.0
"""The shortest response time, in steps, that is asked of a closed loop."""

_BOUND_SHARE = 0.3
"""The time allowed to detect and counter a load, as a share of the time to reach a bound.

The time to reach a bound is measured with each input stepped by its half-range. A load of a tenth
of that step has then used only a small part of the margin.
"""

_AVERAGED = 5
"""A Kalman filter averages sensor noise over this many extra steps, if the bounds allow that."""


class Times(NamedTuple):
    """The desired times of a closed loop, in steps."""

    response: float
    """The time in which the outputs should respond to a new setpoint."""
    reaction: float
    """The time in which the inputs should counter a load. It is shorter if a bound is close."""
    filtering: float
    """The time in which a Kalman filter should detect a load."""


class StepResponse(NamedTuple):
    """The response from an equilibrium to a step of each input by its half-range.

    All sizes are physical. A rate-limited input rises as a ramp.
    """

    inputs: Array
    """The half-range of each input."""
    rates: Array
    """The largest change of each input in one step. It is infinite without a rate limit."""
    reach: Array
    """How far each input alone has moved each state, indexed by step, state and input."""
    outputs: Array
    """How far all inputs together have moved each output so far, indexed by step and output.

    The inputs are scaled down as far as needed to keep the bounds that no equilibrium approaches,
    such as bounds on speeds.
    """
    ranges: Array
    """The half-range of each output, which is how far the inputs can move it within its bounds."""
    dead_steps: int
    """The steps until every tracked output has begun to respond to some input."""
    wait_steps: int
    """The steps until every tracked output is past its dead time and any inverse response."""
    rise_steps: int
    """The steps until every tracked output has moved by 10% of its half-range.

    An inverse response at the beginning does not count as such a move.
    """
    settling_steps: int
    """The steps until every tracked output has moved by 90% of its half-range."""
    bound_steps: float
    """The steps until some state or output reaches its bound, or infinity if none does."""

    def times(self, slower: float = 1.0) -> Times:
        """Return the desired times of the closed loop, stretched by the factor `slower`.

        Each time allows for dead time and for any inverse response of the outputs.
        """
        response = max(self.rise_steps + self.wait_steps / 2, _QUICKEST)
        response = slower * response
        # A load must be countered by this deadline, or it may push the state to a bound.
        deadline = 1.5 * self.wait_steps + _BOUND_SHARE * (self.bound_steps - self.dead_steps)
        deadline = slower * max(deadline, 1.0)
        return Times(response, min(response, deadline), min(response + _AVERAGED, deadline))

    def output_sizes(self, steps: float) -> Array:
        """Return how far each output can move in `steps` steps, as 10% to 100% of its half-range.

        An output that cannot move gets the size 1.
        """
        moved = self.outputs[: int(np.ceil(steps))][-1].clip(
            _RISE_THRESHOLD * self.ranges, self.ranges
        )
        return np.where(moved > 0, moved, 1.0)

    def sizes(self, rows: Array, steps: float) -> Array:
        """Return how far the inputs together can move each entry of rows·x in `steps` steps.

        An entry that cannot move gets the size 1.
        """
        moved = _running_peaks(rows, self.reach[: int(np.ceil(min(steps, _LONGEST)))])[-1]
        return np.where(moved > 0, moved, 1.0)


def step_response(model: Model) -> StepResponse:
    return model.cached("step response", lambda: _step_response(model))


def _step_response(model: Model) -> StepResponse:
    quantities = model.quantities
    order = model.order
    bounds = half_widths(model.physical.U)
    inputs = np.where(bounds < _FAR_BOUND * model.u.scale, bounds, model.u.scale)
    rates = _rates(model)
    steps = min(_steps_of_interest(model) + int((inputs / rates).max()), _LONGEST)
    pulses = trajectory(model.A, model.B * inputs / model.u.scale, steps)
    reach = _ramped(pulses.cumsum(axis=0), inputs / rates) * model.x.scale[:, None]
    reach[:, :order] += NEGLIGIBLE * model.x.scale[:order, None]  # No state may have the size zero.

    # For each step and each bound, `used` is the share of the room that the inputs have used.
    rows = state_bound_rows(model) & (model.X.h > NEGLIGIBLE)
    used = _running_peaks(model.X.H[rows] / model.x.scale, reach) / model.X.h[rows]
    beyond = (used > 1).any(axis=1)
    to_a_bound = 1.0 + beyond.argmax() if beyond.any() else np.inf

    # `too_large` is the factor by which the inputs must shrink to keep the bounds that no
    # equilibrium approaches, such as bounds on speeds.
    too_large = used[:, ~steady_rows(model)[rows]].max(axis=1, initial=1.0, keepdims=True)
    peaks = np.maximum.accumulate(_running_peaks(quantities.C, reach) / too_large, axis=0)
    widths = _output_half_widths(model)
    ranges = np.minimum(peaks[-1], widths)
    moved = quantities.tracked & (ranges > 0)
    shares = (peaks[:, moved] / ranges[moved]).min(axis=1, initial=1.0)
    dead, rise, settling = np.searchsorted(
        shares, [_DEAD_TIME_THRESHOLD, _RISE_THRESHOLD, _SETTLED]
    ).tolist()
    wait = max(dead, _wrong_way_steps(quantities.C[moved] @ reach))
    rise += 1 + wait - dead
    # The response of an unstable plant is simulated too briefly to show the outputs' ranges.
    ranges = np.maximum(ranges, np.minimum(widths, model.motion.y))
    settling = max(settling + 1, rise)
    return StepResponse(inputs, rates, reach, peaks, ranges, dead, wait, rise, settling, to_a_bound)


def _rates(model: Model) -> Array:
    """Return each input's rate limit in its slower direction, or infinity if it has no limit."""
    rates = np.full(model.m, np.inf)
    if (limits := model.quantities.rates) is not None:
        both = np.array([-limits.lowest, limits.highest])
        rates[limits.inputs] = np.where(both > 0, both, np.inf).min(axis=0)
    return rates


def _wrong_way_steps(responses: Array) -> int:
    """Return the length in steps of the longest inverse response of any output.

    `responses` are step responses, indexed by step, output and input. For each output, only the
    input with the largest final effect is considered.
    """
    longest = 0
    for by_input in responses.transpose(1, 0, 2):
        response = by_input[:, np.abs(by_input[-1]).argmax()]
        # A response that falls back to less than half of its peak has no clear direction.
        if abs(response[-1]) >= np.abs(response).max() / 2:
            shares = response / response[-1]
            turned = int((shares > _DEAD_TIME_THRESHOLD).argmax())
            if shares[: turned + 1].min() < -_DEAD_TIME_THRESHOLD:
                longest = max(longest, turned)
    return longest


def _steps_of_interest(model: Model) -> int:
    """Return the number of steps for which the response is simulated.

    That is until the slowest stable mode has decayed. For an unstable plant, it is until the
    fastest unstable mode has grown by the factor e.
    """
    order = model.order
    sizes = np.abs(np.linalg.eigvals(model.A[:order, :order])).clip(NEGLIGIBLE)
    growth = np.log(sizes)
    marginal = MARGINAL**0.5 / 10
    if growth.max() > marginal:
        return int(min(1 / growth.max(), _LONGEST)) + model.n
    fading = _TIME_CONSTANTS / -growth[growth < -marginal]
    least = _INTEGRATOR_STEPS if (growth >= -marginal).any() else order
    return int(min(fading.max(initial=least), _LONGEST)) + len(model.quantities.past) + 1


def _ramped(steps: Array, lengths: Array) -> Array:
    """Turn the step responses `steps` into responses to ramps, in place, and return them.

    Input i takes `lengths[i]` steps to rise.
    """
    for index, length in enumerate(np.ceil(lengths).astype(int).tolist()):
        if length > 1:
            sums = steps[..., index].cumsum(axis=0)
            steps[:, :, index] = sums / length
            steps[length:, :, index] -= sums[:-length] / length
    return steps


def _running_peaks(rows: Array, reach: Array) -> Array:
    """Return the farthest that the inputs together have moved each entry of rows·x by each step.

    `reach` is how far each input alone has moved the state x, indexed by step, state and input.
    """
    return np.maximum.accumulate(np.abs(rows @ reach).sum(axis=2), axis=0)


def _output_half_widths(model: Model) -> Array:
    """Return the half-width of each output's admissible interval.

    It follows from the bounds on the output or from the bounds on its states, whichever are
    tighter.
    """
    X = model.physical.X
    C = model.quantities.C
    by_state = np.ptp(single_bounds(X), axis=0) / 2
    widths = np.abs(C) * np.where(C != 0, by_state, 0.0)
    found: Array = widths.sum(axis=1)
    for index, row in enumerate(C):
        # The output's own bounds are the rows of X that are multiples of its row of C.
        factors = X.H @ row / (row @ row or 1.0)
        gaps = np.abs(X.H - np.outer(factors, row)).max(axis=1, initial=0.0)
        own = gaps < NEGLIGIBLE * np.abs(X.H).max(axis=1, initial=0.0)
        limits = X.h[own] / factors[own]
        upper = factors[own] > 0
        width = limits[upper].min(initial=np.inf) - limits[~upper].max(initial=-np.inf)
        found[index] = min(found[index], width / 2)
    return found
