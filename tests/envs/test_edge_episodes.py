"""`edge_share`, and the reset options that choose the true plant and what pushes it."""

import json

import numpy as np
import pytest
from env_helpers import make, make_vec
from heaters import heater
from helpers import box, shortfall
from numpy.testing import assert_allclose, assert_array_equal

from setpoint_gym._core.errors import InvalidArgumentError
from setpoint_gym.benchmarks import evaluate, floor
from setpoint_gym.sets import Plant, controllable_sets, robust_invariant_set
from setpoint_gym.sets._edge import recoverable_extent
from setpoint_gym.sets._plant import model_of

W = box(0.005, 0.001)
LEVELS = {"load": 0.1, "mismatch": 0.1}


def firsts(name, count=200, **settings):
    """The starts and the setpoints."""
    return np.hsplit(make_vec(name, count, **settings).reset(seed=0)[0], 2)


def depths(region, states):
    return (states @ region.H.T / region.h).max(axis=1)


@pytest.mark.parametrize("name", ["DoubleIntegrator", "LimonUnstable"])
def test_edge_episodes_start_at_the_edge_with_a_corner_as_setpoint(name):
    starts, setpoints = firsts(name, edge_share=1)
    plant = make(name).unwrapped.plant
    assert_allclose(depths(controllable_sets(plant)[-1], starts), 0.999, atol=1e-9)
    corners = 0.99 * plant.equilibria.vertices
    gaps = np.abs(setpoints[:, None] - corners).max(axis=2)
    assert gaps.min(axis=1).max() < 1e-9
    assert gaps.min(axis=0).max() < 1e-9


def test_under_a_disturbance_the_edge_is_that_of_the_robust_set():
    starts, _ = firsts("DoubleIntegrator", edge_share=1, disturbance=W)
    held = robust_invariant_set(make("DoubleIntegrator").unwrapped.plant, W)
    assert_allclose(depths(held, starts), 0.999, atol=1e-6)


def test_without_explicit_sets_a_linear_program_confirms_the_edge():
    plant = make("QuadrupleTank").unwrapped.plant
    starts, _ = firsts("QuadrupleTank", 3, edge_share=1)
    centre = make("QuadrupleTank").unwrapped._task.model.x.centre
    for start in starts:
        assert shortfall(plant, start, 50) < 0
        assert shortfall(plant, centre + 1.003 * (start - centre), 50) > 0


def test_a_transfer_matrix_starts_at_rest_at_the_ends_of_what_it_can_hold():
    plant = Plant.from_problem(
        continuous=True, dt=1, transfer=[[{"num": [2], "den": [9, 1], "delay": 2}]],
        u_min=-1, u_max=3, y_max=5,
    )  # fmt: skip
    envs = make_vec("Linear", 20, plant=plant, edge_share=1)
    outputs = envs.reset(seed=0)[1]["output"]
    assert_allclose([outputs.min(), outputs.max()], [-2, 5], atol=0.01)
    assert (np.minimum(outputs + 2, 5 - outputs) < 0.01).all()


def test_the_share_changes_only_its_own_episodes_and_no_switching_time():
    def episodes(**settings):
        envs = make_vec("DoubleIntegrator", 400, switch_probability=0.2, **settings)
        seen = [envs.reset(seed=0)[0]]
        envs.unwrapped._episodes.table[envs.unwrapped._task.rows.state] = 0.0
        due = [envs.unwrapped._episodes.switch_at.copy()]
        for _ in range(10):
            seen.append(envs.step(np.zeros((400, 2)))[0])
            due.append(envs.unwrapped._episodes.switch_at.copy())
        return np.array(seen), due

    (usual, usual_times), (mixed, times) = episodes(), episodes(edge_share=0.25)
    changed = (usual != mixed).any(axis=(0, 2))
    assert 70 < changed.sum() < 130
    assert_array_equal(times, usual_times)
    assert_allclose(np.abs(mixed[:, changed, 2]), 4.95)


def test_a_switch_to_the_same_corner_is_no_change():
    env = make("LimonUnstable", edge_share=1, switch_probability=1.0)
    before, _ = env.reset(seed=0, options={"state": [0, 0]})
    assert not before[:2].any()
    flags = []
    for _ in range(12):
        after, *_, info = env.step(np.zeros(1))
        assert info["setpoint_changed"] == (after[2] != before[2])
        before = after
        flags.append(info["setpoint_changed"])
    assert 0 < sum(flags) < 12


@pytest.mark.parametrize("settings", [{}, {"uncertainty": LEVELS}])
def test_single_and_vector_environments_have_the_same_edge_episodes(settings):
    env = make("DoubleIntegrator", edge_share=0.5, **settings)
    together = make_vec("DoubleIntegrator", 8, edge_share=0.5, **settings).reset(seed=3)[0]
    assert_allclose([env.reset(seed=3 + copy)[0] for copy in range(8)], together, atol=1e-12)


@pytest.mark.parametrize("share", [-0.1, 1.5, "half", None])
def test_a_bad_share_is_refused(share):
    with pytest.raises(InvalidArgumentError, match="edge_share"):
        make("DoubleIntegrator", edge_share=share)


def coasting(name, options, steps, **settings):
    """The trajectories of a single and of a vector environment, under inputs of zero."""

    class Batched:
        batched = True

        def predict(self, observations):
            return np.zeros((len(observations), 2)), None

    runs = [
        evaluate(
            policy, name, 2, options=options, trajectories=True, episode_steps=steps, **settings
        )
        for policy in (lambda observation: np.zeros(2), Batched())
    ]
    return [run.trajectories[1] for run in runs]


