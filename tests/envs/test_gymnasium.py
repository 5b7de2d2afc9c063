"""The environments among Gymnasium's own tools, and their pictures."""

import copy
import pickle
import subprocess
import sys
import warnings

import gymnasium as gym
import matplotlib
import numpy as np
import pytest
from env_helpers import EVERY, SCALAR, make, make_vec
from gymnasium.utils.env_checker import check_env, data_equivalence
from helpers import box
from numpy.testing import assert_allclose, assert_array_equal

from setpoint_gym.controllers import SafetyFilter, VectorSafetyFilter
from setpoint_gym.envs._rendering.drawing import SETPOINT, TRAIL
from setpoint_gym.sets import Plant, Polytope

matplotlib.use("Agg")  # the checker tries the human mode too, and must open no window
COPIERS = [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))]


def python(code, folder):
    command = [sys.executable, "-W", "error", "-c", code]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout


def test_the_registry():
    larger = {"CSTR", "QuadrupleTank", "AFTI16", "OscillatingMasses", "BallAndPlate", "Crazyflie"}
    paper = {"DoubleIntegrator", "DoubleIntegratorTransposed", "LimonUnstable"}
    assert set(EVERY) == paper | larger | {"Linear"}


@pytest.mark.parametrize("name", EVERY)
def test_check_env(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_env(make(name).unwrapped)
    assert [str(warning.message) for warning in caught] == []


def test_check_env_with_a_disturbance():
    env = make("LimonUnstable", disturbance=box(0.005, 0.005)).unwrapped
    check_env(env, skip_render_check=True)


def test_make_needs_no_import_and_loads_nothing_heavy(tmp_path):
    code = """
import sys, gymnasium as gym
env = gym.make("setpoint_gym:setpoint_gym/DoubleIntegrator-v0", render_mode="rgb_array")
env.reset(seed=0)
print(env.step(env.action_space.sample())[0].shape)
print({"cvxpy", "matplotlib", "torch", "dask"} & set(sys.modules))
"""
    assert python(code, tmp_path).splitlines() == ["(4,)", "set()"]


def test_the_import_loads_nothing_beyond_gymnasium(tmp_path):
    code = """
import sys, gymnasium
before = set(sys.modules)
import setpoint_gym
print(sorted(set(sys.modules) - before))
"""
    expected = [f"setpoint_gym{part}" for part in ("", "._version", ".envs", ".envs._registry")]
    assert python(code, tmp_path).strip() == str(expected)


def assert_same_future(env, copier):
    """A copy made in mid-episode goes on as the original does, into the next episode."""
    env.reset(seed=0)
    env.action_space.seed(0)
    env.step(env.action_space.sample() / 10)
    twin = copier(env)
    actions = [env.action_space.sample() / 10 for _ in range(5)]
    futures = [[*map(each.step, actions), each.reset()] for each in (env, twin)]
    assert data_equivalence(*map(tuple, futures), exact=True)


@pytest.mark.parametrize("copier", COPIERS, ids=["deepcopy", "pickle"])
@pytest.mark.parametrize("name", EVERY)
def test_copies(name, copier):
    assert_same_future(make(name, switch_probability=0.5), copier)


@pytest.mark.parametrize("copier", COPIERS, ids=["deepcopy", "pickle"])
@pytest.mark.parametrize("mode", ["uniform", "vertices"])
def test_copies_of_disturbed_filtered_and_vector_environments(mode, copier):
    settings = {"disturbance": box(0.005, 0.001), "disturbance_mode": mode}
    assert_same_future(SafetyFilter(make("DoubleIntegrator", **settings)), copier)
    assert_same_future(VectorSafetyFilter(make_vec("DoubleIntegrator", 99, **settings)), copier)


def test_copies_of_an_environment_that_has_drawn():
    env = make("LimonUnstable", render_mode="rgb_array")
    env.reset(seed=0)
    frame = env.render()
    for copier in COPIERS:
        assert_array_equal(copier(env).render(), frame)


def test_the_spec_rebuilds_a_filtered_environment():
    env = SafetyFilter(make("LimonUnstable", switch_probability=0.5))
    rebuilt = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    assert isinstance(rebuilt, SafetyFilter)
    assert rebuilt.unwrapped.switch_probability == 0.5


def test_async_vector_env():
    settings = {"vectorization_mode": "async", "vector_kwargs": {"context": "spawn"}}
    remote = VectorSafetyFilter(make_vec("LimonUnstable", 2, max_episode_steps=8, **settings))
    native = VectorSafetyFilter(make_vec("LimonUnstable", 2, max_episode_steps=8))
    try:
        assert_allclose(remote.reset(seed=0)[0], native.reset(seed=0)[0])
        for _ in range(20):
            found, expected = remote.step(np.ones((2, 1))), native.step(np.ones((2, 1)))
            assert_allclose(np.c_[found[:4]], np.c_[expected[:4]], atol=1e-9)
            assert_array_equal(found[4]["intervened"], expected[4]["intervened"])
    finally:
        remote.close()


def test_episode_statistics_give_phi():
    env = gym.wrappers.RecordEpisodeStatistics(make("Linear", plant=SCALAR))
    envs = gym.wrappers.vector.RecordEpisodeStatistics(make_vec("Linear", 2, plant=SCALAR))
    env.reset(seed=1)
    envs.reset(seed=0)
    for _ in range(2):
        infos = [env.step([0.1])[4] for _ in range(200)]
        phi = np.mean([info["tracking_error"] for info in infos])
        assert infos[-1]["episode"]["r"] == pytest.approx(-200 * phi)
        episodes = [envs.step(np.full((2, 1), 0.1))[4] for _ in range(201)][199]["episode"]
        assert (episodes["r"][1], episodes["l"][1]) == (pytest.approx(-200 * phi), 200)
        env.reset()


@pytest.mark.extra
def test_record_video(tmp_path):
    from moviepy import VideoFileClip

    inner = make("DoubleIntegrator", render_mode="rgb_array")
    with gym.wrappers.RecordVideo(inner, str(tmp_path / "videos")) as env:
        env.reset(seed=0)
        for _ in range(9):
            env.step([0.0, 0.0])
    (path,) = (tmp_path / "videos").glob("*.mp4")
    with VideoFileClip(str(path)) as clip:
        assert (clip.size, clip.fps) == ([640, 480], 20)
        assert clip.n_frames in (9, 10)  # MoviePy may round the last one away


def pixels(frame, colour):
    """The rows and columns that have exactly this colour, above the legend."""
    return (frame[:-45] == list(bytes.fromhex(colour[1:]))).all(axis=2).nonzero()


def test_the_plane_shows_state_and_setpoint_where_they_are():
    envs = make_vec("DoubleIntegrator", 2, render_mode="rgb_array")
    envs.reset(options={"state": [[-4, 0.5], [4, -0.5]], "setpoint": [[3, 0], [-3, 0]]})
    for frame, sign in zip(envs.render(), (1, -1), strict=True):
        assert (frame.shape, frame.dtype) == ((480, 640, 3), np.uint8)
        state, setpoint = (np.mean(pixels(frame, colour), axis=1) for colour in (TRAIL, SETPOINT))
        assert_allclose(sign * (setpoint - state), [60, 360], rtol=0.1)


def test_time_series_grow_and_start_afresh():
    env = make("CSTR", render_mode="rgb_array")
    env.reset(seed=0, options={"state": [0, 0, 0]})
    ends = []
    for _ in range(2):
        for _ in range(30):
            env.step([0.0, 0.0])
        ends.append(pixels(env.render(), TRAIL)[1].max())
    assert ends[1] - ends[0] == pytest.approx(0.3 * 420, rel=0.1)
    env.reset()
    assert not len(pixels(env.render(), TRAIL)[0])


def test_placeholder_bounds_do_not_flatten_a_time_series():
    plant = Plant(0.5, 1.0, Polytope.from_bounds([-1e4], [1e4]), box(1.0))
    env = make("Linear", plant=plant, render_mode="rgb_array", switch_probability=0.0)
    env.reset(options={"state": 0, "setpoint": 0})
    for step in range(40):
        env.step([1.0 if step < 20 else -1.0])
    assert np.ptp(pixels(env.render(), TRAIL)[0]) > 25


def test_human_mode_draws_one_figure_and_closes_it(caplog):
    from matplotlib import pyplot

    before = len(pyplot.get_fignums())
    with make("LimonUnstable", render_mode="human") as env:
        env.reset(seed=0)
        env.step([0.0])
        assert env.render() is None
        assert len(pyplot.get_fignums()) == before + 1
        assert pyplot.gcf().get_suptitle() == "step 1"
    assert len(pyplot.get_fignums()) == before
    assert caplog.text.count("no window can be opened") == 1
