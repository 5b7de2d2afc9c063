"""The environments' specification, line by line, against arithmetic of its own."""

import gymnasium as gym
import numpy as np
import pytest
from env_helpers import EVERY, LOPSIDED, PAPER, SCALAR, half_ranges, make, make_vec
from helpers import box, reaches
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from setpoint_gym.envs import TrackingEnv
from setpoint_gym.sets import Plant, Polytope, controllable_sets

UNLIKELY = 1e-3


def nearest_in_polygon(corners, point):
    """By trying each edge. The corners run counter-clockwise."""
    edges, to_point = np.roll(corners, -1, axis=0) - corners, point - corners
    if (edges[:, 0] * to_point[:, 1] >= edges[:, 1] * to_point[:, 0]).all():
        return point
    shares = ((to_point * edges).sum(axis=1) / (edges**2).sum(axis=1)).clip(0, 1)
    feet = corners + shares[:, None] * edges
    return feet[np.linalg.norm(feet - point, axis=1).argmin()]


def expected_input(plant, action):
    lower, upper = plant.input_set.bounds
    action = np.clip(action, -1, 1)
    if plant is LOPSIDED:
        corners = 2 * (plant.input_set.vertices - lower) / (upper - lower) - 1
        action = nearest_in_polygon(corners, action)
    return lower + (action + 1) / 2 * (upper - lower)


def excess(plant, state):
    """How far a state is outside X, in half-ranges."""
    X = plant.state_set
    return ((X.H @ state - X.h) / np.linalg.norm(X.H * half_ranges(X), axis=1)).max()


@pytest.mark.parametrize(
    ("name", "A", "B", "x", "u", "horizon", "Q", "R"),
    [
        (PAPER[0], [[1, 1], [0, 1]], [[0, 0.5], [1, 0.5]], [5, 1], [0.05, 0.05], 3, 0.5, 2),
        (PAPER[1], [[1, 1], [0, 1]], [[0, 1], [0.5, 0.5]], [5, 1], [0.05, 0.05], 3, 0.5, 2),
        (PAPER[2], [[1.2775, -1.3499], [1, 0]], [[0], [1]], [5, 5], [1], 5, 1, 10),
    ],
)
def test_the_papers_plants_and_settings(name, A, B, x, u, horizon, Q, R):
    env = make(name)
    inner = env.unwrapped
    assert_array_equal(inner.plant.A, A)
    assert_array_equal(inner.plant.B, B)
    assert_array_equal(inner.plant.state_set.bounds, np.outer([-1, 1], x))
    assert_array_equal(inner.plant.input_set.bounds, np.outer([-1, 1], u))
    assert_array_equal([inner.Q, inner.T], [Q * np.eye(2), 100 * np.eye(2)])
    assert_array_equal(inner.R, R * np.eye(len(u)))
    assert (inner.horizon, inner.switch_probability) == (horizon, 0.02)
    assert (env.spec.max_episode_steps, inner.disturbance, inner.scaled_error) == (200, None, False)


@pytest.mark.parametrize("name", EVERY)
def test_every_step_matches_the_equations(name):
    env = make(name, switch_probability=0.3)
    inner, rng = env.unwrapped, np.random.default_rng(0)
    plant = inner.plant
    n, m = plant.B.shape
    x_range, u_range = half_ranges(plant.state_set), half_ranges(plant.input_set)
    x_unit, u_unit = (x_range, u_range) if inner.scaled_error else (1.0, 1.0)
    assert env.action_space == gym.spaces.Box(-1.0, 1.0, (m,), np.float64)
    assert env.observation_space.is_bounded()
    options = {"state": plant.equilibria.vertices.mean(axis=0)}
    observation, info = env.reset(seed=0, options=options)
    assert info.keys() == {"cost", "tracking_error", "input", "setpoint_changed"}
    assert not any(np.any(value) for value in info.values())
    for _ in range(150):
        action = rng.uniform(-1.3, 1.3, m)
        state, setpoint = observation[:n], observation[n:]
        applied = expected_input(plant, action)
        following = plant.A @ state + plant.B @ applied
        held = plant.steady_input(setpoint)
        assert_allclose((plant.A @ setpoint + plant.B @ held - setpoint) / x_range, 0, atol=1e-9)
        error = np.abs((following - setpoint) / x_unit).max()
        error += np.abs((applied - held) / u_unit).max()
        left = bool(excess(plant, following) > 1e-6)

        observation, reward, terminated, truncated, info = env.step(action)
        assert observation.dtype == np.float64
        assert observation in env.observation_space
        assert_allclose((observation[:n] - following) / x_range, 0, atol=1e-12)
        assert_allclose((info["input"] - applied) / u_range, 0, atol=1e-12)
        assert info["tracking_error"] == pytest.approx(error, abs=1e-9)
        assert reward == pytest.approx(-error - left * inner.violation_penalty, abs=1e-9)
        assert terminated is left
        assert info["cost"] == float(left)
        assert info["setpoint_changed"] == (observation[n:] != setpoint).any()
        assert info.keys() == {"cost", "tracking_error", "input", "setpoint_changed"}
        assert type(reward) is float
        assert type(info["cost"]) is type(info["tracking_error"]) is float
        if terminated or truncated:
            observation, _ = env.reset(options=options)


