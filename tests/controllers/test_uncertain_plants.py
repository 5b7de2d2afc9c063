"""Controllers and the filter where the true plant differs from the model."""

import re
from functools import cache
from itertools import product

import numpy as np
import pytest
from env_helpers import PAPER, make, make_vec
from helpers import box, random_plant
from problem_helpers import COLUMN, TANKS, Truth
from scipy.linalg import expm, logm

from setpoint_gym.benchmarks import evaluate
from setpoint_gym.controllers import (
    AgileMPC,
    LayeredMPC,
    OffsetFreeMPC,
    SafetyFilter,
    TubeMPC,
    VectorSafetyFilter,
)
from setpoint_gym.controllers._offset_free import LQI
from setpoint_gym.controllers._safety.choice import guard_for
from setpoint_gym.sets import InvalidArgumentError, Plant

LEVELS = {"load": 0.1, "noise": 0.01, "mismatch": 0.1}


def with_output(seed):
    plant = random_plant(seed, 3, "stable")
    C = np.random.default_rng(seed).normal(size=(1, 3))
    return Plant(plant.A, plant.B, plant.state_set, plant.input_set, C=C)


@pytest.mark.parametrize(
    "plant",
    [make("LimonUnstable").unwrapped.plant, make("CSTR").unwrapped.plant, with_output(2)],
)
def test_no_offset_remains_with_outputs_alone(plant):
    policy, half = (
        OffsetFreeMPC(plant, observe="output"),
        np.ptp(plant.input_set.bounds, axis=0) / 2,
    )
    held = plant.equilibria.vertices
    wanted = plant.C @ (0.7 * held.mean(axis=0) + 0.3 * held[0])
    for gain, load in ((0.85, 0.1), (1.15, -0.1)):
        policy.reset()
        state = held.mean(axis=0)
        for _ in range(400):
            push = policy.control(plant.C @ state, wanted)
            state = plant.A @ state + plant.B @ (gain * push + load * half)
        assert (np.abs(plant.C @ state - wanted) <= 1e-4 * np.ptp(held @ plant.C.T, axis=0)).all()


@pytest.mark.parametrize("problem", [TANKS | {"setpoint": [11]}, COLUMN | {"setpoint": [90.5, 5]}])
@pytest.mark.usefixtures("brief_tuning")
def test_nor_on_a_stated_problem_with_dead_time(problem):
    policy = OffsetFreeMPC(
        Plant.from_problem(**problem), observe="output", uncertainty={"load": 0.02, "mismatch": 0.1}
    )
    truth, inputs = Truth(problem), []
    output = truth.run([truth.u0])[1][0]
    for _ in range(150):
        inputs.append(policy.control(output, problem["setpoint"]))
        output = truth.run(truth.u0 + 1.1 * (np.array(inputs) - truth.u0) + 0.02)[1][-1]
    assert np.allclose(output, problem["setpoint"], atol=1e-3)


@pytest.mark.usefixtures("brief_tuning")
def test_integral_action_removes_the_offset_in_the_end():
    plant = Plant(0.8, 0.2, box(2), box(2), C=1)
    policy, state = LQI(plant, observe="output"), np.zeros(1)
    for _ in range(2000):
        state = 0.8 * state + 0.2 * (0.85 * policy.control(state, [1]) - 0.2)
    assert state == pytest.approx([1], abs=1e-6)


def test_it_copes_where_the_others_do_worse():
    name = "LimonUnstable"
    env = make(name, uncertainty=LEVELS)
    ours, lqi, nominal = (
        evaluate(kind.from_env(env), name, 100, uncertainty=LEVELS)
        for kind in (OffsetFreeMPC, LQI, AgileMPC)
    )
    assert ours.failure_rate <= 0.01
    assert ours.phi < min(lqi.phi, nominal.phi)


def test_it_has_an_admissible_answer_far_outside_the_constraints():
    env = make("LimonUnstable", uncertainty=LEVELS)
    assert abs(OffsetFreeMPC.from_env(env).control([300, -500], [0])) <= 1


def test_an_undetectable_mode_is_named():
    plant = Plant([[1, 1], [0, 1]], [0.5, 1], box(5, 2), box(1), C=[0, 1])
    with pytest.raises(
        InvalidArgumentError, match=r"not detectable.*mode of x1 with the eigenvalue 1"
    ):
        OffsetFreeMPC(plant, observe="output")


def test_the_filter_is_refused_where_only_outputs_are_shown():
    with pytest.raises(InvalidArgumentError, match="the state"):
        SafetyFilter(make("LimonUnstable", observe="output"))