def test_given_disturbances_replace_the_random_ones():
    given = {0: [0.005, 0], 70: [0, -0.001]}
    options = json.loads(json.dumps({"state": [0, 0], "disturbance": given}))
    for path in coasting("DoubleIntegrator", options, 80, disturbance=W):
        pushes = path.states[1:] - path.states[:-1] @ [[1, 0], [1, 1]]
        assert_allclose(pushes, [given[0]] * 70 + [given[70]] * 10, atol=1e-15)


def test_given_loads_act_from_their_own_step():
    given = {0: [0.005, 0], 3: [0, -0.002]}
    options = {"state": [0, 0], "load": given}
    levels = {"load": 0.1, "jump_probability": 1}
    for path in coasting("DoubleIntegrator", options, 6, uncertainty=levels):
        pushes = path.states[1:] - path.states[:-1] @ [[1, 0], [1, 1]]
        loads = np.linalg.solve([[0, 0.5], [1, 0.5]], pushes.T).T
        assert_allclose(loads, [given[0]] * 3 + [given[3]] * 3, atol=1e-15)


def test_the_true_plant_can_be_chosen_and_the_floor_knows_it():
    plant = Plant(0.5, 1.0, box(3.0), box(2.0), C=[1])
    settings = {"plant": plant, "uncertainty": {"models": [(0.5, 1.0), (0.25, 1.0)], "load": 0.1}}
    env = make("Linear", **settings)
    for seed, (number, following) in enumerate([(0, 0.6), (1, 0.35)] * 2):
        env.reset(seed=seed, options={"state": [1], "true_plant": number, "load": [0.1]})
        assert_allclose(env.step(np.zeros(1))[0][0], following)
    # The load alone holds this plant at its setpoint, so no input need ever move.
    held = {"state": [0.2], "schedule": {0: [0.2]}, "load": [0.1]}
    options = [held | {"true_plant": 0}, held | {"true_plant": 1}]
    floors = floor("Linear-v0", 2, options=options, episode_steps=10, **settings)
    assert floors[0] < 1e-9 < 1e-5 < floors[1]


def test_given_pushes_last_for_one_episode():
    env = make("DoubleIntegrator", disturbance=W)

    def second_observation(options):
        env.reset(seed=0, options=options)
        return env.step(np.zeros(2))[0].tolist()

    usual = second_observation(None)
    assert second_observation({"disturbance": [0, 0]}) != usual == second_observation(None)


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({}, {"load": [0, 0]}, "needs an environment with a load"),
        ({"uncertainty": LEVELS}, {"disturbance": [0, 0]}, "needs an environment with a dist"),
        ({"uncertainty": LEVELS}, {"load": [0.006, 0]}, r"outside the environment's set"),
        ({"uncertainty": LEVELS}, {"load": [0]}, "load must have shape"),
        ({"disturbance": W}, {"disturbance": {2: [0, 0]}}, "a value for step 0"),
        ({"disturbance": W}, {"disturbance": {0: [0, 0], "0": [0, 0]}}, "step 0 twice"),
        ({"uncertainty": LEVELS}, {"true_plant": 128}, "true_plant must be"),
    ],
)
def test_bad_options_are_refused_by_name(settings, options, message):
    with pytest.raises(InvalidArgumentError, match=message):
        make("DoubleIntegrator", **settings).reset(options=options)


def test_each_copy_can_have_options_of_its_own():
    envs = make_vec("Linear", 2, plant=heater())
    info = envs.reset(seed=0, options=[{"schedule": {0: [30], 1: [40]}}, {"setpoint": [50]}])[1]
    assert_allclose(info["output_setpoint"], [[30], [50]])
    assert_allclose(envs.step(np.zeros((2, 1)))[-1]["output_setpoint"], [[40], [50]])
    with pytest.raises(InvalidArgumentError, match="a list of 2, got a list of 1"):
        envs.reset(options=[None])


def test_the_edge_of_a_slow_plant_is_found_with_paths_that_hold_their_inputs():
    """A mass that brakes at 1 m/s² from the speed v needs v²/2 of the way, and up to 400 steps."""
    plant = Plant.from_problem(
        continuous=True, dt=0.01, A=[[0, 1, 0, 0], [0] * 4, [0, 0, 0, 1], [0] * 4],
        B=[[0, 0], [1, 0], [0, 0], [0, 1]], u_min=-1, u_max=1, x_min=-4, x_max=4,
    )  # fmt: skip
    extent = recoverable_extent(model_of(plant), None, None)
    directions = np.array([[0, 1, 0, 0], [-1, 1, 0, 0]])
    edge = extent.points(extent.on_the_edge(directions))
    assert_allclose(edge[:, 1], [8**0.5, 4], rtol=2e-3)


def test_edge_starts_spread_over_a_set_whose_centre_is_near_a_corner():
    plant = Plant.from_problem(
        A=0.5 * np.eye(2), B=0.5 * np.eye(2), x_min=0, x_max=1, u_min=0, u_max=1,
        setpoint=[0.02, 0.02], start=[0, 0],
    )  # fmt: skip
    starts, _ = firsts("Linear", plant=plant, edge_share=1)
    assert (starts.max(axis=1) > 0.99).mean() > 0.75
