"""Controllers and filters among wrappers and threads."""

import sys
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
from env_helpers import SCALAR, make, make_vec
from gymnasium import wrappers
from helpers import box

from setpoint_gym.benchmarks import evaluate, load_agent
from setpoint_gym.controllers import (
    LQR,
    ActionFilter,
    AgileMPC,
    ContractiveMPC,
    Controller,
    LayeredMPC,
    OffsetFreeMPC,
    SafetyFilter,
    TrackingMPC,
    TubeMPC,
    VectorSafetyFilter,
)
from setpoint_gym.controllers._base import try_rows
from setpoint_gym.sets import InvalidArgumentError, Plant

NAME = "DoubleIntegrator"


class Altered(gym.Wrapper):
    """It declares nothing of what it does."""

    def __init__(self, env, repeats=1, gain=1.0):
        super().__init__(env)
        self.repeats, self.gain = repeats, gain

    def step(self, action):
        return [self.env.step(self.gain * action) for _ in range(self.repeats)][-1]


class Proportional(Controller):
    def control(self, state, setpoint):
        return 0.01 * np.subtract(setpoint, state)


def assert_predicts_as_on_the_bare_environment(env):
    observation = np.array([1.0, 0.1, -1.0, 0.0])
    found, expected = (LayeredMPC.from_env(each) for each in (env, env.unwrapped))
    assert found.predict(observation)[0] == pytest.approx(expected.predict(observation)[0])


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
    assert_predicts_as_on_the_bare_environment(wrap(make(NAME)))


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
def test_what_would_misread_other_signals_is_refused(wrap, changed, mode):
    env = make_vec(NAME, 1, vectorization_mode=mode, wrappers=[wrap]) if mode else wrap(make(NAME))
    controller = LayeredMPC.from_env(env)
    for misread in (
        lambda: controller.predict(np.zeros(4)),
        lambda: ActionFilter.from_env(env),
        lambda: load_agent("ppo", NAME, env=env),
    ):
        with pytest.raises(InvalidArgumentError, match=f"changes the {changed}"):
            misread()
    env.close()


@pytest.mark.parametrize(
    "kind",
    [LayeredMPC, AgileMPC, TrackingMPC, ContractiveMPC, TubeMPC, LQR, OffsetFreeMPC, Proportional],
)
@pytest.mark.usefixtures("brief_tuning")
def test_behind_other_signals_control_works_and_every_way_to_predict_is_refused(kind):
    plant = Plant(0.5, 1.0, box(1), box(2))
    bare = make("Linear", plant=plant, disturbance=box(0.01) if kind is TubeMPC else None)
    controller = kind.from_env(wrappers.NormalizeObservation(bare))
    expected = kind.from_env(bare).control([0.5], [-0.2])
    assert controller.control([0.5], [-0.2]) == pytest.approx(expected)
    for misread in (
        lambda: controller.predict(np.zeros(2)),
        lambda: controller.predict(np.zeros((3, 2))),
        lambda: try_rows(controller, np.zeros((3, 2)), np.arange(3)),
        lambda: evaluate(controller, wrappers.NormalizeObservation(bare), 2),
    ):
        with pytest.raises(InvalidArgumentError, match="NormalizeObservation changes the obs"):
            misread()


def test_control_works_behind_a_wrapper_that_cannot_be_tried_before_a_reset():
    class FromTheStart(gym.ObservationWrapper):
        def reset(self, **arguments):
            self.start, info = self.env.reset(**arguments)
            return self.observation(self.start), info

        def observation(self, observation):
            return observation - self.start

    controller = LQR.from_env(FromTheStart(make(NAME)))
    assert controller.control([1, 0], [1, 0]) == pytest.approx([0, 0])
    with pytest.raises(InvalidArgumentError, match="FromTheStart changes the observations"):
        controller.predict(np.zeros(4))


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
    assert_predicts_as_on_the_bare_environment(wrap(make(NAME)))


def test_trying_a_wrapper_leaves_it_as_it_was():
    env = wrappers.StickyAction(wrappers.NormalizeObservation(make(NAME)), 0.5)
    env.reset(seed=0)
    before = env.env.obs_rms.count, env.np_random.bit_generator.state
    for layer in (env, env.env):
        with pytest.raises(InvalidArgumentError):
            LayeredMPC.from_env(layer).predict(np.zeros(4))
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


def test_a_controller_made_for_a_wrapper_can_be_scored_on_the_bare_id():
    controller = LQR.from_env(wrappers.NormalizeObservation(make(NAME)))
    assert evaluate(controller, NAME, 3).phi == evaluate(LQR.from_env(make(NAME)), NAME, 3).phi
    with pytest.raises(InvalidArgumentError, match="NormalizeObservation changes"):
        controller.predict(np.zeros(4))


def test_settings_are_read_past_a_user_s_attributes_of_the_same_names():
    env = make(NAME).unwrapped
    expected = AgileMPC.from_env(env).control([1, 0.2], [0, 0])
    vars(env).update(index=7, dynamics="mine")
    assert AgileMPC.from_env(env).control([1, 0.2], [0, 0]) == pytest.approx(expected)
    SafetyFilter(env).reset(seed=0)


@pytest.mark.usefixtures("brief_tuning")
def test_reading_the_dynamics_of_a_sync_vector_does_not_call_them():
    envs = gym.make_vec(
        "setpoint_gym/Linear-v0", 2, "sync", plant=SCALAR, dynamics=lambda x, u: x / 2 + np.tanh(u)
    )
    assert OffsetFreeMPC.from_env(envs).predict(envs.reset(seed=0)[0])[0].shape == (2, 1)
    with pytest.raises(InvalidArgumentError, match=r"no guarantee.*nonlinear"):
        VectorSafetyFilter(envs)
