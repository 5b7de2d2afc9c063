"""A user's `dynamics` behind rate limits and dead time, against a simulation written by hand."""

import csv
import json
from collections import deque

import gymnasium as gym
import numpy as np
import pytest
from env_helpers import make, make_vec

from setpoint_gym.benchmarks import evaluate
from setpoint_gym.benchmarks._cli import main
from setpoint_gym.controllers import LQR
from setpoint_gym.envs import register_plant
from setpoint_gym.sets import InvalidArgumentError, Plant

IDLE = np.array([1.0, 2.0])
TANKS = {
    "A": [[0.9, 0.0], [0.1, 0.9]],
    "B": [[0.2, 0.0], [0.0, 0.1]],
    "C": np.eye(2),
    "operating_point": {"x": [1, 1], "u": IDLE},
    "x_min": 0,
    "x_max": 4,
    "u_min": IDLE - 1,
    "u_max": IDLE + 1,
}
LAG = {"continuous": True, "dt": 0.1, "u_min": -1, "u_max": 1}


def tanks(levels, flows):
    assert levels.shape == flows.shape == (len(levels), 2)
    upper, lower = np.sqrt(levels).T
    first, second = flows.T
    return levels + np.c_[0.2 * (first - upper), 0.2 * (upper - lower) + 0.1 * np.tanh(second - 2)]


def by_hand(start, wanted, delays, rates):
    """The levels after each step, from rest at the idle flows."""
    pipes = [deque([idle] * delay) for idle, delay in zip(IDLE, delays, strict=True)]
    levels, valves, path = np.array([start]), IDLE, []
    for asked in wanted:
        valves = np.clip(asked, valves - rates, valves + rates)
        for pipe, valve in zip(pipes, valves, strict=True):
            pipe.append(valve)
        levels = tanks(levels, np.array([[pipe.popleft() for pipe in pipes]]))
        path.append(levels[0])
    return np.array(path)


def late_tanks(delays, rates, **more):
    return Plant.from_problem(**TANKS | more, input_delay=delays, du_min=-rates, du_max=rates)


@pytest.mark.parametrize(
    ("delays", "rates", "later"),
    [([0, 0], [0.2, 0.3], 0), ([3, 0], [np.inf] * 2, 0), ([1, 4], [0.2, np.inf], 2)],
)
def test_single_and_vector_environments_follow_the_hand_written_plant(delays, rates, later):
    rates, start = np.array(rates), [1.2, 0.9]
    settings = {"dynamics": tanks, "uncertainty": {"delay": later}}
    settings["plant"] = late_tanks(delays, rates)
    actions = np.random.default_rng(0).uniform(-0.6, 1, (15, 3, 2))
    expected = [
        by_hand(start, IDLE + actions[:, i], np.add(delays, later), rates) for i in range(3)
    ]

    env, envs = make("Linear", **settings), make_vec("Linear", 3, **settings)
    for each in (env, envs):
        each.reset(seed=0, options={"state": start})
    alone = [env.step(action[0])[4]["state"] for action in actions]
    together = [envs.step(action)[4]["state"] for action in actions]
    np.testing.assert_allclose(alone, expected[0], atol=1e-12)
    np.testing.assert_allclose(together, np.stack(expected, axis=1), atol=1e-12)


@pytest.mark.parametrize(
    "system",
    [
        {"A": -1, "B": 2, "C": 1, "input_delay": 0.3},
        {"transfer": [[{"num": [2], "den": [1, 1], "delay": 0.2}]], "input_delay": 0.1},
    ],
)
def test_the_models_own_step_as_dynamics_changes_no_episode(system):
    def lag(states, inputs):
        return np.exp(-0.1) * states + 2 * (1 - np.exp(-0.1)) * inputs

    levels = {"load": 0.05, "noise": 0.01, "mismatch": 0.1, "delay": 1, "jump_probability": 0.2}
    plant = Plant.from_problem(**system | LAG, du_min=-0.3, du_max=0.3)
    paths = []
    for dynamics in (None, lag):
        settings = {"plant": plant, "uncertainty": levels, "max_episode_steps": 9}
        envs = make_vec("Linear", 4, dynamics=dynamics, **settings)
        envs.reset(seed=0)
        paths.append([envs.step(np.full((4, 1), np.sin(step)))[0] for step in range(25)])
    np.testing.assert_allclose(*paths, atol=1e-12)


