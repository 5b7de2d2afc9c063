"""Controllers that are told their setpoints in advance."""

import numpy as np
import pytest
from env_helpers import make, make_vec
from helpers import box
from loop_helpers import build, excess, setpoints_for, shared_plant
from numpy.testing import assert_allclose, assert_array_equal
from process_loops import process_loop, summed_error_with_preview

from setpoint_gym.benchmarks import evaluate, floor, load_agent
from setpoint_gym.controllers import (
    LQR,
    AgileMPC,
    LayeredMPC,
    NonlinearMPC,
    OffsetFreeMPC,
    SetpointWarning,
    TrackingMPC,
)
from setpoint_gym.controllers._agile.anticipation import Anticipation
from setpoint_gym.sets import InvalidArgumentError, Plant

LAG = {"continuous": True, "dt": 1, "u_min": -1, "u_max": 1}
LAG["transfer"] = [[{"num": [2], "den": [60, 17, 1], "delay": 4}]]
USERS = {
    "agile": lambda plant: AgileMPC(plant, 5),
    "tracking": lambda plant: TrackingMPC(plant, 5),
    "offset-free": lambda plant: OffsetFreeMPC(plant, observe="output"),
}
FREE_INPUTS = {"observe": "output", "input_weights": 0, "state_weights": 0}


def summed_error(controller, levels, rows):
    plant, setpoints, total = controller.plant, np.repeat([0, *levels], 15)[:, None], 0.0
    state = np.zeros(plant.n_states)
    for step, (setpoint,) in enumerate(setpoints):
        state = plant.A @ state + plant.B @ controller.control(state[:1], setpoints[step:][:rows])
        total += abs(state[0] - setpoint)
    return total


def test_an_unconstrained_tracking_mpc_acts_as_the_best_plan_for_all_setpoints():
    """That plan is a least-squares problem over 200 steps."""
    A, B, steps = np.array([[0.9, 0.3], [0.0, 0.7]]), np.array([[0.0], [0.5]]), 200
    plant = Plant(A, B, box(100, 100), box(100))
    held = np.linalg.solve(np.eye(2) - A, B)[:, 0]
    levels = np.random.default_rng(0).uniform(-1, 1, 12)
    start = np.array([0.3, -0.2])
    wanted = np.r_[levels, np.full(steps - 12, levels[-1])]

    powers = [np.linalg.matrix_power(A, k) for k in range(steps + 1)]
    effects = np.block([[powers[k - j] @ B * (j <= k) for j in range(steps)] for k in range(steps)])
    errors = np.outer(wanted, held) - [powers[k + 1] @ start for k in range(steps)]
    rows = np.vstack([effects, 2 * np.eye(steps)])
    best = np.linalg.lstsq(rows, np.r_[errors.ravel(), 2 * wanted])[0]

    controller = TrackingMPC(plant, 3, Q=1, R=4, T=1e9)
    assert controller.control(start, np.outer(levels, held)) == pytest.approx(best[0], abs=1e-6)
    assert abs(controller.control(start, levels[0] * held) - best[0]) > 0.05


@pytest.mark.parametrize("kind", USERS)
def test_a_ramp_is_followed_without_its_lag(kind):
    """A weight on the input's distance from its steady value would make a small lag optimal."""
    plant = shared_plant(**LAG)
    make_one = (USERS | {"offset-free": lambda plant: OffsetFreeMPC(plant, **FREE_INPUTS)})[kind]
    ramp = np.clip(0.02 * (np.arange(140) - 30), 0, 1.4)

    def largest_error(rows):
        controller, state, errors = make_one(plant), np.zeros(plant.n_states), []
        for step in range(100):
            applied = controller.control(state[:1], ramp[step : step + rows, None])
            state = plant.A @ state + plant.B @ applied
            errors.append(abs(state[0] - ramp[step]))
        return max(errors[50:75])

    assert largest_error(40) < largest_error(1) / 20


