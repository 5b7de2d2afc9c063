"""Controllers and filters among wrappers and threads."""

import sys
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
from env_helpers import make, make_vec
from gymnasium import wrappers
from helpers import box

from setpoint_gym.benchmarks import load_agent
from setpoint_gym.controllers import LayeredMPC, SafetyFilter, TubeMPC, VectorSafetyFilter
from setpoint_gym.sets import InvalidArgumentError

NAME = "DoubleIntegrator"


class Altered(gym.Wrapper):
    """It declares nothing of what it does."""

    def __init__(self, env, repeats=1, gain=1.0):
        super().__init__(env)
        self.repeats, self.gain = repeats, gain

    def step(self, action):
        return [self.env.step(self.gain * action) for _ in range(self.repeats)][-1]


def drive(env, steps=50):
    env.reset(seed=0)
    for action in np.random.default_rng(0).uniform(-1, 1, (steps, *env.action_space.shape)):
        assert not np.any(env.step(action)[2])


@pytest.mark.parametrize("change", [{"repeats": 4}, {"gain": 0.999}])
def test_the_filter_raises_on_the_first_step_that_the_model_rules_out(change):
    with pytest.raises(InvalidArgumentError, match=r"a step led to.*wrapper inside the filter"):
        drive(SafetyFilter(Altered(make(NAME), **change)), 1)


def test_more_than_the_disturbance_is_noticed_too():
    settings = {"disturbance": box(0.002, 0.001), "disturbance_mode": "vertices"}
    drive(SafetyFilter(make(NAME, **settings)))
    with pytest.raises(InvalidArgumentError, match="and a disturbance"):
        drive(SafetyFilter(Altered(make(NAME, **settings), gain=0.9)), 5)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: wrappers.StickyAction(env, 0.25),
        lambda env: wrappers.DelayObservation(env, 1),
        lambda env: Altered(env, repeats=2),
    ],
)
def test_the_vector_filter_notices_what_wraps_the_copies(wrap, mode):
    def copies(*wrapped):
        vector = {"vectorization_mode": "sync", "vector_kwargs": {"autoreset_mode": mode}}
        return make_vec(NAME, 3, wrappers=wrapped, max_episode_steps=7, **vector)

    drive(VectorSafetyFilter(copies(wrappers.RecordEpisodeStatistics)))
    with pytest.raises(InvalidArgumentError, match="inside that wrapper"):
        drive(VectorSafetyFilter(copies(wrap)))


@pytest.mark.parametrize(
    "wrap",
    [
        wrappers.RecordEpisodeStatistics,
        wrappers.NormalizeReward,
        lambda env: wrappers.Autoreset(wrappers.TimeLimit(env, 7)),
    ],
)
def test_harmless_wrappers_are_welcome(wrap):
    drive(SafetyFilter(wrap(make(NAME))))
    assert LayeredMPC.from_env(wrap(make(NAME))).horizon == 3


@pytest.mark.parametrize(
    ("wrap", "changed"),
    [
        (lambda env: wrappers.RescaleAction(env, np.zeros(2), np.ones(2)), "actions"),
        (lambda env: wrappers.TransformObservation(env, lambda o: o / 2, None), "observations"),
        (wrappers.NormalizeObservation, "observations"),
        (lambda env: wrappers.FrameStackObservation(env, 2), "observations"),
    ],
)
@pytest.mark.parametrize("mode", [None, "sync", "async"])
def test_from_env_refuses_other_signals(wrap, changed, mode):
    env = make_vec(NAME, 1, vectorization_mode=mode, wrappers=[wrap]) if mode else wrap(make(NAME))
    for build in (LayeredMPC.from_env, lambda env: load_agent("ppo", NAME, env=env)):
        with pytest.raises(InvalidArgumentError, match=f"changes the {changed}"):
            build(env)
    env.close()


@pytest.mark.parametrize(
    "wrap",
    [
        wrappers.ClipAction,
        wrappers.FlattenObservation,
        lambda env: wrappers.DtypeObservation(env, np.float32),
    ],
)
@pytest.mark.filterwarnings("ignore:.*precision lowered")
def test_from_env_takes_wrappers_that_change_nothing_that_matters(wrap):
    assert LayeredMPC.from_env(wrap(make(NAME))).horizon == 3


def test_trying_a_wrapper_leaves_it_as_it_was():
    env = wrappers.StickyAction(wrappers.NormalizeObservation(make(NAME)), 0.5)
    env.reset(seed=0)
    before = env.env.obs_rms.count, env.np_random.bit_generator.state
    for layer in (env, env.env):
        with pytest.raises(InvalidArgumentError):
            LayeredMPC.from_env(layer)
    assert (env.env.obs_rms.count, env.np_random.bit_generator.state) == before


@pytest.fixture
def eager_threads():
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(usual)


@pytest.mark.usefixtures("eager_threads")
@pytest.mark.parametrize("name", [NAME, "QuadrupleTank"])
def test_threads_get_the_right_action_or_a_clear_error(name):
    env = make(name)
    observations = make_vec(name, 80).reset(seed=0)[0]

    def actions(policy):
        found = []
        for observation in observations:
            try:
                found.append(policy.predict(observation, episode_start=[True])[0])
            except RuntimeError as error:
                assert "one for each thread" in str(error)  # noqa: PT017
                found.append(np.full(2, np.nan))
        return np.array(found)

    expected, shared = actions(LayeredMPC.from_env(env)), LayeredMPC.from_env(env)
    with ThreadPoolExecutor(4) as threads:
        together = np.array(list(threads.map(actions, [shared] * 4)))
        apart = list(threads.map(lambda _: actions(LayeredMPC.from_env(env)), range(4)))
    assert np.isnan(together).any()
    assert np.nanmax(np.abs(together - expected)) < 1e-6
    assert np.allclose(apart, expected, atol=1e-6)


def test_the_tubes_nominal_plant_keeps_its_outputs():
    env = make(NAME, disturbance=box(0.002, 0.001))
    assert np.array_equal(TubeMPC.from_env(env).nominal_plant.C, env.unwrapped.plant.C)
