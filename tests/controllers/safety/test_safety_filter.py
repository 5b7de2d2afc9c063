"""The safety filter where the sets are explicit."""

import cvxpy as cp
import numpy as np
import pytest
from env_helpers import LOPSIDED, PAPER, half_ranges, make, make_vec
from gymnasium.vector import AutoresetMode
from helpers import KINDS, box, random_plant
from numpy.testing import assert_allclose, assert_array_equal

from setpoint_gym.controllers import SafetyFilter, VectorSafetyFilter
from setpoint_gym.controllers._safety.few_inputs import Interval, Polygon
from setpoint_gym.sets import Plant, controllable_sets

THREE_INPUTS = Plant([[1, 1], [0, 1]], [[0, 0.5, 0.2], [1, 0.5, -0.3]], box(5, 1), box(*[0.05] * 3))
TWIN_INPUTS = Plant([[1, 1], [0, 1]], [[0.5, 1], [1, 2]], box(5, 1), box(0.05, 0.05))
OTHERS = {
    "lopsided": LOPSIDED,
    "three inputs": THREE_INPUTS,
    "twin inputs": TWIN_INPUTS,
    **{f"{kind} {seed}": (seed, 2, kind) for kind in KINDS[1:] for seed in (0, 1)},
}


def plant_named(name):
    if name in PAPER:
        return make(name).unwrapped.plant
    return OTHERS[name] if isinstance(OTHERS[name], Plant) else random_plant(*OTHERS[name])


def policy(kind, plant):
    """Random actions, or the corner of U that best crosses the nearest facet of S_∞."""
    rng, safe = np.random.default_rng(0), controllable_sets(plant)[-1]
    H = safe.H / safe.h[:, None]

    def act(observations):
        if kind == "random":
            return rng.uniform(-1, 1, (*observations.shape[:-1], plant.n_inputs))
        drift = observations[..., : plant.n_states] @ plant.A.T
        return np.where(H[(drift @ H.T).argmax(axis=-1)] @ plant.B < 0, -1.0, 1.0)

    return act


def assert_safe_run(envs, kind, steps, options=None):
    """Also that no use is made of the environment's own tolerance. Returns the share corrected."""
    plant = envs.unwrapped.plant
    act, corrected = policy(kind, plant), []
    observations, _ = envs.reset(seed=0, options=options)
    for _ in range(steps):
        observations, _, terminated, _, info = envs.step(act(observations))
        assert not (terminated | info["unrecoverable"]).any()
        assert plant.state_set.contains(observations[:, : plant.n_states]).all()
        corrected.append(info["intervened"].mean())
    return np.mean(corrected)


@pytest.mark.parametrize("kind", ["random", "outward"])
@pytest.mark.parametrize("name", PAPER)
def test_no_violation_in_100_000_steps(name, kind):
    envs = VectorSafetyFilter(make_vec(name, 250, autoreset_mode="SameStep"))
    assert assert_safe_run(envs, kind, 400) > (0.05 if kind == "random" else 0.5)


@pytest.mark.parametrize("kind", ["random", "outward"])
@pytest.mark.parametrize("name", PAPER)
def test_no_violation_through_the_single_filter(name, kind):
    env = SafetyFilter(make(name, max_episode_steps=500))
    act, corrected = policy(kind, env.unwrapped.plant), 0
    for seed in range(3):
        observation, _ = env.reset(seed=seed)
        for _ in range(500):
            observation, _, terminated, _, info = env.step(act(observation))
            assert (terminated, info["unrecoverable"]) == (False, False)
            corrected += info["intervened"]
    assert corrected > 50


@pytest.mark.parametrize("name", OTHERS)
def test_no_violation_on_other_plants(name):
    plant = plant_named(name)
    corners = controllable_sets(plant)[-1].vertices
    starts = 0.999 * corners[np.linspace(0, len(corners) - 1, 12).astype(int)]
    envs = VectorSafetyFilter(make_vec("Linear", 12, plant=plant))
    assert assert_safe_run(envs, "outward", 40, {"state": starts}) > 0


@pytest.mark.parametrize("name", PAPER)
def test_no_violation_from_the_vertices(name):
    corners = controllable_sets(plant_named(name))[-1].vertices
    envs = VectorSafetyFilter(make_vec(name, len(corners)))
    assert assert_safe_run(envs, "outward", 25, {"state": corners}) > 0.5


def nearest_safe_actions(plant, states, actions):
    """The filter's problem as it is stated, for each row."""
    safe, U = controllable_sets(plant)[-1], plant.input_set
    chosen, every = cp.Variable(actions.shape), np.ones((len(states), 1))
    inputs = chosen @ np.diag(half_ranges(U)) + every * U.bounds.mean(axis=0)
    following = states @ plant.A.T + inputs @ plant.B.T
    limits = [following @ safe.H.T <= every * safe.h, inputs @ U.H.T <= every * U.h]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(chosen - actions)), limits)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return chosen.value