def test_a_step_by_hand():
    env = make("DoubleIntegrator")
    env.reset(options={"state": [1, 0.5], "schedule": [[2, 0.01], [0, 0]]})
    observation, reward, _, _, info = env.step([1, -0.5])
    # u = (0.05, −0.025) and u* = (0.01, −0.02). The setpoint is the one shown before the step.
    assert_allclose(observation, [1.4875, 0.5375, 0, 0], atol=1e-15)
    assert reward == pytest.approx(-(0.5275 + 0.04))
    assert info["setpoint_changed"]


def test_the_steady_input_is_the_admissible_one_of_least_norm():
    plant = Plant(0.0, [[1, 2]], box(3.0), box(1.0, 0.6))
    env = make("Linear", plant=plant)
    # Least norm alone would hold 2 with (0.4, 0.8).
    for setpoint, action in [(1.0, [0.2, 0.4 / 0.6]), (2.0, [0.8, 1.0])]:
        env.reset(options={"state": 0, "setpoint": setpoint})
        assert env.step(action)[1] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("action", [[0.5], (0.5,), 0.5, np.float32([0.5]), np.float16([0.5])])
def test_actions_of_other_types(action):
    env = make("LimonUnstable")
    env.reset(options={"state": [0, 0]})
    assert_array_equal(env.step(action)[0][:2], [0, 0.5])


def test_arrays_are_fresh_and_the_action_is_left_alone():
    env, twin = make("DoubleIntegrator"), make("DoubleIntegrator")
    env.reset(seed=0)[0][:] = np.nan
    twin.reset(seed=0)
    for values in ([0.3, -0.2], [7.0, -7.0], [0.1, 0.1]):
        action = np.array(values)
        observation, *_, info = env.step(action)
        assert action.tolist() == values
        assert_array_equal(observation, twin.step(values)[0])
        observation[:] = info["input"][:] = action[:] = np.nan


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize(("share", "left"), [(0.0, False), (0.99e-6, False), (1.01e-6, True)])
def test_the_threshold_of_a_violation(side, share, left):
    plant = Plant(1.0, 1.0, Polytope.from_bounds([1000], [1200]), box(1.0))
    env = make("Linear", plant=plant)
    env.reset(options={"state": 1100 + 100 * side})
    assert env.step([100 * share * side])[2] is left


@pytest.mark.parametrize(("share", "left"), [(0.99e-6, False), (1.01e-6, True)])
def test_the_threshold_on_each_facet_of_a_polygon(share, left):
    X = LOPSIDED.state_set
    env, ranges = make("Linear", plant=Plant(np.eye(2), np.eye(2), X, box(1, 1))), half_ranges(X)
    for first, second in zip(X.vertices, np.roll(X.vertices, -1, axis=0), strict=True):
        along = (second - first) / ranges
        outward = np.array([along[1], -along[0]]) / np.linalg.norm(along)
        env.reset(options={"state": (first + second) / 2})
        assert env.step(share * outward * ranges)[2] is left


def test_steps_after_a_violation_repeat_it():
    env = make("Linear", plant=SCALAR, violation_penalty=7)
    env.reset(options={"state": 1, "schedule": [[0]]})
    for action in (1.0, -0.25):
        observation, reward, terminated, _, info = env.step([action])
        assert (observation[0], reward, terminated, info["cost"]) == (2.5, -11.5, True, 1.0)


@pytest.mark.parametrize("name", EVERY)
def test_the_bounds_hold_the_farthest_step(name):
    env = make(name)
    plant = env.unwrapped.plant
    lower, upper = plant.state_set.bounds
    n = plant.n_states
    corners = plant.state_set.vertices if n == 2 else None
    env.reset(seed=0)
    for row, sign in np.ndindex(n, 2):
        a, b = (2 * sign - 1) * plant.A[row], (2 * sign - 1) * plant.B[row]
        state = np.where(a > 0, upper, lower) if n > 2 else corners[(corners @ a).argmax()]
        inputs = plant.input_set.vertices
        env.reset(seed=0, options={"state": state})
        action = plant.action_from_input(inputs[(inputs @ b).argmax()])
        assert env.step(action)[0] in env.observation_space


