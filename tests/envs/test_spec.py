"""Specs as JSON, which is how Minari records an environment, and arguments that cannot work."""

import json
import subprocess
import sys
from importlib import import_module

import gymnasium as gym
import numpy as np
import pytest
from env_helpers import LOPSIDED, make, make_vec
from gymnasium.envs.registration import EnvSpec
from helpers import box
from problem_helpers import COLUMN, TANKS, saved

from setpoint_gym.controllers import SafetyFilter
from setpoint_gym.envs import register_plant
from setpoint_gym.sets import InvalidArgumentError, Plant, Polytope

TRIANGLE = Polytope.from_vertices([[-0.002, -0.001], [0.003, 0], [0, 0.002]])


def episode(env):
    steps = [env.reset(seed=4)[0]]
    for action in np.random.default_rng(0).uniform(-0.2, 0.2, (20, *env.action_space.shape)):
        observation, reward, *_ = env.step(action)
        steps += [observation, reward]
    return np.concatenate(steps, axis=None)


def assert_recovered(env):
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert np.allclose(episode(again), episode(env), rtol=1e-9, atol=1e-9)
    assert np.allclose(again.unwrapped.Q, env.unwrapped.Q)
    assert again.spec.to_json() == env.spec.to_json()


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("DoubleIntegrator", {"disturbance": box(0.005, 0.001)}),
        ("DoubleIntegrator", {"disturbance": TRIANGLE}),
        ("DoubleIntegrator", {"disturbance": TRIANGLE, "disturbance_mode": "vertices"}),
        ("DoubleIntegrator", {"Q": np.diag([1.0, 2.0]), "horizon": np.int64(4)}),
        ("Linear", {"plant": LOPSIDED}),
        ("Linear", {"plant": Plant(0.9, 0.1, box(1), box(1), C=2)}),
        ("Linear", {"plant": Plant(0.9, 0.1, box(np.inf), box(1))}),
        ("Linear", {"plant": Plant.from_problem(**COLUMN)}),
    ],
)
def test_json_makes_the_environment_again(name, settings):
    assert_recovered(make(name, **settings))


def test_a_wrapped_a_vector_and_a_registered_one(tmp_path):
    assert_recovered(SafetyFilter(make("Linear")))
    envs = make_vec("Linear", 2)
    assert np.allclose(episode(gym.make_vec(EnvSpec.from_json(envs.spec.to_json()))), episode(envs))
    register_plant("Tanks-v0", saved(tmp_path, TANKS | {"horizon": 12, "index": "state"}))
    spec = gym.registry.pop("Tanks-v0")
    assert gym.make(EnvSpec.from_json(spec.to_json())).unwrapped.horizon == 12
    assert_recovered(gym.make(spec))
    assert isinstance(gym.make(spec).spec.kwargs["plant"], Plant)


def test_specs_name_only_public_paths():
    (wrapper,) = SafetyFilter(make("LimonUnstable")).spec.additional_wrappers
    paths = {wrapper.entry_point}
    for spec in gym.registry.values():
        if spec.namespace == "setpoint_gym":
            paths |= {spec.entry_point, spec.vector_entry_point}
    for path in paths:
        module, name = path.split(":")
        assert "._" not in module
        assert name in import_module(module).__all__


class OwnFilter(SafetyFilter):
    pass


def test_a_users_subclass_of_the_filter_keeps_its_own_path():
    assert type(gym.make(OwnFilter(make("LimonUnstable")).spec)) is OwnFilter


@pytest.mark.parametrize("module", ["_filter", "_safety.wrappers"])
def test_the_private_paths_that_releases_stored_open_in_a_new_process(module):
    stored = json.loads(SafetyFilter(make("LimonUnstable")).spec.to_json())
    (wrapper,) = stored["additional_wrappers"]
    wrapper["entry_point"] = f"setpoint_gym.controllers.{module}:SafetyFilter"
    program = (
        "import sys, gymnasium as gym;"
        "spec = gym.envs.registration.EnvSpec.from_json(sys.argv[1]);"
        "print(gym.make(spec).spec.additional_wrappers[0].entry_point)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program, json.dumps(stored)])
    assert printed.strip() == b"setpoint_gym.controllers:SafetyFilter"


def test_an_unknown_keyword_is_named_with_those_that_exist():
    for build in (make, lambda name, **settings: make_vec(name, 2, **settings)):
        with pytest.raises(InvalidArgumentError, match=r"no argument 'horizn'; it takes.*horizon"):
            build("DoubleIntegrator", horizn=3)


def test_more_copies_than_fit_in_memory():
    with pytest.raises(InvalidArgumentError, match=r"num_envs.*GB of memory"):
        make_vec("DoubleIntegrator", 10**11)