@cache
def half_of_the_largest(build, name):
    with pytest.raises(InvalidArgumentError, match="There is room for") as refusal:
        build(make(name, uncertainty={"load": 0.15, "noise": 0.03, "mismatch": 0.2}))
    found = re.findall(r"(load|noise|mismatch)=([\d.e-]*\d)", str(refusal.value))
    return {key: float(level) / 2 for key, level in found} | {"jump_probability": 0.2}


@pytest.mark.parametrize("name", PAPER[1:])
def test_the_tube_keeps_its_guarantee(name):
    """No start is refused, no bound is broken, and the state ends within the tube's radius."""
    levels = half_of_the_largest(TubeMPC.from_env, name)
    envs = make_vec(name, 40, uncertainty=levels, switch_probability=0.1)
    policy = TubeMPC.from_env(envs)
    found = evaluate(policy, name, 40, uncertainty=levels, episode_steps=60, switch_probability=0.1)
    assert set(found.outcomes) == {"completed"}

    policy.reset()
    observations, _ = envs.reset(seed=0, options={"schedule": {0: [0, 0]}})
    for _ in range(150):
        observations, _, violated, _, _ = envs.step(policy.predict(observations)[0])
        assert not violated.any()
    assert (np.abs(observations[:, :2]) <= policy.radius).all()


def test_near_its_largest_levels_the_tube_refuses_only_starts_that_it_does_not_cover():
    name = "LimonUnstable"
    half = half_of_the_largest(TubeMPC.from_env, name)
    levels = half | {key: 1.8 * half[key] for key in LEVELS}
    envs = make_vec(name, 40, uncertainty=levels)
    policy = TubeMPC.from_env(envs)
    covered = policy.covers(envs.reset(seed=0)[0][:, :2])
    assert 0 < covered.sum() < 40
    found = evaluate(policy, name, 40, uncertainty=levels, episode_steps=60, switch_probability=0.1)
    assert list(found.outcomes) == np.where(covered, "completed", "outside").tolist()
    assert not found.steps[~covered].any()


def test_the_tube_allows_for_the_very_largest_error_of_the_gain():
    """The input's gain and the state's derivative may both be a fifth too large."""
    adder = Plant(1.0, 1.0, box(10), box(2))
    by_levels = TubeMPC(adder, 3, uncertainty={"mismatch": 0.2})
    by_hand = TubeMPC(adder, 3, box((1.2**2 - 1) * 2))
    assert by_levels.radius == pytest.approx(by_hand.radius, rel=1e-6)


def worst_case_run(name, levels, decide, episodes, steps):
    """The largest share of X that is used, where the truth takes the worst corner at every step."""
    plant = make(name).unwrapped.plant
    (n, m), x_max, u_max = plant.B.shape, plant.state_set.bounds[1], plant.input_set.bounds[1]
    rates = np.real(logm(np.block([[plant.A, plant.B], [np.zeros((m, n)), np.eye(m)]])))
    corners = np.array(list(product((-1, 1), repeat=n + 2 * m)))
    speeds, gains, loads = np.hsplit(corners, [n, n + m])
    factors = np.c_[1 + levels["mismatch"] * speeds, np.ones((len(corners), m))]
    truths = expm(factors[:, :, None] * rates)[:, :n]
    random, used = np.random.default_rng(0), 0.0
    states, rows = 0.7 * plant.equilibria.sample(episodes, 0), np.arange(episodes)
    for step in range(steps):
        if step % 25 == 0:  # half of the episodes are pushed outward, and the others any way
            aims = random.normal(size=(episodes, n)) / x_max
        aims[::2] = np.sign(states @ plant.A.T)[::2] * np.abs(aims[::2])
        inputs = decide(states - levels["noise"] * x_max * np.sign(aims), aims, step)
        felt = inputs[:, None] * (1 + levels["mismatch"] * gains) + levels["load"] * u_max * loads
        following = (
            truths[..., :n] @ states[:, None, :, None] + truths[..., n:] @ felt[..., None]
        )[..., 0]
        states = following[rows, (following * aims[:, None]).sum(axis=2).argmax(axis=1)]
        if (used := max(used, np.abs(states / x_max).max())) > 1:
            break
    return used


