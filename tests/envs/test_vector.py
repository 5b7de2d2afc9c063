"""The native vector environment against Gymnasium's loop over single ones."""

import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from env_helpers import EVERY, PAPER, SCALAR, make, make_vec
from gymnasium.vector import AutoresetMode
from helpers import box
from numpy.testing import assert_allclose, assert_array_equal

from setpoint_gym.controllers import VectorSafetyFilter

KEYS = ("cost", "tracking_error", "input", "setpoint_changed")


def pair(name, copies, mode=AutoresetMode.NEXT_STEP, **settings):
    singles = [lambda: make(name, **settings)] * copies
    looped = gym.vector.SyncVectorEnv(singles, autoreset_mode=mode)
    return make_vec(name, copies, autoreset_mode=mode, **settings), looped


def assert_close(found, expected):
    assert_allclose(np.asarray(found, float), np.asarray(expected, float), rtol=1e-9, atol=1e-9)


def assert_same_info(found, expected, mask):
    for key in KEYS if mask.any() else ():
        assert expected[f"_{key}"][mask].all()
        assert not expected[key][~mask].any()  # a reset gives zeros
        assert found[f"_{key}"][mask].all()
        assert_close(found[key][mask], expected[key][mask])


def compare(native, looped, steps, options=None, seed=5):
    """Step both at random. Returns how many episodes terminated, and how many were truncated."""
    mode, rng, ends = native.metadata["autoreset_mode"], np.random.default_rng(0), np.zeros(2)
    assert_close(*(envs.reset(seed=seed, options=options)[0] for envs in (native, looped)))
    waiting = np.zeros(native.num_envs, dtype=bool)
    for _ in range(steps):
        actions = rng.uniform(-1.2, 1.2, native.action_space.shape)
        (*found, info), (*expected, reference) = native.step(actions), looped.step(actions)
        for mine, theirs in zip(found, expected, strict=True):
            assert (mine.shape, mine.dtype) == (theirs.shape, theirs.dtype)
            assert_close(mine, theirs)
        ends += np.sum(found[2:], axis=1)
        ended = found[2] | found[3]
        for key in KEYS:
            assert_array_equal(info[f"_{key}"], ~waiting)
            assert not info[key][waiting].any()
        same_step = mode is AutoresetMode.SAME_STEP
        assert_same_info(info, reference, ~ended if same_step else ~waiting)
        assert ("final_obs" in info) == ("final_obs" in reference)
        if "final_obs" in info:
            assert_array_equal([info["_final_obs"], info["_final_info"]], [ended, ended])
            assert_close(info["final_obs"][ended], np.stack(reference["final_obs"][ended]))
            assert_same_info(info["final_info"], reference["final_info"], ended)
        if mode is AutoresetMode.NEXT_STEP:
            waiting = ended
        elif mode is AutoresetMode.DISABLED and ended.any():
            assert_close(*(e.reset(options={"reset_mask": ended})[0] for e in (native, looped)))
    return ends


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("name", [*PAPER, "Linear"])
def test_single_and_vector_agree(name, mode):
    native, looped = pair(name, 6, mode, max_episode_steps=9, switch_probability=0.2)
    assert compare(native, looped, 30).all()


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("name", sorted({*EVERY} - {*PAPER, "Linear"}))
def test_single_and_vector_agree_on_the_larger_plants(name, mode):
    native, looped = pair(name, 2, mode, max_episode_steps=4, switch_probability=0.3)
    # A new start is slow to draw on these plants, and other tests draw those of seed 0 too.
    assert compare(native, looped, 8, seed=0).sum() >= 2


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("draw", ["uniform", "vertices"])
def test_single_and_vector_agree_under_disturbances(draw, mode):
    settings = {"disturbance": box(0.005, 0.001), "disturbance_mode": draw}
    native, looped = pair("DoubleIntegrator", 4, mode, max_episode_steps=70, **settings)
    assert compare(native, looped, 100, {"state": [0, 0]})[0]
    settings |= {"plant": SCALAR, "disturbance": box(0.01), "max_episode_steps": 150}
    native, looped = pair("Linear", 2, mode, **settings)
    assert_close(native.reset(seed=0)[0], looped.reset(seed=0)[0])
    for _ in range(150):  # past the block of disturbances that a single environment draws ahead
        assert_close(native.step(np.zeros((2, 1)))[1], looped.step(np.zeros((2, 1)))[1])


