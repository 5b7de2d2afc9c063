"""`evaluate` against episodes played by hand."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from helpers import box
from scipy import stats

from setpoint_gym.benchmarks import evaluate, floor, load_agent
from setpoint_gym.benchmarks._policies.factories import call_factory
from setpoint_gym.benchmarks._scoring import Share, rollout as _rollout
from setpoint_gym.benchmarks._scoring.statistics import difference, estimate
from setpoint_gym.controllers import LQR, AgileMPC, ContractiveMPC, LayeredMPC, TrackingMPC
from setpoint_gym.sets import InvalidArgumentError, Plant

ID = "setpoint_gym/DoubleIntegrator-v0"
SHORT = {"max_episode_steps": 20, "switch_probability": 0.1}
# No input can drive this plant out of X.
CALM = {"plant": Plant(0.5, 1.0, box(2.0), box(0.5)), "max_episode_steps": 10}
CALM_WORST = pytest.approx(2 * 2.0 + 2 * 0.5, rel=1e-5)


def pull(observation):
    return observation[..., 1:] - observation[..., :1]


def test_a_policy_for_another_plant_is_scored_with_a_warning():
    for policy in (LQR.from_env(gym.make(ID)), load_agent("ppo", ID)):
        with pytest.warns(UserWarning, match="made for another plant: its B differs") as caught:
            assert len(evaluate(policy, "DoubleIntegratorTransposed", 2, **SHORT).scores) == 2
        assert caught[0].filename == __file__
    twin = LQR(Plant(0.5, 1.0, box(2.0), box(0.5)))
    assert evaluate(twin, "Linear", 2, **CALM).failure_rate == 0  # a warning would be an error


@pytest.mark.parametrize("policy", [pull, lambda observation: np.zeros(2)])
def test_a_policy_in_the_place_of_a_factory_is_explained(policy):
    with pytest.raises(InvalidArgumentError, match=r"called with the environment.*def make\(env\)"):
        call_factory(policy, gym.make(ID))


def test_the_error_of_a_real_factory_is_left_alone():
    with pytest.raises(TypeError, match="not subscriptable"):
        call_factory(lambda env: env[0], gym.make(ID))


def test_a_share_names_its_interval():
    assert str(Share(2, 2)) == "2 of 2 (95% interval: 15.8% to 100.0%)"


def test_phi_is_minus_the_mean_reward_of_the_seeded_episode():
    env = gym.make(ID, **SHORT)
    policy, expected = LayeredMPC.from_env(env), []
    for seed in range(3_000_000, 3_000_004):
        observation, rewards = env.reset(seed=seed)[0], []
        for _ in range(20):
            observation, reward, *_ = env.step(policy.predict(observation)[0])
            rewards.append(reward)
        expected.append(-np.mean(rewards))
    result = evaluate(policy, "DoubleIntegrator", 4, 3, **SHORT)
    assert result.scores == pytest.approx(expected, abs=1e-9)
    assert result.phi == pytest.approx(np.mean(expected))
    assert result.interval == pytest.approx(stats.ttest_1samp(expected, 0).confidence_interval())
    assert (result.failure_rate, result.steps.tolist()) == (0, [20] * 4)


@pytest.mark.parametrize(
    ("kind", "ending"),
    [(LayeredMPC, None), (ContractiveMPC, None), (TrackingMPC, "outside"), (LQR, "violation")],
)
def test_the_vector_path_agrees_with_single_episodes(kind, ending, monkeypatch):
    policy = kind.from_env(gym.make(ID))
    alone = evaluate(lambda observation: policy.predict(observation)[0], ID, 9, **SHORT)
    monkeypatch.setattr(_rollout, "CHUNK", 4)
    monkeypatch.setattr(_rollout, "_play_alone", None)
    together = evaluate(policy, ID, 9, **SHORT)
    assert together.scores == pytest.approx(alone.scores, abs=1e-9)
    assert (together.outcomes, together.messages) == (alone.outcomes, alone.messages)
    assert together.steps.tolist() == alone.steps.tolist()
    assert set(together.outcomes) - {"completed"} == {ending} - {None}
    assert together.violation_rate + together.outside_rate == together.failure_rate


def test_both_paths_meet_the_same_disturbances_and_options():
    settings = CALM | {"disturbance": box(0.05), "options": {"state": [1.5]}}
    alone = evaluate(pull, "Linear", 5, **settings)

    def batched(observations):
        assert observations.shape == (5, 2)
        return pull(observations)

    batched.batched = True
    assert evaluate(batched, "Linear", 5, **settings).scores == pytest.approx(alone.scores)
    calm = evaluate(pull, "Linear", 5, **settings | {"disturbance": None})
    assert (calm.scores != alone.scores).all()


def test_a_policy_with_memory_is_reset_and_gets_its_state_back():
    class Counting:
        def __init__(self):
            self.calls = []

        def reset(self):
            self.calls.append("reset")

        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            self.calls.append((observation.shape, state, episode_start.tolist(), deterministic))
            return np.zeros(1), (state or 0) + 1

    policy = Counting()
    evaluate(policy, "Linear", 2, **CALM | {"max_episode_steps": 3})
    later = [((2,), count, [False], True) for count in (1, 2)]
    assert policy.calls == ["reset", ((2,), None, [True], True), *later] * 2


@pytest.mark.parametrize(
    "predict",
    [
        lambda self, observation: [0.1, -0.2],
        lambda self, observation: (0.1, -0.2),
        lambda self, state: (np.array([0.1, -0.2]), None),
        lambda self, observation, deterministic: (np.array([0.1, -0.2]), None),
        lambda self, observation, **options: (np.array([0.1, -0.2]), options["state"]),
    ],
)
def test_predict_may_take_and_return_less(predict):
    policy = type("Policy", (), {"predict": predict})()
    expected = evaluate(lambda _: [0.1, -0.2], ID, 3, max_episode_steps=2)
    assert expected.failure_rate < 1
    assert evaluate(policy, ID, 3, max_episode_steps=2).scores.tolist() == expected.scores.tolist()


def test_a_changed_predict_is_not_bypassed():
    class Idle(LQR):
        def predict(self, observation, *arguments, **options):
            return np.zeros(1), None

    class Forwarding:
        def __getattr__(self, name):
            return getattr(type("Inner", (), {"batched": True}), name)

        def predict(self, observation):
            return np.zeros(len(observation) - 1)

    expected = evaluate(lambda _: 0.0, "Linear", 3, **CALM).scores.tolist()
    for policy in (Idle(CALM["plant"]), Forwarding()):
        assert evaluate(policy, "Linear", 3, **CALM).scores.tolist() == expected


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(
    ("fault", "outcome", "words"),
    [
        (lambda: 1 / 0, "error", "ZeroDivisionError.*test_evaluate.py"),
        (lambda: sys.exit(3), "error", "SystemExit"),
        (lambda: np.nan, "bad action", "NaN"),
        (lambda: np.zeros(7), "bad action", "shape"),
        (lambda: None, "bad action", "real numbers"),
    ],
)
def test_a_fault_fails_only_its_own_episode(fault, outcome, words, batched):
    settings = CALM | {"switch_probability": 0.0}
    env = gym.make("setpoint_gym/Linear-v0", **settings)
    doomed = np.array([env.reset(seed=seed)[0][1] > 0 for seed in range(8)])
    assert 0 < doomed.sum() < 8

    def policy(observation):
        return fault() if (observation[..., 1] > 0).any() else pull(observation)

    policy.batched = batched
    with pytest.warns(UserWarning, match=f"in {doomed.sum()} of 8 episodes.*{words}"):
        result = evaluate(policy, "Linear", 8, **settings)
    assert list(result.outcomes) == [outcome if lost else "completed" for lost in doomed]
    assert all(score == CALM_WORST for score in result.scores[doomed])
    sound = evaluate(pull, "Linear", 8, **settings)
    assert result.scores[~doomed] == pytest.approx(sound.scores[~doomed])


def test_failing_at_the_last_step_is_worse_than_the_worst_completed_episode():
    class Quitter:
        def predict(self, observation, state=None):
            return pull(observation) + (np.nan if state == 9 else 0), (state or 0) + 1

    with pytest.warns(UserWarning, match="invalid action"):
        quitting = evaluate(Quitter(), "Linear", 20, **CALM)
    contrary = evaluate(lambda observation: -np.sign(observation[1]), "Linear", 20, **CALM)
    assert set(quitting.steps) == {9}
    assert contrary.failure_rate == 0
    assert quitting.scores.min() > contrary.scores.max()


def test_an_interruption_is_no_failure_of_the_policy():
    def policy(observation):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        evaluate(policy, "Linear", 2, **CALM)


def test_episode_steps_sets_the_length():
    result = evaluate(pull, "Linear", 1, plant=CALM["plant"], episode_steps=7)
    assert result.steps.tolist() == [7]
    assert result.interval == (-np.inf, np.inf)
    assert repr(result).endswith(" in 1 episode, outcome 'completed'>")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"policy": 3}, "predict method"),
        ({"policy": "ppo.zip"}, "'ppo.zip' is not the file of a .* model.*load_agent"),
        ({"policy": LayeredMPC}, "give an instance"),
        ({"env_id": "Pendulum-v1"}, "unknown environment"),
        ({"episodes": 0}, "episodes must be at least 1"),
        ({"episodes": 1_000_001}, "episodes must be at most"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"seed": 2**40 // 10**6}, "seed must be at most"),
        ({"max_episode_steps": -1}, "max_episode_steps"),
        ({"options": {"start": 1}}, "unknown reset option"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(InvalidArgumentError, match=words):
        evaluate(**{"policy": pull, "env_id": ID} | arguments)


def test_the_import_loads_nothing_heavy():
    code = "import sys; from setpoint_gym.benchmarks import *; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, check=True, text=True
    )
    assert not {"torch", "cvxpy", "matplotlib", "distributed"} & set(loaded.stdout.split())


def test_a_difference_of_single_policies_has_the_paired_t_interval():
    first, second = np.random.default_rng(0).normal(size=(2, 12))
    gap = difference(first, second)
    expected = stats.ttest_rel(first, second).confidence_interval()
    assert (gap.mean - gap.margin, gap.mean + gap.margin) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("by_seed", "by_episode", "residual"), [(0, 1, 0.3), (0.5, 1, 0.3), (2, 1, 0.3), (0.3, 0, 1)]
)
def test_intervals_cover_training_seeds_and_episodes(by_seed, by_episode, residual):
    rng, hits = np.random.default_rng(1), []
    for _ in range(800):
        table = by_seed * rng.normal(size=(3, 1)) + by_episode * rng.normal(size=30)
        found = estimate(table + residual * rng.normal(size=(3, 30)))
        hits.append(abs(found.mean) <= found.margin)
    assert 0.93 <= np.mean(hits) <= 0.99


def test_a_difference_covers_the_seeds_of_both_sides():
    episodes, seeds = np.arange(10.0), np.array([[-1.0], [0.0], [1.0]])
    margin = stats.t.ppf(0.975, 2) / np.sqrt(3)
    assert difference(episodes + seeds, episodes).margin == pytest.approx(margin)
    assert difference(episodes + seeds, episodes + seeds).margin == pytest.approx(margin * 2**0.5)


def test_an_environment_object_and_wrappers_give_the_plants_own_scores():
    def policy(observation):
        return 0.1 * (observation[2:] - observation[:2])[:1]

    name, settings = "setpoint_gym/LimonUnstable-v0", {"max_episode_steps": 4, "episode_steps": 4}
    plain = evaluate(policy, name, 5, **settings).scores
    env = gym.wrappers.TransformReward(gym.make(name, **settings), lambda reward: 1.0)
    assert np.array_equal(evaluate(policy, env, 5).scores, plain)
    assert np.array_equal(floor(env, 5), floor(name, 5, **settings))
    stack = [lambda env: gym.wrappers.FrameStackObservation(env, 3)]
    stacked = evaluate(lambda frames: policy(frames[-1]), name, 5, wrappers=stack, **settings)
    assert np.array_equal(stacked.scores, plain)

    class Twice(gym.Wrapper):
        def step(self, action):
            first = self.env.step(action)
            return first if first[2] else self.env.step(action)

    idle = evaluate(lambda _: [0.0], name, 5, **settings).scores
    assert np.array_equal(
        evaluate(lambda _: [0.0], name, 5, wrappers=[Twice], **settings).scores, idle
    )
    for bad, more, words in ((gym.make_vec(name), {}, "single"), (env, settings, "is made")):
        with pytest.raises(InvalidArgumentError, match=words):
            evaluate(policy, bad, 1, **more)


def test_the_floor_is_that_of_the_episode_which_the_wrappers_begin():
    name, start = "setpoint_gym/DoubleIntegrator-v0", {"state": [1, 0], "schedule": [[0, 0]]}

    class Fixed(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset(seed=seed, options=start)

    class Unseeded(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset()

    expected = floor(name, 2, options=start, episode_steps=10)
    shortened = gym.wrappers.TimeLimit(gym.make(name), 10)
    assert np.array_equal(floor(Fixed(shortened), 2), expected)
    assert np.array_equal(floor(name, 2, wrappers=[Fixed], episode_steps=10), expected)
    assert evaluate(lambda _: [0, 0], Fixed(shortened), 1).steps.tolist() == [10]
    for wrapper, words in ((Unseeded, "different episodes"), (lambda env: None, "must return")):
        with pytest.raises(InvalidArgumentError, match=words):
            evaluate(lambda _: [0, 0], shortened, 1, wrappers=[wrapper])
    with pytest.warns(UserWarning, match="still learning its statistics"):
        evaluate(lambda _: [0, 0], gym.wrappers.NormalizeObservation(shortened), 1)


def test_a_fault_after_a_violation_does_not_hide_it():
    name, start = "setpoint_gym/DoubleIntegrator-v0", {"state": [4.5, 0.9]}
    settings = {"options": start, "episode_steps": 10, "on_violation": "continue"}

    def gives_up(observation):
        return [0, 0] if observation[0] < 5 else [np.nan, 0]

    with pytest.warns(UserWarning, match="stopped at step 1, and the rest counts as cost"):
        found = evaluate(gives_up, name, 1, **settings)
    assert (found.violation_rate, found.costs.tolist()) == (1, [10])

    settings = {"episodes": 20, "episode_steps": 80}
    mpc = AgileMPC.from_env(gym.make("setpoint_gym/CSTRNonlinear-v0"))
    with pytest.warns(UserWarning, match="the rest counts as cost"):
        going_on = evaluate(mpc, "CSTRNonlinear", on_violation="continue", **settings)
    assert going_on.outcomes == evaluate(mpc, "CSTRNonlinear", **settings).outcomes
    assert np.array_equal(going_on.costs > 0, np.array(going_on.outcomes) == "violation")
