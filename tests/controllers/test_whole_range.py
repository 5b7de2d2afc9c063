"""Controllers go by the plant's whole range, whatever start, setpoint or ranges a file states."""

import numpy as np
import pytest
from loop_helpers import shared_plant
from numpy.testing import assert_allclose, assert_array_equal
from problem_helpers import SERVO, Truth, closed_loop
from process_loops import SkogestadPI, closed_loop as process_run, process_loop

from setpoint_gym.controllers import (
    LQR,
    AgileMPC,
    LayeredMPC,
    OffsetFreeMPC,
    SafetyFilter,
    SetpointWarning,
    TrackingMPC,
)
from setpoint_gym.envs import TrackingEnv
from setpoint_gym.sets import Plant, Polytope

NOMINAL = [AgileMPC, LayeredMPC, TrackingMPC, LQR]

# A block of metal and its sensor. It idles at 20 degrees, and full power would hold 520.
BLOCK = {
    "continuous": True,
    "dt": 0.5,
    "transfer": [[{"num": [10], "den": [400, 104, 1]}]],
    "operating_point": {"u": [0], "y": [20]},
    "u_min": 0,
    "u_max": 50,
    "y_max": 300,
}
STATEMENTS = [
    {"setpoint": [220]},
    {"start_output": [20], "setpoint": [20.001]},
    {"start_input": [10], "setpoint": [120]},
    {"y_range": [99.9, 100.1], "u_range": [7.9, 8.1]},
]

# A valve that moves slowly, on a plant that follows it at once. 70 holds 120, and 76 holds 150.
VALVE = {"continuous": True, "dt": 3, "operating_point": {"u": [50], "y": [20]}}
VALVE |= {"u_min": 0, "u_max": 100, "du_min": -1, "du_max": 1, "start_input": [70]}
AS_STATES = {"A": -0.5, "B": 2.5, "C": 1}
AS_TRANSFER = {"transfer": [[{"num": [5], "den": [2, 1]}]]}


def made(kind, problem, **overrides):
    return kind.from_env(TrackingEnv(shared_plant(**problem)), **overrides)


def run(policy, start, setpoint, steps):
    """The outputs and the inputs, from rest at the outputs `start`."""
    plant, rows = policy.plant, []
    state, rest = plant.equilibrium_for(start), plant.equilibrium_for(start)
    held = plant.steady_input(rest)
    offset = start - plant.C @ rest
    for _ in range(steps):
        inputs = policy.control(state[:1], [setpoint])
        state = rest + plant.A @ (state - rest) + plant.B @ (inputs - held)
        rows.append(np.r_[plant.C @ state + offset, inputs])
    return np.array(rows).T


@pytest.mark.parametrize("kind", NOMINAL)
def test_a_far_setpoint_is_reached_in_the_same_way_whatever_is_stated(kind):
    """Full power takes the block to 220 degrees in 110 steps."""
    outputs, inputs = run(made(kind, BLOCK), 20, 220, 400)
    assert_allclose([outputs[-1], inputs[-1]], [220, 20], rtol=2e-3)
    assert outputs[200:].min() > 210
    for stated in STATEMENTS:
        assert_allclose(run(made(kind, BLOCK | stated), 20, 220, 30)[1], inputs[:30], atol=1e-7)


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5, 7])
def test_no_default_depends_on_what_is_stated(seed):
    loop = process_loop(seed).exact()
    bare = {key: value for key, value in loop.problem.items() if key != "start_output"}
    bare.pop("setpoint", None)
    near = loop.setpoints[0]
    tiny = {"setpoint": near, "y_range": np.c_[near - 1e-4 * loop.ranges, near]}
    first, second = (TrackingEnv(Plant.from_problem(**bare | keys)) for keys in ({}, tiny))
    for name in ("horizon", "Q", "R", "T"):
        assert_array_equal(getattr(first, name), getattr(second, name))
    assert OffsetFreeMPC(first.plant).tuning == OffsetFreeMPC(second.plant).tuning


def test_a_start_changes_neither_the_sets_nor_the_guard_nor_the_weights_of_the_papers_plant():
    A, B, x_max, u_max = [[1, 1], [0, 1]], [[0, 0.5], [1, 0.5]], np.r_[5, 1], np.r_[0.05, 0.05]
    X, U = Polytope.from_bounds(-x_max, x_max), Polytope.from_bounds(-u_max, u_max)
    bounds = {"x_min": -x_max, "x_max": x_max, "u_min": -u_max, "u_max": u_max}
    plain = TrackingEnv(Plant(A, B, X, U))
    stated = TrackingEnv(Plant.from_problem(A=A, B=B, start=[0, 0], **bounds))
    for name in ("horizon", "Q", "R", "T"):
        assert_array_equal(getattr(plain, name), getattr(stated, name))
    sets = [LayeredMPC(env.plant, 3).sets for env in (plain, stated)]
    assert len(sets[1]) == 5
    for one, other in zip(*sets, strict=True):
        assert_allclose(one.vertices, other.vertices)
    applied = []
    for env in (plain, stated):
        guarded = SafetyFilter(env)
        guarded.reset(seed=0, options={"state": [3.5, 0.4], "setpoint": [0, 0]})
        applied.append([guarded.step(np.ones(2))[4]["input"] for _ in range(10)])
    assert np.min(applied[0]) < 0
    assert_allclose(*applied, atol=1e-9)