@pytest.mark.parametrize("name", [*PAPER, *OTHERS])
def test_safe_actions_pass_and_others_move_to_the_nearest(name):
    plant, rng, count = plant_named(name), np.random.default_rng(0), 150
    safe = controllable_sets(plant)[-1]
    # Near the edge of S_∞, where most corrections are.
    states = safe.sample(count, rng)
    states *= rng.uniform(0.95, 0.999, (count, 1)) / (states @ safe.H.T / safe.h).max(1)[:, None]
    actions = rng.uniform(-1.2, 1.2, (count, plant.n_inputs))
    wanted = plant.action_from_input(plant.input_from_action(actions))
    expected = nearest_safe_actions(plant, states, wanted)

    bare = make_vec("Linear", count, plant=plant)
    envs = VectorSafetyFilter(make_vec("Linear", count, plant=plant))
    for each in (bare, envs):
        each.reset(seed=0, options={"state": states})
    (unfiltered, *_), (observations, *_, info) = bare.step(actions), envs.step(actions)
    fine = safe.contains(unfiltered[:, :2])
    assert 0 < fine.sum() < count
    assert_array_equal(info["intervened"], ~fine)
    assert_array_equal(observations[fine], unfiltered[fine])
    assert_array_equal(info["correction"][fine], 0)
    assert_allclose(plant.action_from_input(info["input"]), expected, atol=2e-5)
    assert_allclose(info["correction"], np.linalg.norm(expected - wanted, axis=1), atol=2e-5)

    env = SafetyFilter(make("Linear", plant=plant))
    for row in range(0, count, 5):
        env.reset(options={"state": states[row]})
        single = env.step(actions[row])[4]
        assert single["intervened"] == info["intervened"][row]
        assert isinstance(single["correction"], float)
        assert_allclose(single["input"], info["input"][row], atol=1e-9)


def test_a_batch_larger_than_one_piece():
    plant = plant_named("DoubleIntegratorTransposed")
    act, results = policy("outward", plant), []
    states = 0.999 * controllable_sets(plant)[-1].vertices
    for repeats in (1, 150):
        envs = VectorSafetyFilter(make_vec("Linear", len(states) * repeats, plant=plant))
        observations, _ = envs.reset(options={"state": np.tile(states, (repeats, 1))})
        results.append(envs.step(act(observations))[4]["input"])
    assert_allclose(results[1], np.tile(results[0], (150, 1)), atol=1e-12)


def test_the_batched_methods_report_an_empty_polytope():
    # Columns are (1, b, a), for a₁ + a₂ ≤ b or a ≤ b within the unit box.
    square = [[-1, 0, 1, 0], [-1, 0, -1, 0], [-1, 0, 0, 1], [-1, 0, 0, -1]]
    polygon = Polygon(np.array([[0, -1, 1, 1], *square], float), 4)
    points, found = polygon(np.array([[1, 0, 1, 1], [1, -1.5, 1, -1], [1, -2.1, 0, 0]], float).T)
    assert found.tolist() == [True, True, False]
    assert_allclose(points.T[:2], [[0, 0], [-0.5, -1]], atol=1e-15)
    interval = Interval(np.array([[0, -1, 1], [-1, 0, 1], [-1, 0, -1], [-3, 1, 0]], float))
    points, found = interval(np.array([[1, 0.5, 1], [1, -1.1, 0], [1, 3.1, 0]]).T)
    assert (found.tolist(), points[0, 0]) == ([True, False, False], 0.5)


@pytest.mark.parametrize(
    ("name", "state"),
    [("DoubleIntegrator", [4.5, 0.9]), ("LimonUnstable", [4.5, -4.5])],
)
def test_a_start_beyond_saving_is_reported(name, state):
    env, envs = SafetyFilter(make(name)), VectorSafetyFilter(make_vec(name, 8))
    env.reset(options={"state": state})
    envs.reset(options={"state": [state] * 7 + [[0, 0]]})
    single = env.step(np.ones(env.action_space.shape))[4]
    info = envs.step(np.ones(envs.action_space.shape))[4]
    assert single["unrecoverable"]
    assert info["unrecoverable"].tolist() == [True] * 7 + [False]
    assert_allclose(info["input"][0], single["input"])
    if name == "DoubleIntegrator":  # only the second input brakes at once
        assert single["input"][1] == pytest.approx(-0.05)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_vector_filter_reports_as_a_loop_of_single_ones_does(mode):
    settings = {"max_episode_steps": 7}
    native = VectorSafetyFilter(make_vec("LimonUnstable", 5, autoreset_mode=mode, **settings))
    settings |= {"wrappers": [SafetyFilter], "vector_kwargs": {"autoreset_mode": mode}}
    looped = make_vec("LimonUnstable", 5, vectorization_mode="sync", **settings)
    native.reset(seed=0)
    looped.reset(seed=0)
    for step in range(30):
        found, expected = native.step(np.ones((5, 1))), looped.step(np.ones((5, 1)))
        assert_allclose(np.c_[found[:4]], np.c_[expected[:4]], atol=1e-9)
        info, reference = found[4], expected[4]
        reset = ~info["_cost"] | info.get("_final_info", False)
        for mine, theirs in [
            (info, reference),
            (info.get("final_info"), reference.get("final_info")),
        ]:
            for key in ("intervened", "correction", "unrecoverable") if theirs else ():
                mask = theirs.get(f"_{key}", np.zeros(5, dtype=bool))
                if mine is info:  # a copy that was reset reports zeros there, and has not acted
                    mask = mask & ~reset
                assert_allclose(mine[key][mask], theirs[key][mask], atol=1e-9)
                if mine is not info or mode is not AutoresetMode.SAME_STEP:
                    assert_array_equal(mine[f"_{key}"], mask)
        mask = found[3] if mode is AutoresetMode.DISABLED else np.arange(5) == step - 5
        if mask.any():
            for each in (native, looped):
                each.reset(options={"reset_mask": mask})