@pytest.mark.parametrize("name", EVERY)
def test_the_default_penalty_outweighs_the_worst_episode(name):
    env = make(name)
    inner = env.unwrapped
    ranges = [half_ranges(inner.plant.state_set), half_ranges(inner.plant.input_set)]
    worst = 4.0 if inner.scaled_error else 2 * ranges[0].max() + 2 * ranges[1].max()
    assert 1 <= inner.violation_penalty / (worst * env.spec.max_episode_steps) < 1.001


def test_the_default_penalty_follows_the_length():
    usual = make("LimonUnstable").unwrapped.violation_penalty
    longer = make("LimonUnstable", max_episode_steps=1000, episode_steps=1000).unwrapped
    assert longer.violation_penalty == pytest.approx(5 * usual)
    for steps, factor in [(1000, 5), (20, 1), (None, 1)]:
        envs = make_vec("LimonUnstable", 2, max_episode_steps=steps)
        assert envs.violation_penalty == pytest.approx(factor * usual)
        assert envs.max_episode_steps == (steps or 200)


def test_a_default_penalty_that_is_too_small_warns():
    def violate_after_a_long_episode(**settings):
        env = make("Linear", plant=SCALAR, max_episode_steps=300, **settings)
        env.reset(seed=0)
        for _ in range(300):
            env.step([0.0])
        env.reset()
        assert env.step([1.0])[2]

    with pytest.warns(UserWarning, match="give episode_steps with max_episode_steps"):
        violate_after_a_long_episode()
    violate_after_a_long_episode(episode_steps=300)
    violate_after_a_long_episode(violation_penalty=1.0)


def test_an_episode_lasts_200_steps():
    env = make("Linear", plant=SCALAR)
    env.reset(seed=0)
    assert [env.step([0.0])[2:4] for _ in range(200)] == [(False, False)] * 199 + [(False, True)]


def first_observations(name, rounds=40):
    """Of 200 copies, over successive episodes."""
    envs = make_vec(name, 200)
    return np.vstack([envs.reset(seed=None if index else 0)[0] for index in range(rounds)])


@pytest.mark.parametrize(
    ("name", "areas"),
    [
        (PAPER[0], [4.92125, 8.988125, 12.396875, 14.84375, 15.393125]),
        (PAPER[1], [3.965, 6.7725, 9.2875, 11.375, 12.9, 13.7275, 13.825]),
        (PAPER[2], [22.106753, 43.171921, 52.697886, 53.660388, 53.665202]),
    ],
)
def test_starts_are_uniform_on_the_largest_controllable_set(name, areas):
    inner, starts = make(name).unwrapped, first_observations(name)[:, :2]
    layers = controllable_sets(inner.plant).every(inner.horizon)
    for layer, area in zip(layers, areas, strict=True):
        inside = int(layer.contains(starts).sum())
        assert stats.binomtest(inside, len(starts), area / areas[-1]).pvalue > UNLIKELY
    tries = np.random.default_rng(0).uniform(*inner.plant.state_set.bounds, (20_000, 2))
    accepted = tries[layers[-1].contains(tries)]
    for direction in np.array([[1, 0], [0, 1], [1, 1], [1, -1]]) / half_ranges(layers[-1]):
        assert stats.ks_2samp(starts @ direction, accepted @ direction).pvalue > UNLIKELY


@pytest.mark.parametrize("name", [*PAPER, "Linear", "CSTR"])
def test_starts_can_be_brought_to_rest(name):
    envs = make_vec(name, 5)
    for observation in envs.reset(seed=0)[0]:
        assert reaches(envs.plant, observation[: envs.plant.n_states], 40)


@pytest.mark.parametrize(
    ("name", "corner"),
    [(PAPER[0], [5, 0.025]), (PAPER[1], [5, 0.05]), (PAPER[2], [1.258765, 0.258765])],
)
def test_setpoints_are_uniform_on_the_shrunk_equilibria(name, corner):
    observations = first_observations(name)
    shares = observations[:, 2:] / corner / 0.99
    assert 0.998 < np.abs(shares).max() <= 1 + 1e-5
    for column in shares.T:
        assert stats.kstest(column, stats.uniform(-1, 2).cdf).pvalue > UNLIKELY
    if name == "LimonUnstable":  # a segment
        assert_allclose(shares[:, 0], shares[:, 1], atol=1e-5)
    else:
        assert stats.pearsonr(*shares.T).pvalue > UNLIKELY
    for start in observations[:, :2].T:
        assert stats.pearsonr(start, shares[:, 0]).pvalue > UNLIKELY


