"""Each mistake gets an error that names it, and changes nothing."""

import gymnasium as gym
import numpy as np
import pytest
from env_helpers import make, make_vec
from gymnasium.utils.env_checker import data_equivalence
from helpers import box

from setpoint_gym.controllers import SafetyFilter, VectorSafetyFilter
from setpoint_gym.sets import InvalidArgumentError, Polytope

NAME = "DoubleIntegrator"
KINDS = {
    "single": lambda: make(NAME),
    "vector": lambda: make_vec(NAME, 3),
    "single filter": lambda: SafetyFilter(make(NAME)),
    "vector filter": lambda: VectorSafetyFilter(make_vec(NAME, 3)),
}


def assert_refused_without_trace(kind, mistake, message):
    env, twin = KINDS[kind](), KINDS[kind]()
    action = np.full(env.action_space.shape, 0.5)
    for each in (env, twin):
        each.reset(seed=0)
        each.step(action)
    with pytest.raises(InvalidArgumentError, match=message):
        mistake(env)
    assert data_equivalence(env.step(action), twin.step(action), exact=True)
    assert data_equivalence(env.reset(), twin.reset(), exact=True)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"plant": None}, "plant is missing"),
        ({"plant": "tank.toml"}, "For a plant file, pass Plant.from_file"),
        ({"plant": "Pendulum"}, "plant must be one of"),
        ({"plant": np.eye(2)}, "plant must be a Plant"),
        ({"horizon": 0}, "horizon must be at least 1"),
        ({"horizon": 2.5}, "horizon must be an integer"),
        ({"Q": [[1, 2], [2, 1]]}, "Q must be positive"),
        ({"R": np.eye(3)}, "R must be a scalar or have shape"),
        ({"T": np.nan}, "T must be finite"),
        ({"switch_probability": 1.5}, "switch_probability must be .* from 0 to 1"),
        ({"switch_probability": np.nan}, "switch_probability must be a finite number"),
        ({"violation_penalty": -1}, "violation_penalty must be .* at least 0"),
        ({"violation_penalty": np.inf}, "violation_penalty must be a finite number"),
        ({"episode_steps": 0}, "episode_steps must be at least 1"),
        ({"scaled_error": "no"}, "scaled_error must be a bool"),
        ({"disturbance": 0.01}, "disturbance must be a Polytope"),
        ({"disturbance": box(0.01)}, "disturbance must have dimension 2"),
        ({"disturbance": Polytope([[1, 0]], [1])}, "disturbance is unbounded"),
        ({"disturbance": Polytope([[1, 0], [-1, 0]], [0, -1])}, "disturbance is empty"),
        ({"disturbance_mode": "normal"}, "disturbance_mode must be one of 'uniform', 'vertices'"),
    ],
)
def test_settings(settings, message):
    with pytest.raises(InvalidArgumentError, match=message):
        make(NAME, **settings)
    with pytest.raises(InvalidArgumentError, match=message):
        make_vec(NAME, 2, **settings)


def test_an_unknown_setting_or_render_mode():
    with pytest.raises(TypeError, match="switch_chance"):
        make(NAME, switch_chance=0.1)
    refused = pytest.raises(InvalidArgumentError, match="render_mode must be one of")
    with pytest.warns(UserWarning, match="render_mode"), refused:
        make(NAME, render_mode="ansi")


@pytest.mark.parametrize(
    ("copies", "settings", "message"),
    [
        (0, {}, "num_envs must be at least 1"),
        (2, {"max_episode_steps": 0}, "max_episode_steps must be at least 1"),
        (2, {"autoreset_mode": "never"}, "autoreset_mode must be one of"),
        (2, {"render_mode": "human"}, "render_mode must be one of 'rgb_array'"),
    ],
)
def test_vector_settings(copies, settings, message):
    with pytest.raises(InvalidArgumentError, match=message):
        make_vec(NAME, copies, **settings)


