"""The default tuning, which follows from the plant's step response.

docs/background/defaults.md states the rule.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._core.checks import Array
from ..._core.errors import NumericalError
from ..._core.linalg import spectral_radius
from ..._core.tolerances import MARGINAL, NEGLIGIBLE, RANK, SLIGHT_WEIGHT
from ...sets._plant import Model
from .._estimators import LOAD_SHARE, KalmanFilter, usual_noise
from .._margins import state_bound_rows, steady_rows
from .._memory import Memory
from .._qp import equilibrium
from .._response import step_response
from .tuning import Tuning

_HORIZON = 5
"""The default number of steps whose inputs are optimised. It can be small, because a tail continues
the prediction over a whole transition."""

_INPUT_COST = 2.0
"""The cost per step of an input that is a half-range from its steady value. A cost of 1 is that of
an output error as large as the inputs can correct within the response time."""

_MOVE_SHARE = 0.25
"""An input that crosses its half-range within this share of the reaction time costs 1 per step. The
reaction time is the time in which the inputs should counter a load."""

_DEAD_TIMES = 1.3
"""The default weight on input moves charges at least 1 per step if an input crosses its half-range
within this many dead times. Until the output responds, nothing shows that the plant is stronger
than its model, so a quicker input would overshoot."""

_TRANSIENT_COST = 4.0
"""The cost per step of a state at its bound, if that state is the same at every equilibrium, as a
speed is. A weight on such a state damps the loop."""

_STEADY_COST = 0.04
"""The cost per step of a state at its bound, if that state differs between equilibria. A large
weight on such a state would hold the outputs back until the state's slowest mode has decayed."""

_EXPOSED = 0.1
"""A margin cannot protect a bound if a usual load crosses the margin in one step. A state with such
a bound gets `_TRANSIENT_COST`, and the weights of all bounded states rise. Those weights double if
the load goes beyond the margin by this share of the room, provided that an output error of a
half-range costs 1."""

_STEADY_MARGINS = 0.03, 0.09
"""The least and the largest margin of a bound that equilibria can come near, as shares of the room.
Between these limits, the margin is as large as the effect of a usual load in one step."""

_TRANSIENT_MARGIN = 0.3
"""The margin of a bound that no equilibrium comes near, such as a speed limit, as a share of the
room. This margin can be wide, because it excludes no setpoint."""

_INPUT_RESERVE = 0.35
"""The share of the actuators' strength that the later steps of a plan leave unused, if the plant
has bounds on states or outputs to brake for. This share covers a true gain that is 1.5 times the
model's gain, or two thirds of the model's gain."""

_TAIL_TIMES = 4
"""The default `tail_steps` is at least this many times the time in which the outputs should respond
to a new setpoint."""

_LEAST_NOISE = 0.01
"""The least sensor noise that the Kalman filter assumes, as a share of the default noise. A smaller
noise would leave the filter badly scaled."""

_WRONG_GAIN = 2.0
"""The default loop should stay stable if the true gain is this multiple of the model's gain. At
first, a plant with 1.5 times the gain and 0.75 times the time constant responds this strongly."""

_SLOWER = 1.0, 1.5, 2.25, 3.4
"""The factors on the response time that are tried in turn, until the loop is stable with the wrong
gain. Each factor is about 1.5 times the factor before."""


def completed_tuning(model: Model, observe: str, fixed: Mapping[str, Any]) -> Tuning:
    """Return a tuning with the user's `fixed` fields, and with defaults scaled to match them."""
    tuning = model.cached(("default tuning", observe), lambda: _robust_tuning(model, observe))
    if "output_weights" in fixed:
        ratios = np.diag(fixed["output_weights"]) / np.diag(tuning.output_weights)
        factor = ratios[model.quantities.tracked].max()
        others = "move_weights", "input_weights", "state_weights"
        tuning = tuning._replace(**{name: factor * getattr(tuning, name) for name in others})
    if "sensor_noise" not in fixed:
        return tuning.overridden(fixed)
    # A precise sensor must not make the Kalman filter too quick for a wrong model. So the drift,
    # the input noise and the process noise shrink with the sensor noise.
    noise = np.maximum(fixed["sensor_noise"], _LEAST_NOISE * tuning.sensor_noise)
    share = min(float((noise / tuning.sensor_noise).min()), 1.0)
    others = "drift", "input_noise", "process_noise"
    tuning = tuning._replace(**{name: share * getattr(tuning, name) for name in others})
    return tuning.overridden({**fixed, "sensor_noise": noise})


def _robust_tuning(model: Model, observe: str) -> Tuning:
    """Return the default tuning, slowed until the loop is stable with twice the model's gain.

    Slowing is sure to help only on a stable plant. An unstable plant gets the unslowed tuning, and
    so does a plant for which no factor in `_SLOWER` helps.
    """
    if spectral_radius(model.A[: model.order, : model.order]) < 1 - MARGINAL:
        for slower in _SLOWER:
            tuning = _by_the_rule(model, observe, slower)
            if _is_stable_with_wrong_gain(model, observe, tuning):
                return tuning
    return _by_the_rule(model, observe, 1.0)