@pytest.mark.parametrize("seed", [7, 14, 24, 25])
@pytest.mark.parametrize("kind", USERS)
def test_a_preview_lowers_the_error_of_a_process_loop(seed, kind):
    loop = process_loop(seed).exact()
    controller = USERS[kind](shared_plant(**loop.problem))
    none, short, long = (summed_error_with_preview(loop, controller, k, 60) for k in (0, 1, 20))
    assert short < none
    assert long < 0.85 * none


@pytest.mark.parametrize("lag", [0.5, 2])
@pytest.mark.parametrize("kind", USERS)
def test_a_plant_that_is_quick_without_a_preview_loses_nothing_by_one(kind, lag):
    plant = shared_plant(**LAG | {"transfer": [[{"num": [2], "den": [lag, 1]}]]})
    none, long = (summed_error(USERS[kind](plant), [0.3, -0.5, 0.1], rows) for rows in (1, 11))
    assert long <= 1.02 * none


@pytest.mark.parametrize("kind", USERS)
@pytest.mark.filterwarnings("ignore::setpoint_gym.controllers.SetpointWarning")
def test_a_setpoint_far_out_of_reach_is_heeded_no_earlier_than_one_just_beyond_it(kind):
    plant = shared_plant(**LAG, y_min=-1, y_max=1)
    for rows in range(12, 40, 9):
        near, far = (USERS[kind](plant).control([0], [[0]] * rows + [[last]]) for last in (2, 100))
        assert (abs(far) > 1e-3) == (abs(near) > 1e-3)


def test_agile_controllers_share_a_trial_only_if_their_weights_agree(monkeypatch):
    trials = []

    def trial(*arguments):
        trials.append(arguments)
        return Anticipation.of({})

    monkeypatch.setattr("setpoint_gym.controllers._agile.mpc.best_anticipation", trial)
    plant = Plant.from_problem(**LAG, y_min=-1, y_max=1)
    for R in (1, 1, 2):
        AgileMPC(plant, 3, R=R).anticipation_for(5)
    assert len(trials) == 2


def test_agile_keeps_its_own_law_where_a_plan_over_the_preview_is_worse():
    policy = build(AgileMPC, "LimonUnstable")
    chosen = policy.anticipation_for(20)
    same, planning = (build(AgileMPC, "LimonUnstable", anticipation=a) for a in (chosen, {}))
    usual, again, planned = (
        evaluate(each, "LimonUnstable", 8, preview=20).phi for each in (policy, same, planning)
    )
    assert chosen["lead"] is not None
    assert again == pytest.approx(usual)
    assert usual <= 1.001 * evaluate(policy, "LimonUnstable", 8).phi < planned
    with pytest.raises(InvalidArgumentError, match="dict of price and lead"):
        build(AgileMPC, "LimonUnstable", anticipation={"steps": 3})


@pytest.mark.parametrize(("name", "most"), [("DoubleIntegrator", 1.1), ("AFTI16Output", 1.3)])
def test_agile_comes_near_the_floor(name, most):
    policy, least = build(AgileMPC, name), floor(name, 16).mean()
    assert evaluate(policy, name, 16).phi > most * least
    assert least < evaluate(policy, name, 16, preview=20).phi < most * least


@pytest.mark.parametrize("name", ["DoubleIntegrator", "LimonUnstable"])
def test_a_preview_that_never_comes_true_costs_neither_safety_nor_convergence(name):
    controller, random = build(AgileMPC, name), np.random.default_rng(0)
    plant = controller.plant
    setpoints = setpoints_for(plant, 30)
    for state in controller.sets[-1].vertices[::9]:
        controller.reset()
        for step in range(100):
            rows = setpoints[random.integers(30, size=8)] if step < 30 else setpoints[[0] * 8]
            state = plant.A @ state + plant.B @ controller.control(state, rows)
            assert excess(plant.state_set, state[None]) < 1e-8
        assert_allclose(state, setpoints[0], atol=1e-4)


