"""The QPs of `OffsetFreeMPC`, which track a setpoint from an estimate under soft constraints."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._core.checks import Array
from ..._core.linalg import pinv_and_null_spaces, row_norms
from ..._core.tolerances import CENTRING, INTERIOR
from ...sets._plant import Model
from .._margins import slack_units, state_bound_rows, steady_rows
from .._qp import LongHorizon, Program, Regulator, Transient, Writer, equilibrium
from .._response import step_response
from .tuning import Tuning

_AVERAGING_FACTOR = 30.0
"""The cost of a plan includes L times the squared mean of the output errors over L steps. L is this
many times the LQR's cost of a transition that changes a weighted error by 1, so that this term
outweighs the LQR's cost."""

STATE_SLACK = 300.0
"""The price per step of a slack of 1 on the bounds of states and outputs, as a multiple of the
price of an error of a half-range."""

_INPUT_SLACK = 3e6
"""The price per step of a slack of 1 on the limits of the actuators, as a multiple of the price of
an error of a half-range. It is far above `STATE_SLACK`, because a plan should rather leave X than
rely on inputs that the plant will not get."""

_RESERVE_SHARE = 0.25
"""A plan leaves unused a part of the distance from a base input to each input bound. Within this
share of `tail_steps`, the base input moves from the last applied input to the steady input."""


class QPOptions(NamedTuple):
    """Options for the QP of `OffsetFreeMPC`, which switch or reprice parts of that QP."""

    charges_transient: bool = True
    """True if the outputs of the whole prediction are charged against the setpoint, and False if
    only the outputs of the artificial equilibrium are."""
    centring: float | None = None
    """The price of the artificial equilibrium's distance from the central equilibrium, in
    directions that change no output. None stands for a slight price."""
    keeps_reserve: bool = True
    """Whether plans leave the share `input_reserve` of the distance to a bound on a state or an
    output unused."""


def soft_tracking_problem(
    model: Model, effect: Array, transient: Transient, tuning: Tuning, options: QPOptions
) -> Program:
    """Return the QP that `OffsetFreeMPC` solves at each step.

    It minimises (the LQR's cost around an artificial equilibrium) + L·‖mean error‖² + ‖slacks‖².
    The mean error is the mean, over a large number L of steps, of the predicted outputs minus the
    true setpoint. So the outputs are drawn toward the setpoint during the whole prediction, even if
    no equilibrium seems to hold the setpoint.

    `effect` turns the disturbances of a query into their lasting push on the scaled state, and
    `transient` is the transition that the feedforward plans.
    """
    lqr = tuning.regulator(model)
    delay = step_response(model).dead_steps
    horizon = LongHorizon(model, lqr, effect, transient, tuning.horizon, tuning.tail_steps, delay)
    errors = tuning.errors(model)
    tracking_cost, steps, pull = _tracking_cost(
        horizon, lqr, tuning, errors, options.charges_transient
    )

    price = pull * price_of_a_half_range(model, errors)
    horizon.inside(horizon.u[0], model.U, hard=True)
    reserve = tuning.input_reserve if options.keeps_reserve else 0.0
    _soft_bounds(horizon, tuning.margin, reserve, STATE_SLACK * price)
    input_slack = horizon.slack(_INPUT_SLACK * price * horizon.length)
    _actuator_limits(horizon, tuning, input_slack)

    centring = options.centring or steps * _slight_price(model, errors)
    off_centre = _off_centre(model, errors, horizon.steady_state)
    cost = [*horizon.lqr_cost(), tracking_cost, centring**0.5 * off_centre]
    return horizon.program(cost, theta=horizon.theta)


def target_problem(model: Model, effect: Array, tuning: Tuning) -> Program:
    """Return the QP for the equilibrium whose outputs are nearest to the setpoint.

    It takes the same queries as `soft_tracking_problem`. A solution reports in `watched` the
    outputs minus the setpoint, and then the excess over each inequality of X (narrowed by the
    margin) and of U. An excess is a share of the room to that bound, or of the input's half-range.
    It is zero or positive for the bounds that keep the equilibrium from the setpoint.
    """
    n, m = model.B.shape
    count = effect.shape[1]
    X, U = model.X, model.U
    writer = Writer(model, 1, model.Mx.shape[1] + 1, n + count + m, len(model.quantities.C))
    theta = writer.variable(model.Mx.shape[1])
    target = equilibrium(model, theta, effect @ writer.state[n:-m])
    writer.x = [target[:n], target[:n]]
    writer.u = [target[n:]]
    errors = tuning.errors(model)
    offsets = _output_error(writer, target)

    excess = np.vstack([X.H @ target[:n], U.H @ target[n:]])
    excess -= writer.constant(np.r_[X.h - tuning.margin, U.h])
    excess /= np.r_[X.h.clip(INTERIOR), _input_ranges(model)][:, None]
    slack = writer.slack(_INPUT_SLACK * price_of_a_half_range(model, errors))
    writer.bound(excess, np.zeros(len(excess)), slack=slack)
    centring = _slight_price(model, errors) ** 0.5 * _off_centre(model, errors, target)
    program = writer.program([errors @ offsets, centring])
    return replace(program, watched=np.vstack([offsets, excess]))


