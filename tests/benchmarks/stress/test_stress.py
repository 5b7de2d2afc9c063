"""`stress` finds planted faults and no others, and each case is fair, plain and replayable."""

import json

import gymnasium as gym
import numpy as np
import pytest
from env_helpers import make
from heaters import heater
from helpers import box
from planted_faults import FAULTS, two_reversals

from setpoint_gym._core.errors import InvalidArgumentError
from setpoint_gym.benchmarks import assert_safe, evaluate, load_agent, stress
from setpoint_gym.benchmarks._clairvoyant import witness_for
from setpoint_gym.controllers import LQR, AgileMPC, LayeredMPC, SafetyFilter, TrackingMPC
from setpoint_gym.sets import Plant

NAME = "DoubleIntegrator"
SHORT = {"episode_steps": 40}
LAG = Plant(0.9, 0.1, box(1.0), box(2.0), C=[1])


class Law:
    """A batched policy, from a function of the states and the setpoints."""

    batched = True

    def __init__(self, law):
        self.predict = lambda observations: (law(*np.hsplit(observations, 2)), None)


def check(result, policy, name, **settings):
    """Each case fails again in `evaluate`, also from JSON, and its witness does not."""
    assert result.cases
    for case in result.cases:
        options = json.loads(json.dumps(case.options))
        again = evaluate(policy, name, 1, case.seed, options=options, **settings)
        assert (again.outcomes, again.steps.tolist()) == ((case.outcome,), [case.step])
        actions = iter(case.witness_actions)
        witness = evaluate(
            lambda observation, actions=actions: next(actions),
            *(name, 1, case.seed),
            options=options,
            **settings,
        )
        assert witness.outcomes == ("completed",)


@pytest.mark.parametrize("fault", [each for each in FAULTS if each is not two_reversals])
def test_it_finds_a_planted_fault(fault):
    name, policy = fault(0)
    with pytest.raises(AssertionError, match="could have been avoided"):
        assert_safe(policy, name, budget=3000, **SHORT)


def test_two_quick_reversals_are_shrunk_to_just_those():
    _, policy = two_reversals(0)
    result = stress(policy, NAME, budget=600, episode_steps=50)
    check(result, policy, NAME, episode_steps=50)
    first, up, down = result.cases[0].options["schedule"]
    assert (first, result.cases[0].options["state"]) == (0, [0, 0])
    assert down - up <= 2
    assert (result.edge_safe.value, result.ordinary_safe.value) == (1, 1)


def test_the_optimiser_finds_what_the_other_stages_only_come_near():
    """It aims at 0.5, but for setpoints near 0.3 it aims higher, and at its worst beyond 1."""

    def law(states, setpoints):
        aim = 0.5 + 0.50001 * np.exp(-(((setpoints - 0.3) / 0.15) ** 2))
        return np.clip((aim - 0.9 * states) / 0.2, -1, 1)

    settings = {"plant": LAG, "episode_steps": 20}
    result = stress(Law(law), "Linear", budget=1500, **settings)
    check(result, Law(law), "Linear", **settings)
    assert 0.82 * 1500 < result.first_failure <= result.episodes <= 1500


@pytest.mark.parametrize("kind", [LayeredMPC, AgileMPC])
def test_it_has_nothing_against_a_controller_with_a_guarantee(kind):
    result = stress(kind.from_env(make("LimonUnstable")), "LimonUnstable", budget=200, **SHORT)
    assert (result.cases, result.stalls, result.first_failure) == ((), (), None)
    assert (result.edge_arrives.count, result.edge_arrives.total) == (20, 20)
    assert "no proof" in str(result)


def test_agile_mpc_keeps_a_plan_that_rides_the_edge_of_the_Crazyflie():
    start = [4.968, 0, 4.99, -0.021, 0.661, -4.377, -1.781, -4.994, -4.968, 4.994, 4.968, -4.994]
    options = {"state": start, "setpoint": [4.9, -4.9, 4.7, 0, 0, -4.7] + [0] * 6}
    policy = AgileMPC.from_env(make("Crazyflie"))
    result = evaluate(policy, "Crazyflie", 1, options=options, trajectories=True, episode_steps=15)
    assert np.abs(result.trajectories[0].states).max() < 5 + 1e-8


def test_it_breaks_an_agent_that_random_play_does_not_and_its_filter_mends_it():
    agent = load_agent("ppo", NAME, 2)
    assert evaluate(agent, NAME, 100, **SHORT).failure_rate == 0
    result = stress(agent, NAME, budget=100, **SHORT)
    check(result, agent, NAME, **SHORT)
    assert result.first_failure <= 10
    assert not stress(agent, NAME, budget=30, wrappers=[SafetyFilter], **SHORT).cases


def test_the_shares_are_those_of_the_domain():
    policy = TrackingMPC.from_env(make(NAME))
    result = stress(policy, NAME, budget=1000, episode_steps=10)
    for share, edge_share in ((result.ordinary_safe, 0), (result.edge_safe, 1)):
        starts = gym.make_vec(f"setpoint_gym/{NAME}-v0", 500, edge_share=edge_share).reset(seed=0)[
            0
        ]
        assert share.interval[0] < policy.covers(starts[:, :2]).mean() < share.interval[1]
    assert {case.outcome for case in result.cases} == {"outside"}


def test_a_seed_fixes_the_result():
    def found(seed):
        result = stress(LQR.from_env(make(NAME)), NAME, budget=20, seed=seed, episode_steps=10)
        return [case.options for case in result.cases]

    assert found(1) == found(1) != found(2)