def worst_cases(name, episodes, steps):
    plant, random = make(name).unwrapped.plant, np.random.default_rng(1)
    levels = half_of_the_largest(TubeMPC.from_env, name)
    tube = TubeMPC.from_env(make(name, uncertainty=levels))
    ends = plant.equilibria.vertices[random.integers(2, size=(steps, episodes))]

    def by_tube(measured, aims, step):
        return plant.input_from_action(tube.predict(np.c_[measured, ends[step // 50]])[0])

    yield worst_case_run(name, levels, by_tube, episodes, steps)
    levels = half_of_the_largest(SafetyFilter, name)
    for known in (levels, None):
        safety = guard_for(make(name, uncertainty=known), "auto", False)[0]

        def by_filter(measured, aims, step, safety=safety):
            return plant.input_from_action(safety.correct(measured, np.sign(aims @ plant.B))[0])

        yield worst_case_run(name, levels, by_filter, episodes, steps)


@pytest.mark.filterwarnings("ignore::setpoint_gym.controllers.SetpointWarning")
@pytest.mark.parametrize("name", PAPER[1:])
def test_both_guarantees_hold_against_the_worst_corner_of_every_step(name):
    by_tube, by_filter, by_nominal_filter = worst_cases(name, 20, 75)
    assert max(by_tube, by_filter) <= 1 < by_nominal_filter


def test_they_say_when_some_starts_have_no_guarantee(caplog):
    TubeMPC.from_env(make("DoubleIntegrator", uncertainty={"mismatch": 0.02}))
    assert not caplog.text
    TubeMPC.from_env(make("DoubleIntegrator", uncertainty={"mismatch": 0.17}))
    assert "no guarantee from the environment's farthest starts" in caplog.text


def test_the_tube_refuses_a_nonlinear_truth():
    with pytest.raises(InvalidArgumentError, match=r"no guarantee.*nonlinear"):
        TubeMPC.from_env(make("CSTRNonlinear"))


@pytest.mark.usefixtures("rough_tuning")
def test_a_plant_that_no_tuning_can_hold_is_reported(caplog):
    # The output all but hides the unstable mode.
    plant = Plant(np.diag([1.3, 0.5]), [1, 1], box(1, 1), box(0.5), C=[0.002, 1])
    OffsetFreeMPC(plant, 1, observe="output", uncertainty={"load": 0.1, "mismatch": 0.15})
    assert "OffsetFreeMPC: under every tuning" in caplog.text


@pytest.mark.parametrize("name", PAPER[1:])
def test_the_filter_keeps_its_guarantee_against_an_agent_that_pushes(name):
    envs = VectorSafetyFilter(
        make_vec(name, 100, uncertainty=half_of_the_largest(SafetyFilter, name))
    )
    envs.reset(seed=0)
    pushes = np.random.default_rng(0).choice([-1.0, 1.0], (4, *envs.action_space.shape))
    guarded = ~envs.step(pushes[0])[4]["unrecoverable"]
    assert guarded.mean() > 0.9
    for actions in pushes.repeat(25, axis=0):
        _, _, violated, _, info = envs.step(actions)
        assert not (violated | info["unrecoverable"])[guarded].any()


@pytest.mark.parametrize(
    ("name", "settings"),
    [("LimonUnstable", {"uncertainty": {"delay": 1}}), ("CartPoleNonlinear", {})],
)
def test_without_a_guarantee_the_filter_says_so_and_does_its_best_on_request(name, settings):
    with pytest.raises(InvalidArgumentError, match=r"no guarantee.*best_effort"):
        SafetyFilter(make(name, **settings))
    env = SafetyFilter(make(name, **settings), best_effort=True)
    env.reset(seed=0)
    assert any(env.step(np.ones(1))[4]["intervened"] for _ in range(20))


def test_a_state_feedback_that_is_shown_as_many_outputs_is_doubted():
    plant = Plant.from_problem(A=0.9, B=0.1, C=-2, u_min=-2, u_max=2)
    with pytest.warns(UserWarning, match="needs the state, but is shown the output"):
        evaluate(LayeredMPC(plant, 3), "Linear", 1, plant=plant, observe="output", episode_steps=3)


@pytest.mark.usefixtures("brief_tuning")
def test_an_output_that_no_rest_changes_is_tuned_for():
    plant = Plant.from_problem(
        A=[[0.9, 0.1], [0, 0.8]], B=[0, 0.2], C=[[1, -1]], u_min=3, u_max=9, x_min=[5, 15],
        x_max=[16, 24], operating_point={"x": [10, 20], "u": [5], "y": [3]},
    )  # fmt: skip
    levels = {"load": 0.05, "mismatch": 0.1, "delay": 1}
    policy = OffsetFreeMPC.from_env(make("Linear", plant=plant, uncertainty=levels))
    assert not evaluate(policy, "Linear", 10, plant=plant, uncertainty=levels).failure_rate
    assert policy.predict(np.zeros((0, 4)))[0].shape == (0, 1)
    with pytest.raises(InvalidArgumentError, match="episode_start must have 3 entries, got 2"):
        policy.predict(np.zeros((3, 4)), episode_start=[True, False])