def _tracking_cost(
    horizon: LongHorizon, lqr: Regulator, tuning: Tuning, errors: Array, charges_transient: bool
) -> tuple[Array, float, float]:
    """Return the cost term √L·(mean output error over L steps), the number L, and the *pull*.

    The pull is the factor on the part of the mean error that arises before the prediction has
    reached the artificial equilibrium. Without `charges_transient`, that part is left out and the
    pull is 1.
    """
    model = horizon.model
    n = model.n
    outputs = errors @ model.quantities.C * model.x.scale

    # Each column is the change of the equilibrium (x, u) that changes one weighted error by 1.
    to_theta = pinv_and_null_spaces(outputs @ model.Mx, np.abs(outputs).max())[0]
    transitions = np.vstack([model.Mx, model.Mu]) @ to_theta
    steps = _AVERAGING_FACTOR * max(np.abs(transitions.T @ lqr.P @ transitions).max(), 1.0)
    mean_error = errors @ _output_error(horizon, horizon.steady_state)
    pull = 1.0
    if charges_transient:
        # The state weights draw the plan toward the artificial equilibrium, so the pull toward the
        # setpoint must outweigh them.
        states = transitions[:n] * model.x.scale[:, None]
        pull = 1 + float(np.linalg.norm(states.T * tuning.state_weights @ states, 2))
        # Errors that no equilibrium can change are left out. Otherwise a plan could lower its cost
        # by never settling.
        changeable = outputs @ transitions[:n]
        mean_error += pull * changeable @ outputs @ horizon.summed_deviation()[:n] / steps
    return steps**0.5 * mean_error, steps, pull


def _soft_bounds(horizon: LongHorizon, margin: Array, reserve: float, price: float) -> None:
    """Add the soft bounds on states and outputs to the prediction.

    Step 1 has one slack, steps 2 and 3 share the next slack, steps 4 to 7 the next, and so on. So a
    violation that nothing can prevent now does not excuse a later violation. The price of a slack
    is proportional to its number of steps, so a late violation is no cheaper than an early
    violation.
    """
    model = horizon.model
    X = model.X
    n = model.n
    rows = state_bound_rows(model)
    if not rows.any():
        return
    slacks = [horizon.slack(price * 2**power) for power in range(horizon.length.bit_length())]
    units = slack_units(model, margin)[rows, None]
    # Bounds that equilibria can come near have thin margins. The steps within the horizon leave the
    # share `reserve` of the present distance to such a bound unused.
    stronger = steady_rows(model)[rows, None] * reserve / (1 - reserve)
    for step, pair in [*horizon.path.items(), (horizon.length, horizon.steady_state)]:
        values = X.H[rows] @ pair[:n]
        if step <= horizon.steps:
            values += stronger * (values - X.H[rows] @ horizon.x[0])
        slack = units * slacks[step.bit_length() - 1]
        horizon.bound(values, (X.h - margin)[rows], slack=slack)


def _actuator_limits(horizon: LongHorizon, tuning: Tuning, slack: Array) -> None:
    """Add the rate limits, and the bounds U after the first step, to the prediction.

    A slack of 1 widens a rate limit by its own size, and a bound by the input's half-range.
    """
    model = horizon.model
    n = model.n
    X, U = model.X, model.U
    on_rates = ~state_bound_rows(model)
    if on_rates.any():
        for pair in horizon.path.values():
            rate_slack = X.h[on_rates, None] * slack
            horizon.bound(X.H[on_rates] @ pair[:n], X.h[on_rates], slack=rate_slack)

    steady = horizon.steady_state[n:]
    slack = _input_ranges(model)[:, None] * slack
    horizon.inside(steady, U, slack=slack)
    for step, pair in list(horizon.path.items())[1:]:
        # A plan leaves the share `input_reserve` of the distance from a base input to each bound
        # unused. The base moves from the last input to the steady input, so either of those two may
        # lie on a bound.
        recency = max(1 - step / (_RESERVE_SHARE * tuning.tail_steps), 0.0)
        base = steady + recency * (horizon.last - steady)
        with_reserve = base + (pair[n:] - base) / (1 - tuning.input_reserve)
        horizon.inside(with_reserve, U, slack=slack)


def _input_ranges(model: Model) -> Array:
    """Return for each inequality of the scaled U the half-range of the inputs that it bounds."""
    return row_norms(model.U.H * step_response(model).inputs / model.u.scale)


def _output_error(writer: Writer, pair: Array) -> Array:
    """Return the physical outputs of a scaled pair (x, u), minus the setpoint."""
    model = writer.model
    quantities = model.quantities
    outputs = quantities.C @ writer.physical(model.x, pair[: model.n])
    return np.asarray(outputs + writer.constant(quantities.y_offset) - writer.reference)


def price_of_a_half_range(model: Model, errors: Array) -> float:
    """Return the cost per step of an error of a half-range, on the output where it costs most."""
    return float(((errors * step_response(model).ranges) ** 2).sum(axis=0).max())


def _slight_price(model: Model, errors: Array) -> float:
    """Return a price far below that of an error of a half-range on the least weighted output."""
    prices = ((errors * step_response(model).ranges) ** 2).sum(axis=0)
    return float(CENTRING * prices[prices > 0].min())


def _off_centre(model: Model, errors: Array, pair: Array) -> Array:
    """Return an equilibrium's offset from the centre, in the directions that change no output."""
    outputs = errors @ model.quantities.C * model.x.scale
    unseen = pinv_and_null_spaces(outputs @ model.Mx, np.abs(outputs).max())[1]
    return np.asarray((np.vstack([model.Mx, model.Mu]) @ unseen).T @ pair)