def _by_the_rule(model: Model, observe: str, slower: float) -> Tuning:
    """Return a tuning from the step response, with its desired times multiplied by `slower`."""
    response = step_response(model)
    times = response.times(slower)
    errors = response.output_sizes(times.response)
    inputs = _usable_inputs(model)
    crossing_steps = max(_MOVE_SHARE * times.reaction, _DEAD_TIMES * response.dead_steps)
    input_moves = np.minimum(inputs / crossing_steps, response.rates)
    settling = response.settling_steps - response.dead_steps
    load_effects = _load_effects(model)
    steady_shares = load_effects.clip(*_STEADY_MARGINS)
    shares = np.where(steady_rows(model), steady_shares, _TRANSIENT_MARGIN) * state_bound_rows(
        model
    )
    half_range_cost = float((response.ranges / errors).max()) ** 2
    exposures = (load_effects - shares).clip(0)
    return Tuning(
        horizon=_HORIZON,
        tail_steps=int(max(settling, _TAIL_TIMES * times.response, model.motion.steps)),
        output_weights=np.diag(errors**-2.0),
        move_weights=input_moves**-2.0,
        input_weights=_INPUT_COST / inputs**2,
        state_weights=_state_weights(model, exposures, half_range_cost),
        margin=shares * model.X.h.clip(0),
        input_reserve=_INPUT_RESERVE if shares.any() else 0.0,
        **usual_noise(model, observe, slower)._asdict(),
    )


def _usable_inputs(model: Model) -> Array:
    """Return the inputs' half-ranges, reduced if they would take a state past a bound in a step."""
    response = step_response(model)
    rows = state_bound_rows(model)
    pushes = response.sizes(model.X.H[rows] / model.x.scale, response.dead_steps + 1)
    rooms = model.X.h[rows]
    reduction = (pushes / rooms)[rooms > NEGLIGIBLE].max(initial=1.0)
    return np.asarray(response.inputs / reduction)


def _load_effects(model: Model) -> Array:
    """Return for each bound of X the share of its room that a usual load uses up in one step."""
    X = model.X
    rows = state_bound_rows(model) & (X.h > NEGLIGIBLE)
    first_step = np.abs(X.H / model.x.scale @ step_response(model).reach[0]).sum(axis=1)
    return np.asarray(rows * LOAD_SHARE * first_step / X.h.clip(NEGLIGIBLE))


def _state_weights(model: Model, exposures: Array, half_range_cost: float) -> Array:
    """Return the physical weight of each state, which follows from the room to its own bounds.

    Each of the plant's own states also gets a slight weight. `exposures` says for each row of X how
    far a usual load goes beyond the margin in one step, as a share of the room. `half_range_cost`
    is the largest cost that an error of a half-range has on any output.
    """
    X = model.X
    order = model.order
    on_one_state = (np.count_nonzero(X.H, axis=1) == 1) & (X.h > NEGLIGIBLE)
    damping = 1 + half_range_cost * (exposures.max(initial=0.0) / _EXPOSED) ** 2
    protected = steady_rows(model) & (exposures == 0)
    costs = damping * np.where(protected, _STEADY_COST, _TRANSIENT_COST)[on_one_state, None]
    per_room = X.H[on_one_state] / X.h[on_one_state, None]
    scaled = (costs * per_room**2).max(axis=0, initial=0.0)
    weights = scaled / model.x.scale**2
    reach = step_response(model).sizes(np.eye(order, model.n), np.inf)
    weights[:order] += SLIGHT_WEIGHT / np.maximum(reach, model.x.scale[:order]) ** 2
    return np.asarray(weights)


def _is_stable_with_wrong_gain(model: Model, observe: str, tuning: Tuning) -> bool:
    """Return whether the unconstrained loop is stable with `_WRONG_GAIN` times the gain."""
    try:
        kalman = KalmanFilter(model, observe, tuning.noise, Memory())
        lqr = tuning.regulator(model)
    except NumericalError:
        return False

    # Each signal below is a matrix that acts on the scaled estimate (x, d, last input). The
    # setpoint is zero.
    n, m = model.B.shape
    count = kalman.effect.shape[1]
    x, d, last = np.split(np.eye(n + count + m), [n, n + count])
    push = kalman.effect @ d
    outputs = tuning.errors(model) @ model.quantities.C * model.x.scale
    pushed = equilibrium(model, np.zeros((model.Mx.shape[1], n + count + m)), push)
    theta = -np.linalg.pinv(outputs @ model.Mx, RANK) @ outputs @ pushed[:n]
    inputs = last + lqr.K @ (np.vstack([x, last]) - equilibrium(model, theta, push))
    expected = np.vstack([model.A @ x + model.B @ inputs + push, d, inputs])

    # The state of the closed loop is the true state, followed by the estimate.
    true_step = np.hstack([model.A, _WRONG_GAIN * model.B @ inputs])
    prior = np.pad(expected, ((0, 0), (n, 0)))
    units = np.r_[model.x.scale, np.ones(count), model.u.scale]
    gain = kalman.steady_gain @ kalman.rows * model.x.scale / units[:, None]
    posterior = prior + gain @ (true_step - prior[:n])
    return spectral_radius(np.vstack([true_step, posterior])) < 1
