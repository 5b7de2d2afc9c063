"""Environments of stated problems, and the output index."""

import logging

import gymnasium as gym
import numpy as np
import pytest
from env_helpers import make, make_vec
from gymnasium.utils.env_checker import check_env
from helpers import box
from problem_helpers import COLUMN, ROOM, SERVO, STATED, TANKS, Truth, random_problem, saved

from setpoint_gym.benchmarks import evaluate, floor
from setpoint_gym.controllers import AgileMPC, LayeredMPC, SafetyFilter, TubeMPC, VectorSafetyFilter
from setpoint_gym.envs import register_plant
from setpoint_gym.sets import InvalidArgumentError, Plant


def env_of(problem, **settings):
    return make("Linear", plant=Plant.from_problem(**problem), **settings)


def test_info_is_in_the_users_units():
    env = env_of(TANKS, switch_probability=0.0)
    _, info = env.reset(seed=0, options={"state": [4, 8], "setpoint": [14]})
    assert np.allclose(np.r_[info["state"], info["output"], info["output_setpoint"]], [4, 8, 8, 14])
    infos = [env.step([0.5])[4] for _ in range(6)]
    states, outputs = Truth(TANKS).run([each["input"] for each in infos])
    assert np.allclose([each["state"] for each in infos], states[1:])
    assert np.allclose([each["output"] for each in infos], outputs[1:])


def test_an_action_is_held_to_the_rate_limits():
    env = env_of(TANKS)
    env.reset(seed=0, options={"state": [4, 8]})
    inputs = [env.step([action])[4]["input"][0] for action in (1, 1, -1)]
    assert np.allclose(inputs, [2.3, 2.6, 2.3])


def test_only_a_stated_bound_ends_an_episode():
    env = env_of(SERVO, episode_steps=1000).unwrapped
    env.reset(seed=0, options={"state": [0, 0]})
    for _ in range(1000):
        observation, _, violated, _, _ = env.step([1.0])
        assert not violated
        assert observation in env.observation_space
    assert observation[0] > 1000
    env.reset(seed=0, options={"state": [-0.4, -2]})
    assert env.step([1.0])[2]


def test_a_bound_on_an_output_ends_an_episode():
    env = env_of(ROOM)
    env.reset(seed=0, options={"state": [21, 18]})
    _, _, violated, _, info = env.step(env.unwrapped.plant.action_from_input([5.0]))
    assert violated
    assert info["output"][0] > 21.5


def test_the_output_index_by_its_definition():
    env = env_of(TANKS | {"y_range": [[6, 16]], "u_range": [[0, 8]]}, switch_probability=0.0)
    env.reset(seed=0, options={"state": [4, 9], "setpoint": [14]})
    before = 2.0
    for wanted in (2.2, 2.4, 2.3):
        _, reward, _, _, info = env.step(env.unwrapped.plant.action_from_input([wanted]))
        assert -reward == pytest.approx(
            abs(info["output"][0] - 14) / 5 + 0.1 * abs(wanted - before) / 4
        )
        before = wanted


def test_the_files_ranges_give_the_starts_and_setpoints():
    problem = SERVO | {"x_range": [[2, 3], [-0.1, 0.1]], "y_range": [[2, 3]]}
    _, info = make_vec("Linear", 300, plant=Plant.from_problem(**problem)).reset(seed=0)
    for values in (info["output_setpoint"], info["state"][:, 0]):
        assert 2 <= values.min() < 2.2
        assert 2.8 < values.max() <= 3


def test_a_catalogue_plant_under_the_output_index():
    settings = {"index": "output", "episodes": 6}
    env = make("QuadrupleTank", index="output")
    assert np.array_equal(env.reset(seed=3)[0], make("QuadrupleTank").reset(seed=3)[0])
    tuned, untuned = (
        evaluate(AgileMPC.from_env(env, index=index), "QuadrupleTank", **settings)
        for index in ("output", "state")
    )
    assert (floor("QuadrupleTank", **settings) <= tuned.scores).all()
    assert tuned.phi < untuned.phi