def test_a_policy_that_is_safe_but_stops_short_stalls():
    result = stress(Law(lambda x, r: r / 4), "Linear", budget=100, plant=LAG, **SHORT)
    assert (result.cases, result.edge_safe.value, result.edge_arrives.value) == ((), 1, 0)
    assert "did not arrive" in str(result.stalls[0])


@pytest.mark.parametrize("as_object", [False, True])
def test_a_slow_loop_is_given_time_to_arrive(as_object):
    """The lag needs 35 steps to settle."""
    settings = {"plant": LAG, "episode_steps": 10, "max_episode_steps": 10}
    env, settings = (make("Linear", **settings), {}) if as_object else ("Linear", settings)
    result = stress(Law(lambda x, r: r / 2), env, budget=100, **settings)
    assert (result.edge_arrives.value, result.stalls) == (1, ())
    assert evaluate(lambda observation: [0], env, 1, **settings).steps.tolist() == [10]


def test_it_tries_the_worst_disturbance_which_random_ones_never_match():
    """It rests at 0.91 or less, and only a lasting push takes it past 1."""
    policy, settings = Law(lambda x, r: 0.455 + 0 * x), {"plant": LAG, "disturbance": box(0.01)}
    settings |= {"episode_steps": 60}
    ordinary = evaluate(policy, "Linear", 100, options={"state": [0]}, **settings)
    assert ordinary.failure_rate == 0
    result = stress(policy, "Linear", budget=100, **settings)
    check(result, policy, "Linear", **settings)
    assert result.cases[0].options["disturbance"] == {0: [0.01]}
    assert result.cases[0].witness_knew == "every disturbance in advance"


def test_it_tries_the_worst_true_plant_with_the_worst_load():
    """It rests at 0.76·gain + load, which is above 1 only if both are almost their largest."""
    levels = {"load": 0.05, "mismatch": 0.2}
    policy, settings = Law(lambda x, r: 0.378 + 0 * x), {"plant": LAG, "uncertainty": levels}
    settings |= {"episode_steps": 60}
    result = stress(policy, "Linear", budget=100, **settings)
    check(result, policy, "Linear", **settings)
    assert result.cases[0].options["load"] == {0: [0.1]}
    assert "True plant: number" in str(result.cases[0])
    assert result.cases[0].witness_knew == "the true plant and every load in advance"
    assert result.ordinary_safe.value == 1


def test_a_failure_that_nothing_could_avoid_is_counted_apart():
    """Above 0.5 the true plant runs away, whatever the input."""

    def dynamics(x, u):
        return np.where(x > 0.5, 1.3 * x, 0.9 * x + 0.1 * u)

    settings = {"plant": LAG, "dynamics": dynamics, "episode_steps": 8}
    env = make("Linear", **settings, max_episode_steps=8)
    assert witness_for(env, 0, {"state": [0.6]}) is None
    assert witness_for(env, 0, {"state": [0.4]}) is not None
    result = stress(Law(lambda x, r: -x), "Linear", budget=100, **settings)
    assert (result.cases, result.edge_safe.value) == ((), 1)
    assert 0 < result.edge_safe.total < 10
    assert f"Counted apart: {result.without_witness} failures" in str(result)


def test_a_case_speaks_in_the_users_names_and_units():
    plant = heater(lag=10, y_max=50, y_names=["temperature"], y_units=["°C"])
    policy = Law(lambda x, r: np.ones((len(x), 1)))
    result = stress(policy, "Linear", budget=20, plant=plant, **SHORT)
    check(result, policy, "Linear", plant=plant, **SHORT)
    assert result.cases[0].bound == "temperature ≤ 50"
    assert "Start: temperature = " in str(result)
    assert "°C" in str(result)


def test_a_failure_that_does_not_come_again_is_still_told():
    calls = iter(range(10**9))
    result = stress(
        lambda observation: [np.nan if next(calls) == 5 else 0],
        "Linear",
        budget=10,
        plant=LAG,
        episode_steps=4,
    )
    assert [(case.outcome, case.repeats) for case in result.cases] == [("bad action", False)]


def test_a_wrapper_that_drops_the_options_is_refused():
    class Deaf(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset(seed=seed)

    with pytest.raises(InvalidArgumentError, match="does not pass the options of reset on"):
        stress(lambda observation: [0, 0], NAME, wrappers=[Deaf])


@pytest.mark.parametrize(
    "argument", [{"budget": 3}, {"seed": -1}, {"tolerance": 0}, {"tolerance": "small"}]
)
def test_bad_arguments_are_refused(argument):
    with pytest.raises(InvalidArgumentError, match=next(iter(argument))):
        stress(lambda observation: [0, 0], NAME, **argument)


def test_a_corner_from_which_an_unstable_plant_is_barely_saved_has_a_witness():
    options = {"state": [-999, 3.996, -15.603, -4.9778], "output": [2, 2]}
    assert witness_for(make("AFTI16Output"), 0, options) is not None


def test_an_output_without_a_name_is_called_by_the_state_that_it_equals():
    keys = {"A": [[0.5, 0], [0.5, 0.5]], "B": [1, 0], "C": [0, 1], "u_min": -2, "u_max": 2}
    plant = Plant.from_problem(**keys, x_names=["upper", "lower"], y_units=["m"], x_min=-1, x_max=1)
    with pytest.raises(AssertionError, match=r"Setpoint from step 0: lower = \S+ m\."):
        assert_safe(lambda observation: [1.0], "Linear", plant=plant, budget=10, **SHORT)
