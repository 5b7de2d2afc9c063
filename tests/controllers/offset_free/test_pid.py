"""The PID rival."""

import numpy as np
import pytest
from env_helpers import make
from numpy.testing import assert_allclose

from setpoint_gym.benchmarks import evaluate
from setpoint_gym.controllers._offset_free import PID
from setpoint_gym.sets import Plant

LAG = Plant.from_problem(A=0.9, B=0.1, C=1, u_min=-1, u_max=1)


def loop(controller, setpoints, load=0.0):
    state, rows = 0.0, []
    for setpoint in setpoints:
        (applied,) = controller.control([state], [setpoint])
        state = 0.9 * state + 0.1 * (applied + load)
        rows.append((state, applied))
    return np.array(rows).T


def test_it_is_the_textbook_law():
    controller = PID(LAG, (0, -9, 0, 0, -1, 0.3, -0.3, 0))
    (gain,), (reset,), (rate,) = (
        np.ravel(each)
        for each in (
            controller._gain * controller._outputs,
            controller._integral_times,
            controller._derivative_times,
        )
    )
    states, inputs = loop(controller, [0.1] * 20)
    errors = 0.1 - np.r_[0, states[:-1]]
    sums = np.r_[0, errors.cumsum()[:-1]]
    changes = np.diff(errors, prepend=errors[0])
    assert_allclose(inputs, gain * (errors + sums / reset + rate * changes), atol=1e-8)


@pytest.mark.filterwarnings("ignore::setpoint_gym.controllers.SetpointWarning")
def test_it_removes_a_load_and_does_not_wind_up():
    states, inputs = loop(PID(LAG), [0.9] * 400 + [0.0] * 200, load=-0.5)
    assert inputs[399] == 1
    assert inputs[400] < 1
    assert abs(states[-1]) < 1e-3


def test_the_search_finds_gains_for_the_double_integrator(monkeypatch):
    monkeypatch.setattr("setpoint_gym.controllers._offset_free.pid._NELDER_MEAD_TRIES", 12)
    monkeypatch.setattr("setpoint_gym.controllers._offset_free.pid.STRIDES", (1.0,))
    name = "DoubleIntegratorUncertain"
    tuned = evaluate(PID.from_env(make(name)), name, 20)
    assert tuned.failure_rate == 0
    assert tuned.phi < 0.5 * evaluate(PID(make(name).unwrapped.plant), name, 20).phi


def test_a_derivative_from_the_state_sees_a_speed_at_the_first_call():
    mass = Plant.from_problem(A=[[1, 1], [0, 1]], B=[[0], [1]], C=[[1, 0]], u_min=-1, u_max=1)
    measured, from_state = (PID(mass, (0, -9, 0, source, -1, 1, 0, 0)) for source in (0, 1))
    assert_allclose(measured.control([0, 0.01], [0]), 0, atol=1e-12)
    assert from_state.control([0, 0.01], [0]) < -1e-5