@pytest.mark.parametrize("kind", NOMINAL)
@pytest.mark.parametrize("form", [AS_STATES, AS_TRANSFER])
def test_a_start_at_the_setpoint_is_no_move_and_its_input_counts(kind, form):
    policy = made(kind, VALVE | form | {"setpoint": [120]})
    shown, output, inputs = (20 if "A" in form else 0), 120.0, [70.0]
    for _ in range(80):
        inputs += policy.control([output - shown], [150]).tolist()
        rest = 20 + 5 * (inputs[-1] - 50)
        output = rest + np.exp(-1.5) * (output - rest)
    assert np.abs(np.diff(inputs)).max() <= 1 + 1e-9
    assert_allclose([output, inputs[-1]], [150, 76], atol=0.02)


@pytest.mark.parametrize("form", [AS_STATES, AS_TRANSFER])
def test_rounding_does_not_become_the_range_of_an_episode(form):
    env = TrackingEnv(Plant.from_problem(**VALVE | form, setpoint=[120]))
    assert np.ptp([env.reset(seed=seed)[1]["output_setpoint"] for seed in range(10)]) > 1


@pytest.mark.parametrize("kind", NOMINAL)
@pytest.mark.parametrize("weights", [[1000, 1], [1, 1000]])
@pytest.mark.parametrize("key", ["output_weights", "T"])
def test_the_weights_decide_which_output_gives_way(kind, weights, key):
    """Both static gains are 1, so the plant rests at the weighted mean of the two setpoints."""
    pair = {"A": np.diag([0.9, 0.8]), "B": [0.1, 0.2], "C": np.eye(2), "u_min": -2, "u_max": 2}
    in_file, given = ({}, {"T": weights}) if key == "T" else ({key: weights}, {})
    policy, state = made(kind, pair | in_file, **given), np.zeros(2)
    with pytest.warns(SetpointWarning):
        policy.control(state, [1, 0])
    for _ in range(150):
        state = pair["A"] @ state + np.array(pair["B"]) * policy.control(state, [1, 0])
    assert_allclose(state, weights[0] / sum(weights), atol=1e-4)


@pytest.mark.parametrize("distance", [100.0, 1500.0])
def test_agile_is_nearly_time_optimal_far_beyond_an_integrators_usual_moves(distance):
    """With a push of 2 and a brake of 1, the least time is √(3·distance)."""
    far = SERVO | {"setpoint": [distance]}
    least = round((3 * distance) ** 0.5 / SERVO["dt"])
    policy, states = made(AgileMPC, SERVO), [np.zeros(2)]
    for _ in range(2 * least):
        inputs = policy.control(states[-1], far["setpoint"])
        states.append(policy.plant.A @ states[-1] + policy.plant.B @ inputs)
    assert_allclose(np.array(states)[7 * least // 4 :, 0], distance, rtol=0.02)

    midway, goal = states[least // 2], [distance, 0]
    policy.reset()
    plan = policy.plan(midway, far["setpoint"])
    assert_allclose(plan.states[1], policy.plant.A @ midway + policy.plant.B @ plan.inputs[0])
    batch = policy.predict(np.array([np.r_[midway, goal], np.r_[goal, goal]]))[0]
    assert_allclose(policy.plant.input_from_action(batch), [plan.inputs[0], [0]], atol=1e-6)


@pytest.mark.parametrize("kind", [AgileMPC, LayeredMPC])
@pytest.mark.parametrize(
    ("stated", "asked", "u_max"), [(1e-5, 1e-5, None), (1, 1, 1e7), (1e-4, 1, None)]
)
def test_a_plant_without_a_scale_takes_the_stated_move_as_its_unit(kind, stated, asked, u_max):
    problem = {"continuous": True, "dt": 1, "transfer": [[{"num": [3], "den": [50, 15, 1]}]]}
    problem |= {"u_min": 0, "u_max": u_max, "start_output": [0]}
    policy = made(kind, problem | {"setpoint": [stated]})
    problem["setpoint"] = [asked]
    assert Truth(problem).settling(closed_loop(policy, problem, 60)[0]) <= 50


def test_agile_is_no_worse_than_a_tuned_pi_on_process_loops():
    loops = [process_loop(seed).exact() for seed in range(60)]
    quick = [loop for loop in loops if loop.is_stable_and_single and loop.leg < 600]
    assert len(quick) >= 5
    for loop in quick:
        ours = process_run(loop, made(AgileMPC, loop.problem))
        theirs = process_run(loop, SkogestadPI(loop))
        assert ours.offset <= 0.005
        assert ours.summed_error <= 1.2 * theirs.summed_error
        assert ours.overshoot <= max(0.15, 1.5 * theirs.overshoot)


def test_agile_makes_a_small_move_behind_a_rate_limit_within_four_times_the_least_time():
    problem = {"continuous": True, "dt": 0.1, "A": [[0, 1], [0, -0.2]], "B": [[0], [1]]}
    problem |= {"C": [[1, 0]], "u_min": -1, "u_max": 1, "du_min": -0.1, "du_max": 0.1}
    problem |= {"start": [0, 0], "setpoint": [0.05]}
    truth = Truth(problem)
    steps = truth.settling(*closed_loop(made(AgileMPC, problem), problem, 100))
    assert not truth.can_settle_in(steps // 4)
