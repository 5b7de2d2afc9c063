"""`Plant.from_dynamics`, against equations whose rests, slopes and solutions are known."""

import functools
import math
import pickle

import numpy as np
import pytest
from env_helpers import make, make_vec
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from setpoint_gym.sets import InvalidArgumentError, Plant

BOUNDS = {"u_min": 0, "u_max": 4}


def tank(x, u):
    """It rests at the level u²."""
    return u - np.sqrt(x)


def continuous(f, x, u, dt=0.5, y=None, **keys):
    point = {"x": x, "u": u} | ({} if y is None else {"y": y})
    return Plant.from_dynamics(f, continuous=True, dt=dt, operating_point=point, **keys)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_it_finds_the_rest_and_the_slopes_in_any_units(unit):
    plant = continuous(lambda x, u: unit * tank(x / unit, u), [unit], [2], **BOUNDS)
    assert_allclose(plant.operating_point["x"], [4 * unit], rtol=1e-8)
    assert plant.operating_point["u"] == [2]
    kept = math.exp(-0.5 / 4)
    assert_allclose([plant.A.item(), plant.B.item()], [kept, 4 * (1 - kept) * unit], rtol=1e-7)


def test_outputs_can_fix_the_rest_and_the_input_then_follows():
    point = continuous(tank, [1], [1], y=[18], C=2, **BOUNDS).operating_point
    assert_allclose([point["x"], point["u"], point["y"]], [[9], [3], [18]], rtol=1e-8)


def test_an_integrator_keeps_its_guess_and_gets_the_input_that_balances_it():
    point = continuous(lambda x, u: u**2 - 4, [7], [1], **BOUNDS).operating_point
    assert_allclose([point["x"], point["u"]], [[7], [2]], rtol=1e-8)


def test_a_discrete_function_is_a_whole_step():
    plant = Plant.from_dynamics(
        lambda x, u: 0.5 * x + np.tanh(u), continuous=False, operating_point={"x": 1, "u": 0}
    )
    assert_allclose(
        [plant.A, plant.B, [plant.operating_point["x"]]], [[[0.5]], [[1]], [[0]]], atol=1e-8
    )
    assert_allclose(plant.dynamics(np.array([[2.0]]), np.array([[1.0]])), [[1 + math.tanh(1)]])


def pendulum(x, u):
    return np.array([x[1], -9 * np.sin(x[0]) - x[1] + u[0]])


def with_scalars_only(x, u):
    return [x[1], -9 * math.sin(x[0]) - x[1] + u[0]]


def mixing_columns(x, u):
    """On columns this runs, and is wrong."""
    return np.array([x[1], -9 * np.sin(x[0]) - x[1] + np.sum(u)])


@pytest.mark.parametrize("f", [pendulum, with_scalars_only, mixing_columns])
def test_environments_step_the_equations_themselves(f):
    plant = continuous(f, [0, 0], [0], dt=0.3, u_min=-5, u_max=5)
    plant = pickle.loads(pickle.dumps(plant))
    starts, actions = np.array([[2.0, 0.0], [-1.0, 1.0]]), np.array([[1.0], [-0.4]])
    envs = make_vec("Linear", 2, plant=plant)
    envs.reset(seed=0, options={"state": starts})
    for start, action, state in zip(starts, actions, envs.step(actions)[-1]["state"], strict=True):
        exact = solve_ivp(
            lambda t, x, u=5 * action: pendulum(x, u), (0, 0.3), start, rtol=1e-11, atol=1e-11
        )
        assert_allclose(state, exact.y[:, -1], atol=1e-5)


def test_dead_time_and_rate_limits_stay_outside_the_function():
    env = make("Linear", plant=continuous(tank, [4], [2], input_delay=0.5, du_max=1, **BOUNDS))
    env.reset(seed=0, options={"state": [4]})
    assert_allclose(env.step(np.ones(1))[-1]["state"], [4])
    exact = solve_ivp(lambda t, x: tank(x, 3), (0, 0.5), [4], rtol=1e-11)
    assert_allclose(env.step(np.ones(1))[-1]["state"], exact.y[:, -1], atol=1e-5)


def test_a_stiff_plant_gets_more_substeps_unless_they_are_given():
    assert continuous(lambda x, u: 400 * (u - x), [0], [0], **BOUNDS).dynamics.substeps >= 100
    assert continuous(tank, [4], [2], substeps=3, **BOUNDS).dynamics.substeps == 3


def test_a_spec_does_not_drop_the_equations_in_silence():
    with pytest.raises(InvalidArgumentError, match="cannot hold the function"):
        make("Linear", plant=continuous(tank, [4], [2], **BOUNDS)).spec.to_json()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": 3}, "f must be a function"),
        ({"f": lambda x, u, d: u - x}, r'operating_point\["d"\] is missing'),
        ({"f": lambda x: -x}, r"f must be a function .* it takes \(x\)"),
        ({"operating_point": {"x": 4, "u": 2, "d": 0}}, r"needs a function f\(x, u, d\)"),
        ({"f": lambda x, u: [1, 2]}, "what f returns .* must have shape"),
        ({"f": lambda x, u: x * np.nan}, "what f returns .* must be finite"),
        ({"f": lambda x, u: 1 + x**2 + u**2}, "f has no equilibrium near"),
        ({"operating_point": {"x": [0], "u": [0]}}, "no finite slope"),
        ({"operating_point": {"x": [4]}}, "a dict of x and u"),
        ({"operating_point": {"x": [1], "u": [1], "y": [1, 2]}}, "operating_point's y"),
        ({"dt": None}, "dt is missing"),
        ({"continuous": "yes"}, "continuous"),
        ({"A": 1}, "f and A both give the dynamics"),
        ({"substeps": 0}, "substeps"),
        ({"u_max": "high"}, "u_max"),
    ],
)
def test_bad_input_is_refused_by_name(changes, message):
    usual = {"f": tank, "continuous": True, "dt": 1, "operating_point": {"x": [4], "u": [2]}}
    with pytest.raises(InvalidArgumentError, match=message):
        Plant.from_dynamics(**usual | changes)


def test_a_default_or_a_decorator_may_supply_a_third_argument():
    def leaking(x, u, leak):
        return u - leak * x

    decorated = functools.wraps(leaking)(lambda x, u: leaking(x, u, 2))
    for f in (decorated, functools.partial(leaking, leak=2), lambda x, u, leak=2: u - leak * x):
        assert_allclose(continuous(f, [1], [2], **BOUNDS).operating_point["x"], [1])


def test_a_type_error_inside_the_function_reaches_the_user():
    with pytest.raises(TypeError, match="has no len") as caught:
        continuous(lambda x, u: len(1), [4], [2], **BOUNDS)
    assert type(caught.value) is TypeError


def test_one_substep_is_the_taylor_series_to_the_fourth_order():
    rest = {"x": [0], "u": [0]}
    plant = Plant.from_dynamics(
        lambda x, u: u - x, continuous=True, dt=1, substeps=1, operating_point=rest, u_max=1
    )
    following = plant.dynamics(np.ones((1, 1)), np.zeros((1, 1)))
    assert_allclose(following, 1 - 1 + 1 / 2 - 1 / 6 + 1 / 24, rtol=1e-14)


def test_an_error_of_the_function_says_how_it_was_called():
    def decorated(*arguments):
        return (lambda x, u, d: u - x + d)(*arguments)

    with pytest.raises(TypeError, match=r"It is called as f\(x, u\), or as f\(x, u, d\)"):
        Plant.from_dynamics(decorated, continuous=False, operating_point={"x": [0], "u": [0]})