@pytest.mark.parametrize("name", STATED)
def test_copies_step_as_single_environments_do(name):
    plant = Plant.from_problem(**STATED[name])
    vector, singles = (
        make_vec("Linear", 3, plant=plant),
        [make("Linear", plant=plant) for _ in "abc"],
    )
    vector.reset(seed=5)
    for seed, single in enumerate(singles, 5):
        single.reset(seed=seed)
    for actions in np.random.default_rng(0).uniform(-1, 1, (20, 3, plant.n_inputs)):
        observations, rewards, violated, _, infos = vector.step(actions)
        for row, single in enumerate(singles):
            observation, reward, _, _, info = single.step(actions[row])
            assert np.allclose(np.r_[observation, reward], np.r_[observations[row], rewards[row]])
            assert np.allclose(info["output"], infos["output"][row])
        if violated.any():
            break


@pytest.mark.parametrize("problem", [TANKS, COLUMN])
def test_rendering(problem):
    env = env_of(problem, render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    for _ in range(10):
        env.step(np.zeros(env.action_space.shape))
    assert (env.render() != first).any()


def test_a_files_horizon_is_lengthened_with_a_notice(tmp_path, caplog):
    with caplog.at_level(logging.WARNING, "setpoint_gym"):
        register_plant("Late-v0", saved(tmp_path, TANKS | {"horizon": 1}))
    env = gym.make(gym.registry.pop("Late-v0"))
    assert f"lengthened to {env.unwrapped.horizon}" in caplog.text
    assert env.unwrapped.horizon > 3


def test_bad_options_name_the_users_quantities():
    env = env_of(TANKS | {"x_names": ["upper", "lower"]})
    with pytest.raises(InvalidArgumentError, match="upper ≤ 9 with 10"):
        env.reset(options={"state": [10, 8]})
    with pytest.raises(InvalidArgumentError, match=r"setpoint.*nearest.*\b18\b"):
        env.reset(options={"setpoint": [20]})


def test_a_disturbance_on_a_stated_problem_is_withstood():
    env = env_of(SERVO, disturbance=box(0.002, 0.01), disturbance_mode="vertices")
    found = evaluate(TubeMPC.from_env(env), "Linear", 3, **env.spec.kwargs)
    assert found.failure_rate == 0


@pytest.mark.parametrize("seed", range(12))
def test_random_problems_are_sound(seed):
    plant = Plant.from_problem(**random_problem(seed))
    check_env(make("Linear", plant=plant).unwrapped, skip_render_check=True)

    rng, filtered = np.random.default_rng(seed), SafetyFilter(make("Linear", plant=plant))
    filtered.reset(seed=seed)
    for action in rng.choice([-1.0, 1.0], (3, plant.n_inputs)).repeat(20, axis=0):
        assert not filtered.step(action)[2]
    copies = VectorSafetyFilter(make_vec("Linear", 3, plant=plant))
    copies.reset(seed=seed)
    for actions in rng.uniform(-1, 1, (15, 3, plant.n_inputs)):
        assert not copies.step(actions)[2].any()

    settings = {"plant": plant, "episodes": 2, "episode_steps": 50, "switch_probability": 0.05}
    least = floor("Linear", **settings)
    for kind in (AgileMPC, LayeredMPC):
        found = evaluate(kind.from_env(filtered), "Linear", **settings)
        assert found.failure_rate == 0
        assert (found.scores >= least).all()
        assert least.min() > 0


def test_a_loop_that_diverges_without_bounds_is_not_passed_over():
    plant = Plant.from_problem(A=1.2, B=1, C=1, u_min=-1, u_max=1, start=[1], setpoint=[0])
    with pytest.warns(UserWarning, match="strayed in 2 of 2"):
        found = evaluate(lambda observation: [1.0], "Linear", 2, plant=plant, episode_steps=100)
    assert all("counts as a failure's" in message for message in found.messages)
    of_a_failure = make("Linear", plant=plant, episode_steps=100).unwrapped.violation_penalty / 100
    assert found.scores == pytest.approx([of_a_failure] * 2)


def test_the_floor_charges_the_first_move_from_the_operating_input():
    """That input is far from the middle of its range. One step allows a search of all actions."""
    lag = {"A": 0.5, "B": 0.5, "C": 1, "u_min": 0, "u_max": 10}
    plant = Plant.from_problem(**lag, operating_point={"x": [1], "u": [1]}, y_range=[1, 9])
    options = {"state": [4], "setpoint": [5]}
    envs = make_vec("Linear", 1001, plant=plant)
    envs.reset(seed=0, options=options)
    terms = envs.step(np.linspace(-1, 1, 1001)[:, None])[4]["tracking_error"]
    (least,) = floor("Linear", 1, options=options, plant=plant, episode_steps=1)
    assert least == pytest.approx(terms.min(), abs=1e-6)
