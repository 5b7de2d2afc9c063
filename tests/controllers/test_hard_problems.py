"""Plants that a short horizon finds hard: weak inputs, slow modes, zeros and long dead time."""

import math

import numpy as np
import pytest
from hard_problems import HOLD, can_settle_in, hard_problem, run
from numpy.testing import assert_allclose
from problem_helpers import Truth, closed_loop

from setpoint_gym.controllers import AgileMPC, LayeredMPC, TrackingMPC
from setpoint_gym.controllers._solvers import CachedSolver
from setpoint_gym.envs import TrackingEnv
from setpoint_gym.sets import Plant

# A mass on a spring, which its input takes hundreds of steps to stop.
SWING = {
    "continuous": True,
    "dt": 0.1,
    "A": [[0, 1], [-1, 0]],
    "B": [[0], [1]],
    "u_min": -0.05,
    "u_max": 0.05,
    "setpoint": [0, 0],
}


@pytest.mark.parametrize("kind", [LayeredMPC, AgileMPC])
def test_on_a_long_path_the_short_problems_are_tried_once_in_each_layer(kind, monkeypatch):
    plant = Plant.from_problem(**SWING)
    single, batched = kind(plant, 10), kind(plant, 10)
    states = [np.array([1.0, 0.0])]
    asked, solve = set(), CachedSolver.solve

    def noted(solver, query, **options):
        asked.add(len(states) - 1)
        return solve(solver, query, **options)

    monkeypatch.setattr(CachedSolver, "solve", noted)
    for _ in range(450):
        state = states[-1]
        action = single.predict(np.r_[state, 0, 0])[0]
        assert_allclose(
            batched.predict(np.tile(np.r_[state, 0, 0], (2, 1)))[0][1], action, atol=1e-6
        )
        states.append(plant.A @ state + plant.B @ (0.05 * action))
    assert sorted(asked)[:5] == [0, 10, 20, 30, 40]
    assert np.abs(states[-1]).max() < 0.02


def test_the_default_horizon_spans_long_dead_time_only_for_a_terminal_equality():
    problem = {
        "continuous": True,
        "dt": 1,
        "transfer": [[{"num": [1], "den": [20, 1], "delay": 80}]],
        "u_min": -2,
        "u_max": 2,
        "y_max": 1.01,
        "start_output": [0],
        "setpoint": [1],
    }
    env, truth = TrackingEnv(Plant.from_problem(**problem)), Truth(problem)
    policy = AgileMPC.from_env(env)
    assert policy.horizon < 80 < TrackingMPC.from_env(env, terminal="equality").horizon
    inputs, _ = closed_loop(policy, problem, 130)
    assert truth.excess(inputs) <= 1e-8
    # At full input the lag takes 20·ln 2 = 14 steps.
    assert truth.settling(inputs) <= 80 + 2 * 14


def assert_settles_soon(problem):
    """Within 3K + 30 steps, where K is the fewest that the linear program finds possible."""
    policy = AgileMPC.from_env(TrackingEnv(Plant.from_problem(**problem)))
    steps, used = run(policy, problem, 1000)
    assert used <= 1 + 1e-6
    assert steps <= 1000 - HOLD
    too_few = math.ceil((steps - 30) / 3) - 1
    assert too_few < 1 or not can_settle_in(problem, too_few)


@pytest.mark.parametrize("seed", range(3, 8))
def test_hard_problems_settle_soon(seed):
    assert_settles_soon(hard_problem(seed))


# The sum of squared errors is least for loops that creep to these setpoints with idle inputs. The
# first has a zero at 1.02. In the second, one output must be large for the other to move.
SLOW_ZERO = {"A": [[0.9, 0], [0, 0.8]], "B": [[1], [1]], "C": [[1.2, -2.2]], "setpoint": [0.2]}
CHARGING = {"A": [[1, 0], [0.005, 0.9995]], "B": [[1], [0]], "C": np.eye(2), "setpoint": [1, 10]}
CHARGING |= {"x_min": [-12, None], "x_max": [12, None]}


@pytest.mark.parametrize("keys", [SLOW_ZERO, CHARGING])
def test_agile_does_not_creep(keys):
    problem = keys | {"continuous": False, "u_min": -1, "u_max": 1, "start": [0, 0]}
    assert_settles_soon(problem)


def test_agile_reaches_a_setpoint_on_a_bound_soon_after_its_short_problem_rests():
    """That problem keeps a margin from the bound, so only the layers can close the gap."""
    plant = Plant.from_problem(
        continuous=False, A=0.95, B=0.1, u_min=-1, u_max=1, x_max=1, start=[0], setpoint=[1]
    )
    single, batched = AgileMPC(plant, 5), AgileMPC(plant, 5)
    state = np.zeros(1)
    for _ in range(60):
        observation = np.r_[state, 1]
        action = single.predict(observation)[0]
        assert_allclose(batched.predict(np.tile(observation, (2, 1)))[0][1], action, atol=1e-6)
        state = 0.95 * state + 0.1 * action
    assert 1 - 3e-4 < state[0] <= 1 + 1e-6