@pytest.mark.parametrize("batched", [False, True])
def test_evaluate_scores_the_hand_written_plant(batched):
    def policy(observation):
        return np.full((*observation.shape[:-1], 2), 0.5)

    policy.batched = batched
    rates, start = np.array([0.2, 0.3]), [1.2, 0.9]
    plant = late_tanks([2, 1], rates, y_range=[[0.5, 1.5], [0.5, 1.5]])
    settings = {"plant": plant, "dynamics": tanks, "episode_steps": 12, "switch_probability": 0}
    found = evaluate(policy, "Linear", 2, options={"state": start, "setpoint": [1, 1]}, **settings)
    errors = np.abs(by_hand(start, [IDLE + 0.5] * 12, [2, 1], rates) - 1).max(axis=1) / 0.5
    moves = [0.3, 0.2, 0.1]
    assert found.scores == pytest.approx((errors.sum() + 0.1 * sum(moves)) / 12)


@pytest.mark.usefixtures("no_figures")
def test_simulate_and_bench_play_a_registered_plant(tmp_path, request, monkeypatch):
    monkeypatch.setattr("setpoint_gym.benchmarks._simulate.run.Run.draw", lambda *_: None)
    request.addfinalizer(lambda: gym.registry.pop("lab/Late-v0", None))
    rates, start = np.array([0.2, 0.3]), [1.2, 0.9]
    plant = late_tanks([2, 1], rates, start=start, setpoint=[1.5, 1.8])
    register_plant("lab/Late-v0", plant, dynamics=tanks, episode_steps=12)
    lqr = ["--policy", "lqr", "--out"]

    assert main(["simulate", "lab/Late-v0", "--steps", "12", *lqr, str(tmp_path)]) == 0
    with (tmp_path / "run.csv").open() as file:
        rows = list(csv.DictReader(file))
    flows = [[float(row[name]) for name in ("u1", "u2")] for row in rows[:-1]]
    levels = [[float(row[name]) for name in ("x1", "x2")] for row in rows[1:]]
    np.testing.assert_allclose(levels, by_hand(start, flows, [2, 1], rates), atol=1e-8)

    assert (
        main(["bench", "--env", "lab/Late-v0", "--episodes", "3", *lqr, str(tmp_path / "b")]) == 0
    )
    [results] = json.loads((tmp_path / "b" / "results.json").read_text())["environments"]
    expected = evaluate(LQR.from_env(gym.make("lab/Late-v0")), "lab/Late-v0", 3)
    assert results["policies"][0]["phi"]["mean"] == pytest.approx(expected.phi)


@pytest.mark.parametrize(
    ("system", "words"),
    [
        ({"A": -1, "B": 2, "input_delay": 0.25}, "2 successive values of u1.*Make input_delay"),
        ({"transfer": [[{"num": [2], "den": [1, 1], "delay": 0.05}]]}, "the delay in transfer"),
        ({"transfer": [[{"num": [2], "den": [1, 2, 1]}]]}, "needs 2 states and its outputs give 1"),
        ({"A": -1, "B": [[2, 0]], "input_delay": [0, 0.1]}, "u2 after its input_delay"),
    ],
)
def test_what_the_function_could_not_be_given_is_refused(system, words):
    plant = Plant.from_problem(**system | LAG)
    with pytest.raises(InvalidArgumentError, match=words):
        make("Linear", plant=plant, dynamics=lambda states, inputs: states)