@pytest.mark.parametrize("kind", ["single", "vector filter"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([0, 0], "options must be a dict"),
        ({"start": [0, 0]}, "unknown reset option 'start'; the options are state, setpoint"),
        ({"state": [0, 0, 0]}, r"state must have shape \(2,\)"),
        ({"state": np.zeros((2, 2))}, r"state must have shape \(2,\)"),
        ({"state": [0, np.nan]}, "state must be finite"),
        ({"state": "origin"}, "state must be real numbers"),
        ({"state": [5.001, 0]}, r"state \(5.001, 0\) is outside the state set"),
        ({"state": [0, 0], "setpoint": [0, 0.5]}, "setpoint .* not an admissible equilibrium"),
        ({"setpoint": [np.inf, 0]}, "setpoint must be finite"),
        ({"output": [1, 2]}, "output must have shape"),
        ({"output": [[1], [2]]}, "output must be one output or"),
        ({"output": 6}, "output"),
        ({"output": 1, "setpoint": [1, 0]}, "setpoint and output both"),
        ({"output": 1, "schedule": [[0, 0]]}, "output and schedule both"),
        ({"setpoint": [1, 0], "schedule": {0: [0, 0]}}, "setpoint and schedule both"),
        ({"schedule": {}}, "schedule is empty"),
        ({"schedule": {-1: [0, 0]}}, "step of schedule must be at least 0"),
        ({"schedule": {"5.0": [0, 0]}}, "step of schedule must be an integer"),
        ({"schedule": {5: [0]}}, r"schedule\[5\] must have shape"),
        ({"schedule": [[0, 0], [0, 0.5]]}, "schedule's setpoint .* not an admissible equilibrium"),
    ],
)
def test_options(kind, options, message):
    assert_refused_without_trace(kind, lambda env: env.reset(seed=9, options=options), message)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seed": [1, 2]}, "seed must list 3 seeds"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"seed": [1, 2, 0.5]}, "seed must be an integer"),
        ({"options": {"reset_mask": [0, 1, 1]}}, "reset_mask must be 3 bools"),
        ({"options": {"reset_mask": [True]}}, "reset_mask must be 3 bools"),
    ],
)
def test_vector_resets(arguments, message):
    assert_refused_without_trace("vector", lambda envs: envs.reset(**arguments), message)


def with_last(value, dtype=float):
    def spoil(shape):
        action = np.zeros(shape, dtype)
        action.flat[-1] = value
        return action

    return spoil


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("action", "message"),
    [
        (with_last(np.nan), "action must be finite, but contains NaN"),
        (with_last(np.nan, np.float32), "action must be finite, but contains NaN"),
        (with_last(-np.inf), "action must be finite, but contains an infinite value"),
        (with_last(1j, complex), "action must be real numbers"),
        (lambda shape: None, "action must be real numbers"),
        (lambda shape: 0.0, "action must have shape"),
        (lambda shape: np.zeros((*shape[:-1], 3)), "action must have shape"),
        (lambda shape: np.zeros((1, *shape)), "action must have shape"),
    ],
)
def test_actions(kind, action, message):
    assert_refused_without_trace(
        kind, lambda env: env.step(action(env.action_space.shape)), message
    )


def test_the_filter_notices_a_wrapper_that_keeps_the_spaces():
    env = make("LimonUnstable")
    env = gym.wrappers.TransformObservation(env, lambda seen: seen / 2, env.observation_space)
    with pytest.raises(InvalidArgumentError, match="own observations and actions"):
        SafetyFilter(gym.wrappers.RecordEpisodeStatistics(env))


def test_what_the_filters_cannot_wrap():
    single, envs = make(NAME), make_vec(NAME, 2)
    for wrapper, env, message in [
        (SafetyFilter, envs, "use VectorSafetyFilter"),
        (VectorSafetyFilter, single, "use SafetyFilter"),
        (SafetyFilter, gym.make("Pendulum-v1"), "must be a setpoint_gym environment"),
        (VectorSafetyFilter, gym.make_vec("CartPole-v1", 2), "must be a setpoint_gym environment"),
        (SafetyFilter, gym.wrappers.NormalizeObservation(single), "the filter inside"),
        (SafetyFilter, gym.wrappers.ClipAction(single), "the filter inside"),
        (VectorSafetyFilter, gym.wrappers.vector.NormalizeObservation(envs), "the filter inside"),
    ]:
        with pytest.raises(InvalidArgumentError, match=message):
            wrapper(env)


@pytest.mark.parametrize("kind", KINDS)
def test_a_step_before_the_first_reset(kind):
    env = KINDS[kind]()
    with pytest.raises(gym.error.ResetNeeded):
        env.step(env.action_space.sample())