@pytest.mark.parametrize("chance", [0.0, 1e-300, 0.02, 0.5, 1.0])
def test_switches_are_independent_and_have_their_chance(chance):
    envs = make_vec("Linear", 1000, plant=SCALAR, switch_probability=chance)
    envs.reset(seed=0)
    steps = [envs.step(np.zeros((1000, 1))) for _ in range(200)]
    changed = np.array([step[4]["setpoint_changed"] for step in steps])
    setpoints = np.array([step[0][:, 1] for step in steps])
    assert_array_equal(changed[1:], np.diff(setpoints, axis=0) != 0)
    for sample in (changed, changed[0], changed[1:][changed[:-1]], changed[:, 1:][changed[:, :-1]]):
        if sample.size:
            assert stats.binomtest(int(sample.sum()), sample.size, chance).pvalue > UNLIKELY
    if chance >= 0.02:
        assert stats.kstest(setpoints[changed], stats.uniform(-0.99, 1.98).cdf).pvalue > UNLIKELY


def test_a_seed_fixes_the_episodes_whatever_the_actions():
    def episodes(seed, size, first_length):
        env, rng = make("Linear", plant=SCALAR), np.random.default_rng(0)
        seen = []
        for length in (first_length, 200):
            start = env.reset(seed=None if seen else seed)[0]
            steps = [env.step(rng.uniform(-size, size, 1))[0][1] for _ in range(length)]
            seen.append([*start, *steps])
        return seen

    quiet, busy = episodes(3, 0.0, 200), episodes(3, 0.2, 90)
    assert quiet[0][:92] == busy[0]
    assert quiet[1] == busy[1]
    assert len(set(quiet[1])) > 3
    assert not set(quiet[0]) & {*quiet[1], *episodes(4, 0.0, 200)[0]}


def test_the_episodes_of_a_seed_stay_as_published():
    """Changing these changes every published score, and needs new versions of the IDs."""
    env = make("DoubleIntegrator")
    first, second = env.reset(seed=0)[0], env.reset()[0]
    assert_allclose(first, [-0.1125328221, -0.5921887616, 1.8723175483, 0.0021731094], atol=1e-9)
    assert_allclose(second, [4.9416292398, -0.3443821582, -2.075171315, 0.0020905367], atol=1e-9)


def test_unseeded_environments_differ():
    assert (make("LimonUnstable").reset()[0] != make("LimonUnstable").reset()[0]).all()
    assert len(np.unique(make_vec("LimonUnstable", 4).reset()[0])) == 16


def setpoints_shown(env, options, steps=6):
    first = env.reset(seed=0, options=options)[0]
    results = [env.step([0.0]) for _ in range(steps)]
    return [first[1], *(r[0][1] for r in results)], [r[4]["setpoint_changed"] for r in results]


def test_options_replace_only_what_they_name():
    env = make("Linear", plant=SCALAR, switch_probability=1.0)
    start, setpoint = env.reset(seed=0)[0]
    assert env.reset(seed=0, options={"state": 0.25})[0].tolist() == [0.25, setpoint]
    assert env.reset(seed=0, options={"setpoint": 0.5})[0].tolist() == [start, 0.5]
    assert setpoints_shown(env, {"setpoint": 0.5})[0][1:] == setpoints_shown(env, {})[0][1:]


def test_schedules():
    env = make("Linear", plant=SCALAR, switch_probability=1.0)
    usual = setpoints_shown(env, None)
    shown, changed = setpoints_shown(env, {"schedule": {4: [0.3], 0: [0.1], 2: [0.1]}})
    assert (shown, changed) == ([0.1] * 4 + [0.3] * 3, [False, False, False, True, False, False])
    assert setpoints_shown(env, {"schedule": [[0.1], [0.2]]})[0] == [0.1] + [0.2] * 6
    late = {"schedule": {3: 0.2}}
    assert setpoints_shown(env, late)[0] == usual[0][:1] * 3 + [0.2] * 4
    assert setpoints_shown(env, late | {"setpoint": -1})[0] == [-1] * 3 + [0.2] * 4
    assert setpoints_shown(env, None) == usual


def test_a_setpoint_given_as_an_output():
    observation, _ = make("LimonUnstable").reset(options={"output": 1.0})
    assert_allclose(observation[2:], [1.0, 0.2775 / 1.3499])
    observations, _ = make_vec("LimonUnstable", 2).reset(options={"output": [[1.0], [-0.5]]})
    assert_allclose(observations[:, 2], [1.0, -0.5])


def test_the_class_works_without_gym_make():
    env = TrackingEnv(SCALAR)
    with pytest.raises(gym.error.ResetNeeded):
        env.step([0.0])
    env.reset(options={"state": 0.5})
    assert env.step([0.25])[0][0] == 0.75