@pytest.mark.parametrize("kind", USERS)
def test_equal_rows_are_one_setpoint(kind):
    plant = shared_plant(**LAG)
    assert_allclose(
        USERS[kind](plant).control([0.1], [[0.5]] * 9), USERS[kind](plant).control([0.1], [0.5])
    )


@pytest.mark.parametrize("kind", [LayeredMPC, LQR, NonlinearMPC])
def test_the_other_controllers_take_the_first_row(kind):
    env = make("CSTRNonlinear")
    settings = {"uncertainty": None} if kind is NonlinearMPC else {}
    state, rows = env.reset(seed=0)[1]["state"], [[0.9, 0.65], [0.87, 0.7]]
    first, every = (kind.from_env(env, **settings).control(state, each) for each in (rows[0], rows))
    assert_array_equal(first, every)


@pytest.mark.parametrize("observe", ["state", "output"])
@pytest.mark.parametrize("kind", [AgileMPC, TrackingMPC, OffsetFreeMPC])
def test_a_batch_a_single_observation_and_control_agree(kind, observe):
    settings = {"preview": 6, "switch_probability": 0.2, "observe": observe}
    envs = make_vec("QuadrupleTankOutput", 6, **settings)
    extra = {"uncertainty": None} if kind is OffsetFreeMPC else {}
    batch, single, direct, blind = (kind.from_env(envs, **extra) for _ in range(4))
    observations, plant, gain = envs.reset(seed=0)[0], batch.plant, 0.0
    for _ in range(12):
        actions, _ = batch.predict(observations)
        measurement, *rows = np.split(observations[0], 8)
        outputs = rows if observe == "output" else rows @ plant.C.T
        assert_allclose(single.predict(observations[0])[0], actions[0], atol=1e-6)
        inputs = direct.control(measurement, outputs)
        assert_allclose(plant.action_from_input(inputs), actions[0], atol=1e-5)
        assert_allclose(direct.status.target, outputs[0], atol=1e-3)
        gain = max(
            gain, np.abs(blind.predict(observations[:, : 2 * len(rows[0])])[0] - actions).max()
        )
        observations = envs.step(actions)[0]
    assert gain > 0.01


def test_a_coming_setpoint_that_is_out_of_reach_warns_only_once_it_has_come():
    controller = AgileMPC(shared_plant(**LAG), 5)
    assert controller.control([0.0], [[0], [0], [9]]) > 0.5
    with pytest.warns(SetpointWarning, match="will not reach"):
        controller.control([0.0], [[9], [0]])


def test_an_agent_that_was_trained_without_preview_ignores_it():
    agent = load_agent("ppo-filtered", "DoubleIntegrator")
    scores = [evaluate(agent, "DoubleIntegrator", 3, preview=k).scores for k in (0, 4, 0)]
    assert_array_equal(*scores[:2])
    assert_array_equal(*scores[1:])


@pytest.mark.parametrize(
    ("setpoint", "message"),
    [
        (np.zeros((0, 2)), "at least one row"),
        (np.zeros((4, 3)), r"shape \(2,\) or \(count, 2\)"),
        ([[0, 0], [np.nan, 0]], "finite"),
        ([[0, 0], [1]], "setpoint"),
        (np.zeros((2, 2, 2)), "setpoint must have shape"),
    ],
)
def test_bad_rows_are_refused(setpoint, message):
    with pytest.raises(InvalidArgumentError, match=message):
        build(AgileMPC, "DoubleIntegrator").control([0, 0], setpoint)


def test_a_flat_list_is_no_preview_since_it_may_be_meant_as_a_state():
    with pytest.raises(InvalidArgumentError, match=r"\(count, 1\)"):
        AgileMPC(shared_plant(**LAG), 5).control([0], [1, 0])


def test_a_longer_observation_is_not_taken_for_a_preview():
    with pytest.raises(InvalidArgumentError, match="If it holds a preview"):
        build(AgileMPC, "DoubleIntegrator").predict(np.zeros(8))
