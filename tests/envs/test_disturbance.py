"""Disturbances: what is drawn, and that nothing else changes."""

import numpy as np
import pytest
from env_helpers import PAPER, SCALAR, half_ranges, make, make_vec
from helpers import box, same_points
from numpy.testing import assert_allclose
from scipy import stats

from setpoint_gym.envs._task import script
from setpoint_gym.envs._task.scenarios import DISTURBANCE_MODES
from setpoint_gym.sets import InvalidArgumentError, Plant, Polytope, robust_invariant_set

UNLIKELY = 1e-3
CALM = Plant(0.5 * np.eye(2), np.eye(2), box(1, 1), box(1, 1))
TRIANGLE = [[-0.1, -0.05], [0.1, -0.05], [-0.1, 0.15]]
SEGMENT = [[-0.02, -0.04], [0.03, 0.06]]


def drawn(W, mode):
    """Shape (steps, copies, states), recovered from the observations."""
    envs = make_vec("Linear", 100, plant=CALM, disturbance=W, disturbance_mode=mode)
    assert (envs.disturbance, envs.disturbance_mode) == (W, mode)
    states = [envs.reset(seed=0)[0], *(envs.step(np.zeros((100, 2)))[0] for _ in range(60))]
    states = np.array(states)[:, :, :2]
    return states[1:] - 0.5 * states[:-1]


def is_uniform(numbers):
    return stats.kstest(numbers.ravel(), "uniform").pvalue > UNLIKELY


def test_uniform_on_a_box_and_independent():
    lower, upper = np.array([[-0.1, -0.01], [0.05, 0.03]])
    shares = (drawn(Polytope.from_bounds(lower, upper), "uniform") - lower) / (upper - lower)
    x, y = shares[..., 0], shares[..., 1]
    assert is_uniform(x)
    assert is_uniform(y)
    for first, second in [(x, y), (x[1:], x[:-1]), (x[1:], y[:-1]), (x[:, 1:], x[:, :-1])]:
        assert stats.pearsonr(first.ravel(), second.ravel()).pvalue > UNLIKELY


def test_uniform_on_a_triangle():
    shares = (drawn(Polytope.from_vertices(TRIANGLE), "uniform") - TRIANGLE[0]) / 0.2
    assert is_uniform(shares.sum(axis=2) ** 2)
    assert is_uniform(shares[..., 0] / shares.sum(axis=2))


def test_uniform_on_flat_sets():
    points = drawn(Polytope.from_vertices(SEGMENT), "uniform")
    assert_allclose(points[..., 1], 2 * points[..., 0], atol=1e-15)
    assert is_uniform((points[..., 0] + 0.02) / 0.05)
    points = drawn(box(0.1, 0.0), "uniform")
    assert_allclose(points[..., 1], 0, atol=1e-15)
    assert is_uniform(points[..., 0] / 0.2 + 0.5)


@pytest.mark.parametrize(
    ("W", "corners"),
    [
        (box(0.1, 0.2), [[0.1, 0.2], [0.1, -0.2], [-0.1, 0.2], [-0.1, -0.2]]),
        (box(0.1, 0.0), [[0.1, 0], [-0.1, 0]]),
        (Polytope.from_vertices(TRIANGLE), TRIANGLE),
        (Polytope.from_vertices(SEGMENT), SEGMENT),
    ],
)
def test_vertices_are_equally_likely(W, corners):
    points = drawn(W, "vertices").reshape(-1, 2).round(12) + 0.0
    seen, counts = np.unique(points, axis=0, return_counts=True)
    assert same_points(seen, corners)
    assert stats.chisquare(counts).pvalue > UNLIKELY


@pytest.mark.parametrize("mode", ["uniform", "vertices"])
def test_the_corners_of_a_large_box_are_never_listed(mode):
    sampler = DISTURBANCE_MODES[mode](box(*[1.0] * 40))
    points = sampler(np.random.default_rng(0).random((sampler.numbers_needed, 1000)))
    assert points.shape == (40, 1000)
    assert np.abs(points).max() <= 1
    assert (np.abs(points) == 1).all() == (mode == "vertices")


def test_reward_and_violation_see_the_disturbed_state():
    env = make("Linear", plant=SCALAR, disturbance=box(0.1), disturbance_mode="vertices")
    outcomes = set()
    for seed in range(10):
        env.reset(seed=seed, options={"state": 0, "setpoint": 0})
        observation, _, terminated, _, info = env.step([0.475])
        assert info["tracking_error"] == pytest.approx(observation[0] + 0.95)
        outcomes.add((round(observation[0], 12), terminated))
    assert outcomes == {(0.85, False), (1.05, True)}


def test_the_observation_bounds_make_room():
    env = make("Linear", plant=SCALAR, disturbance=box(0.4), disturbance_mode="vertices")
    farthest = 0.0
    for seed in range(10):
        env.reset(seed=seed, options={"state": 1})
        observation = env.step([1.0])[0]
        assert observation in env.observation_space
        farthest = max(farthest, observation[0])
    assert farthest == pytest.approx(2.9)


@pytest.mark.parametrize("W", [None, box(0.05, 0.1)])
def test_the_script_foretells_the_episode_whatever_the_actions(W):
    env, rng = make("Linear", plant=CALM, disturbance=W), np.random.default_rng(0)
    state, setpoints, held, disturbances, *_ = script(env.unwrapped._task, 11, 200)
    assert disturbances.any() == (W is not None)
    assert len(np.unique(setpoints, axis=0)) > 2
    assert_allclose(held, 0.5 * setpoints, atol=1e-15)
    observation, _ = env.reset(seed=11)
    for setpoint, push in zip(setpoints, disturbances, strict=True):
        assert_allclose(observation, [*state, *setpoint], atol=1e-14)
        action = rng.uniform(-0.3, 0.3, 2)
        observation, state = env.step(action)[0], 0.5 * state + action + push


def test_a_disturbance_takes_no_numbers_from_the_switches():
    def switches(**settings):
        env = make("Linear", plant=SCALAR, switch_probability=0.3, **settings)
        env.reset(seed=0)
        return [env.step([0.0])[4]["setpoint_changed"] for _ in range(100)]

    assert switches() == switches(disturbance=box(0.1))


@pytest.mark.parametrize("name", PAPER)
def test_starts_and_setpoints_can_be_held_against_it(name):
    plant = make(name).unwrapped.plant
    W = box(*1e-3 * half_ranges(plant.state_set))
    observations, _ = make_vec(name, 2000, disturbance=W).reset(seed=0)
    held = robust_invariant_set(plant, W)
    assert held.contains(observations.reshape(-1, 2)).all()
    assert not held.contains(make_vec(name, 2000).reset(seed=0)[0][:, :2]).all()


def test_a_disturbance_that_is_too_large_is_refused():
    with pytest.raises(InvalidArgumentError, match="too large"):
        make("DoubleIntegrator", disturbance=box(1.0, 0.5))