@pytest.mark.parametrize("mode", AutoresetMode)
def test_options_last_for_one_episode(mode):
    options = {"state": [0, 0], "schedule": {0: [0, 0], 2: [1, 0], 3: [1, 0], 7: [-1, 0]}}
    native, looped = pair("DoubleIntegrator", 3, mode, max_episode_steps=5, switch_probability=0.3)
    assert compare(native, looped, 20, options)[1]


def test_spaces_and_metadata():
    native, looped = pair("DoubleIntegrator", 3)
    assert isinstance(native, gym.vector.VectorEnv)
    assert not isinstance(native, gym.vector.SyncVectorEnv)
    for name in ("observation_space", "action_space"):
        assert getattr(native, name) == getattr(looped, name)
        assert getattr(native, f"single_{name}") == getattr(looped, f"single_{name}")
    other = make_vec("DoubleIntegrator", 3, autoreset_mode="SameStep")
    assert other.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP
    assert native.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP


def test_seeds_and_options_for_each_copy():
    envs, env = make_vec("DoubleIntegrator", 3), make("DoubleIntegrator")
    first = envs.reset(seed=[7, 2**70, 7])[0]
    assert_close(first, [env.reset(seed=seed)[0] for seed in (7, 2**70, 7)])
    assert_close(envs.reset(seed=[None, 1, 1])[0][0], env.reset()[0])
    states, setpoints = [[1, 0], [2, 0], [3, 0]], [[-1, 0], [-2, 0], [-3, 0]]
    options = {"state": states, "setpoint": setpoints}
    assert_array_equal(envs.reset(options=options)[0], np.hstack([states, setpoints]))


@pytest.mark.parametrize("mask", [[False, True, False], [False] * 3])
def test_a_mask_leaves_the_other_copies_alone(mask):
    envs, twin, mask = make_vec("LimonUnstable", 3), make_vec("LimonUnstable", 3), np.array(mask)
    before = envs.reset(seed=0)[0]
    twin.reset(seed=0)
    after = envs.reset(options={"reset_mask": mask, "state": [0, 0]})[0]
    assert_array_equal((after != before).any(axis=1), mask)
    for _ in range(10):
        found, expected = (e.step(np.zeros((3, 1)))[0] for e in (envs, twin))
        assert_close(found[~mask], expected[~mask])


def test_steps_need_resets():
    envs = make_vec("Linear", 2, plant=SCALAR, autoreset_mode="Disabled")
    actions = np.array([[0.0], [1.0]])
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(actions)
    with pytest.raises(gym.error.ResetNeeded):
        envs.reset(options={"reset_mask": np.array([True, False])})
    envs.reset(seed=0)
    assert envs.step(actions)[2].tolist() == [False, True]
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(actions)


def test_no_limit():
    envs = make_vec("Linear", 1, plant=SCALAR, max_episode_steps=-1)
    envs.reset(seed=0)
    assert not any(envs.step(np.zeros((1, 1)))[3][0] for _ in range(250))


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("copies", [1, 5])
def test_results_share_no_memory(copies, mode):
    def arrays(value):
        if isinstance(value, np.ndarray):
            return [value]
        parts = value.values() if isinstance(value, dict) else value
        return [array for part in parts for array in arrays(part)]

    envs, twin = (make_vec("LimonUnstable", copies, autoreset_mode=mode) for _ in range(2))
    envs.reset(seed=0)[0][:] = 0
    twin.reset(seed=0)
    for _ in range(10):
        actions = np.ones((copies, 1))
        found, expected = arrays(envs.step(actions)), arrays(twin.step(actions.copy()))
        assert (actions == 1).all()
        for mine, theirs in zip(found, expected, strict=True):
            assert_array_equal(mine, theirs)
            mine[...] = 1


@pytest.mark.parametrize("filtered", [False, True])
def test_memory_stays_flat_over_a_million_steps(filtered):
    envs = make_vec("DoubleIntegrator", 4096)
    envs = VectorSafetyFilter(envs) if filtered else envs
    envs.reset(seed=0)
    envs.action_space.seed(0)
    tracemalloc.start()
    try:
        sizes = []
        for steps in (25, 250):
            for _ in range(steps):
                envs.step(envs.action_space.sample())
            sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert sizes[1] - sizes[0] < 100_000
